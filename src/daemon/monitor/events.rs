//! What is worth an alert, found by comparing each status with the ones before. Pure.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use itertools::Itertools;

use crate::fs::{Event, EventKind};
use crate::jobs::JobName;
use crate::pool::{DiskState, DiskStatus, PoolState, Status};
use crate::text::{Bytes, counted};

/// Space is low below the first share of the pool, until it is above the second again.
const LOW_PERCENT: u64 = 10;
const AMPLE_PERCENT: u64 = 15;
/// A scrub of a dying disk finds damage all the time, and must not flood anyone's mail.
const QUIET_AFTER_DAMAGE: Duration = Duration::from_secs(60 * 60);

/// It starts as if all had been well, so what is wrong at mount is reported too.
#[derive(Default)]
pub struct Lookout {
    /// Each one's state, and its count of outages.
    disks: HashMap<String, (DiskState, u64)>,
    was_serving: bool,
    was_impaired: bool,
    /// A repair has had data to restore, and has not been told to have ended.
    has_repaired: bool,
    is_low: bool,
    /// The classes that have spilled over.
    spilling: BTreeSet<String>,
    /// The signs of damage on each disk, and the disks with some that has not been told.
    signs: HashMap<String, Rise>,
    damaged_disks: BTreeSet<String>,
    damaged_files: Rise,
    meta_failures: Rise,
    working_copy: Throttle,
    damage: Throttle,
    losses: Throttle,
}

#[derive(Default)]
struct Rise(u64);

impl Rise {
    fn to(&mut self, count: u64) -> bool {
        std::mem::replace(&mut self.0, count) < count
    }
}

/// Lets news through at once, and holds back what follows until the quiet is over.
#[derive(Default)]
struct Throttle {
    has_news: bool,
    quiet_until: Option<Instant>,
}

impl Throttle {
    fn lets_through(&mut self, is_news: bool, now: Instant) -> bool {
        self.has_news |= is_news;
        let is_due = self.has_news && self.quiet_until.is_none_or(|until| until <= now);
        if is_due {
            *self = Self { has_news: false, quiet_until: Some(now + QUIET_AFTER_DAMAGE) };
        }
        is_due
    }
}

impl Lookout {
    pub fn notice(&mut self, status: &Status, now: Instant) -> Vec<Event> {
        use EventKind::*;
        let mut events = self.failed_disks(status);
        events.extend(self.damage(status, now));
        let mut tell = |kind, message| events.push(Event { kind, message, disk: None });
        let is_serving = !awaits_disks(status);
        if std::mem::replace(&mut self.was_serving, is_serving) && !is_serving {
            tell(PoolStopped, "too many disks are out to go on".into());
        }
        if self.working_copy.lets_through(self.meta_failures.to(status.meta_failures), now) {
            let news = status.meta_error.as_ref().map(|error| format!("fails: {error}"));
            let news = news.unwrap_or_else(|| "has failed, and was replaced".into());
            tell(WorkingCopyFailed, format!("the working copy {news}"));
        }
        let files = status.damaged_files.len();
        if self.losses.lets_through(self.damaged_files.to(files as u64), now) {
            tell(DataLost, format!("data is lost in {}", counted(files, "file")));
        }
        if let Some(news) = self.end_of_repair(status) {
            tell(RepairEnded, news.into());
        }
        if self.has_run_low(status) {
            tell(SpaceLow, format!("only {} is free", Bytes(status.space.free_bytes)));
        }
        let spilling = status.classes.iter().filter(|it| it.spilled_bytes > 0);
        let before =
            std::mem::replace(&mut self.spilling, spilling.map(|it| it.name.clone()).collect());
        for class in self.spilling.difference(&before) {
            tell(
                ClassFull,
                format!("the class {class} is full or lacks disks, and its data spills over"),
            );
        }
        events
    }

    fn damage(&mut self, status: &Status, now: Instant) -> Option<Event> {
        for disk in &status.disks {
            let signs = self.signs.entry(disk.path.clone()).or_default();
            if signs.to(disk.checksum_errors + disk.damage_found) {
                self.damaged_disks.insert(disk.path.clone());
            }
        }
        self.damage.lets_through(!self.damaged_disks.is_empty(), now).then(|| {
            let paths = std::mem::take(&mut self.damaged_disks);
            let describe = |path: &String| {
                let disk = status.disks.iter().find(|disk| disk.path == *path);
                disk.map_or_else(|| path.clone(), |disk| disk.describe())
            };
            let message = format!("damage was found on {}", paths.iter().map(describe).join(", "));
            Event { kind: EventKind::DamageFound, message, disk: paths.into_iter().next() }
        })
    }

