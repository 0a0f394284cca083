//! What is worth an alert, found by comparing each status with the ones before. Pure.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::jobs::JobName;
use crate::pool::{DiskState, PoolState, Status};

/// Space is low below the first share of the pool, until it is above the second again.
const LOW_PERCENT: u64 = 10;
const AMPLE_PERCENT: u64 = 15;
/// A scrub of a dying disk finds damage all the time, and must not flood anyone's mail.
const QUIET_AFTER_DAMAGE: Duration = Duration::from_secs(60 * 60);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    DiskFailed(String),
    PoolStopped,
    RepairEnded,
    DamageFound,
    DataLost,
    SpaceLow,
    WorkingCopyFailed,
}

impl Event {
    pub fn name(&self) -> &'static str {
        match self {
            Self::DiskFailed(_) => "disk-failed",
            Self::PoolStopped => "pool-stopped",
            Self::RepairEnded => "repair-ended",
            Self::DamageFound => "damage-found",
            Self::DataLost => "data-lost",
            Self::SpaceLow => "space-low",
            Self::WorkingCopyFailed => "working-copy-failed",
        }
    }
}

/// It starts as if all had been well, so what is wrong at mount is reported too.
#[derive(Default)]
pub struct Lookout {
    /// Each one's state, and its count of outages.
    disks: HashMap<String, (DiskState, u64)>,
    was_serving: bool,
    was_impaired: bool,
    was_repairing: bool,
    is_low: bool,
    checksum_errors: Rise,
    mended: Rise,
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
        let mut events = self.failed_disks(status);
        let checksum_errors = status.disks.iter().map(|disk| disk.checksum_errors).sum();
        let is_damaged = self.checksum_errors.to(checksum_errors) | self.mended.to(status.mended);
        let has_lost = self.damaged_files.to(status.damaged_files.len() as u64);
        let has_copy_failed = self.meta_failures.to(status.meta_failures);
        let is_serving = !awaits_disks(status);
        let has_stopped = std::mem::replace(&mut self.was_serving, is_serving) && !is_serving;
        let others = [
            (has_stopped, Event::PoolStopped),
            (self.working_copy.lets_through(has_copy_failed, now), Event::WorkingCopyFailed),
            (self.damage.lets_through(is_damaged, now), Event::DamageFound),
            (self.losses.lets_through(has_lost, now), Event::DataLost),
            (self.has_repair_ended(status), Event::RepairEnded),
            (self.has_run_low(status), Event::SpaceLow),
        ];
        events.extend(others.into_iter().filter(|it| it.0).map(|it| it.1));
        events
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
        failed.map(|disk| Event::DiskFailed(disk.path.clone())).collect()
    }

    fn has_repair_ended(&mut self, status: &Status) -> bool {
        let is_repairing = status.jobs.iter().any(|job| job.kind == JobName::Repair);
        let was_repairing = std::mem::replace(&mut self.was_repairing, is_repairing);
        let is_healthy = status.state == PoolState::Healthy;
        // A short repair can begin and end between two samples.
        let has_ended = self.was_impaired && !is_repairing && (was_repairing || is_healthy);
        self.was_impaired = !is_healthy || (self.was_impaired && !has_ended);
        has_ended
    }

    fn has_run_low(&mut self, status: &Status) -> bool {
        // A pool that waits for disks has no free space, however empty it is.
        if awaits_disks(status) {
            return false;
        }
        let space = &status.space;
        let percent = (space.used_bytes() + space.free_bytes) / 100;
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

    fn status(free_percent: u64, mended: u64) -> Status {
        let (free_bytes, live_bytes) = (free_percent << 20, (100 - free_percent) << 20);
        Status {
            pool: Default::default(),
            state: PoolState::Healthy,
            code: String::new(),
            can_lose: 1,
            disks: Vec::new(),
            jobs: Vec::new(),
            damaged_files: Vec::new(),
            space: Space { free_bytes, live_bytes, ..Space::default() },
            mended,
            decoded: 0,
            scrubbed_at: 0,
            meta_error: None,
            meta_failures: 0,
            advice: Vec::new(),
        }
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
        assert_eq!(events, [vec![], vec![], vec![Event::PoolStopped], vec![]]);
    }

    #[test]
    fn further_damage_is_held_back_for_an_hour_and_not_forgotten() {
        let (mut lookout, began) = (Lookout::default(), Instant::now());
        let events = [(0, 1), (1, 2), (59, 3), (60, 3), (200, 3)].map(|(minutes, mended)| {
            lookout.notice(&status(50, mended), began + Duration::from_secs(minutes * 60)).len()
        });
        assert_eq!(events, [1, 0, 0, 1, 0]);
    }
}