    fn failed_disks(&mut self, status: &Status) -> Vec<Event> {
        use DiskState::*;
        let states = status.disks.iter().map(|it| (it.path.clone(), (it.state, it.outages)));
        let before = std::mem::replace(&mut self.disks, states.collect());
        let failed = status.disks.iter().filter(|disk| {
            let (was, outages) = before.get(&disk.path).copied().unzip();
            match (was, disk.state) {
                (Some(Missing | Failed), _) => false,
                // The second has failed and been given a successor between two samples.
                (_, Missing | Failed) | (Some(Online | Slow), Rebuilding) => true,
                // It may also have been out and come back.
                _ => disk.outages > outages.unwrap_or(0),
            }
        });
        let event = |disk: &DiskStatus| {
            // The drive that is at the path now may be its successor.
            let name = if disk.state == Rebuilding { disk.path.clone() } else { disk.describe() };
            let why = disk.note.as_ref().map_or(String::new(), |note| format!(": {note}"));
            let message = format!("the disk {name} is out{why}");
            Event { kind: EventKind::DiskFailed, message, disk: Some(disk.path.clone()) }
        };
        failed.map(event).collect()
    }

    /// What protects only the metadata again, a moment after a disk has gone, is no repair of note.
    fn end_of_repair(&mut self, status: &Status) -> Option<&'static str> {
        let is_restoring = |kind| status.jobs.iter().any(|job| job.kind == kind && !job.paused);
        let repair = status.jobs.iter().find(|job| job.kind == JobName::Repair);
        self.has_repaired |= repair.is_some_and(|job| job.total_bytes > 0);
        let is_healthy = status.state == PoolState::Healthy;
        // A short repair can begin and end between two samples.
        let news = if is_healthy && !is_restoring(JobName::Repair) {
            Some("full protection is back")
        } else {
            let is_over = repair.is_none() && !is_restoring(JobName::Convert);
            let has_ended = self.has_repaired && is_over && status.disks_out == 0;
            has_ended.then_some("the repair has done what it could")
        };
        self.has_repaired &= news.is_none();
        let news = news.filter(|_| self.was_impaired);
        self.was_impaired = !is_healthy || (self.was_impaired && news.is_none());
        news
    }

    fn has_run_low(&mut self, status: &Status) -> bool {
        // A pool that waits for disks has no free space, however empty it is.
        if awaits_disks(status) {
            return false;
        }
        let space = &status.space;
        let percent = space.total_bytes() / 100;
        let limit = percent * if self.is_low { AMPLE_PERCENT } else { LOW_PERCENT };
        let was_low = std::mem::replace(&mut self.is_low, space.free_bytes < limit);
        self.is_low && !was_low
    }
}

fn awaits_disks(status: &Status) -> bool {
    status.state == PoolState::ReadOnly
        || (status.state == PoolState::Failed && status.damaged_files.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::Space;
    use crate::jobs::JobStatus;

    fn status(free_percent: u64, damage_found: u64) -> Status {
        let (free_bytes, live_bytes) = (free_percent << 20, (100 - free_percent) << 20);
        Status {
            disks: vec![DiskStatus { damage_found, ..DiskStatus::default() }],
            space: Space { free_bytes, live_bytes, ..Space::default() },
            ..Status::default()
        }
    }

    fn kinds(events: Vec<Event>) -> Vec<EventKind> {
        events.into_iter().map(|event| event.kind).collect()
    }

    #[test]
    fn a_repair_has_not_ended_while_the_pool_still_waits_for_a_disk() {
        use PoolState::{Degraded, Healthy};
        let (mut lookout, now) = (Lookout::default(), Instant::now());
        let repair = |total_bytes| JobStatus {
            kind: JobName::Repair,
            done_bytes: 0,
            total_bytes,
            seconds_left: None,
            error: None,
            paused: false,
        };
        let samples = [
            (Degraded, 1, Some(0)),
            (Degraded, 1, None),
            (Degraded, 0, Some(9)),
            (Healthy, 0, None),
            (Healthy, 0, None),
        ];
        let told = samples.map(|(state, disks_out, bytes)| {
            let jobs = Vec::from_iter(bytes.map(repair));
            lookout.notice(&Status { state, disks_out, jobs, ..status(50, 0) }, now).len()
        });
        assert_eq!(told, [0, 0, 0, 1, 0]);
    }

    #[test]
    fn space_that_hovers_around_the_limit_is_reported_once() {
        let (mut lookout, now) = (Lookout::default(), Instant::now());
        let events = [50, 9, 11, 9, 16, 9].map(|free| lookout.notice(&status(free, 0), now).len());
        assert_eq!(events, [0, 1, 0, 0, 0, 1]);
    }

    #[test]
    fn a_pool_that_stops_is_reported_once_and_not_as_full_and_a_read_only_mount_not_at_all() {
        use PoolState::{Degraded, Failed, ReadOnly};
        let (mut lookout, now) = (Lookout::default(), Instant::now());
        let events = [(ReadOnly, 0), (Degraded, 50), (ReadOnly, 0), (Failed, 0)]
            .map(|(state, free)| lookout.notice(&Status { state, ..status(free, 0) }, now));
        assert_eq!(events.map(kinds), [vec![], vec![], vec![EventKind::PoolStopped], vec![]]);
    }

    #[test]
    fn further_damage_is_held_back_for_an_hour_and_not_forgotten() {
        let (mut lookout, began) = (Lookout::default(), Instant::now());
        let events = [(0, 1), (1, 2), (59, 3), (60, 3), (200, 3)].map(|(minutes, found)| {
            lookout.notice(&status(50, found), began + Duration::from_secs(minutes * 60)).len()
        });
        assert_eq!(events, [1, 0, 0, 1, 0]);
    }
}
