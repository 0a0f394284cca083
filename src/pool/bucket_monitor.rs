//! Watches the buckets: notices those that go, return or are emptied, and keeps them this mount's.
//!
//! It has a timer of its own, so that no network keeps the local disks from being looked after.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use itertools::Itertools;

use super::roster::{RosterEditor, refusal};
use crate::backoff::Backoff;
use crate::disk::{BucketUrl, Disk, Fault, Io, LabelObject, Lane, Replies};
use crate::format::{DiskId, Member, Roster};
use crate::fs::{Event, EventKind, Fs};
use crate::jobs::{JobName, Ownership, checkpointed_at, order_upload};
use crate::lock::RankedMutex;
use crate::meta::{PathState, examine_bucket};

/// Each look costs a request.
const LOOK_EVERY: Duration = Duration::from_secs(30);
const WAITS_WHEN_OUT: Range<Duration> = Duration::from_secs(1)..Duration::from_secs(5);
/// Each try commits a token.
const WAITS_WHEN_REFUSED: Range<Duration> = Duration::from_secs(1)..Duration::from_secs(60);
const TIMER_WAITS: Duration = Duration::from_millis(500);
/// A request has ended by then, unless it hangs.
const COMMAND_WAITS: Duration = Duration::from_secs(15);

/// Why the buckets are looked at. All but the timer look at every one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    Timer,
    /// So that the first status is true. No label is written yet.
    Mount,
    Command,
    /// Those that were emptied are rebuilt, whatever the settings say.
    Repair,
    /// All become this mount's, whoever's they are.
    Claim,
}

/// The looks at one URL.
#[derive(Default)]
pub(super) struct Looks {
    under_way: Option<Replies<(PathState, LabelObject)>>,
    ended_at: Option<Instant>,
    failures: Backoff,
}

pub struct BucketMonitor {
    pub(super) fs: Arc<Fs>,
    pub(super) roster: Arc<RosterEditor>,
    pub(super) ownership: Arc<Ownership>,
    pub(super) looks: RankedMutex<HashMap<PathBuf, Looks>>,
}

impl Occasion {
    fn is_a_command(self) -> bool {
        !matches!(self, Self::Timer | Self::Mount)
    }
}

impl Looks {
    fn is_due(&self, disk: &Disk, now: Instant) -> bool {
        let wait = match disk.fault() {
            None if disk.id().is_some() => LOOK_EVERY,
            Some(Fault::FailsWrites(_)) => self.failures.wait(WAITS_WHEN_REFUSED),
            _ => self.failures.wait(WAITS_WHEN_OUT),
        };
        self.ended_at.is_none_or(|at| now - at >= wait)
    }
}

impl BucketMonitor {
    /// Looks at the buckets that are due, and acts on the answers that have come.
    pub fn poll(&self, occasion: Occasion) {
        let (mut looks, roster, clock) =
            (self.looks.lock(), self.fs.meta.roster(), &self.fs.store.disks.clock);
        let (watched, now, pool) = (self.watched(&roster), clock.now(), self.fs.meta.pool);
        looks.retain(|path, _| watched.iter().any(|disk| disk.path() == path));
        let mut waits = Duration::ZERO;
        for disk in &watched {
            let (its, roster) = (looks.entry(disk.path().into()).or_default(), roster.clone());
            if occasion != Occasion::Timer || (its.under_way.is_none() && its.is_due(disk, now)) {
                let look = move |io: &Io| examine_bucket(io, pool, &roster);
                its.under_way = Some(Replies::from_all([disk], Lane::Admin, look));
                waits = if occasion.is_a_command() { COMMAND_WAITS } else { TIMER_WAITS };
            }
        }
        for disk in &watched {
            let its = looks.get_mut(disk.path()).expect("it was just added");
            let Some(reply) =
                its.under_way.as_mut().and_then(|it| it.next_before(Some(now + waits)))
            else {
                continue;
            };
            if let Err(error) = self.act_on(disk, reply.result, occasion) {
                log::debug!("cannot take {disk} into use: {error}");
            }
            (its.under_way, its.ended_at) =
                (None, Some(clock.now()).filter(|_| occasion != Occasion::Mount));
            match disk.id().is_some() && !disk.is_out() {
                true => its.failures = Backoff::default(),
                false => its.failures.note_failure(clock.now()),
            }
        }
    }

    /// The members that are attached, and every URL that may lead to one of the others.
    fn watched(&self, roster: &Roster) -> Vec<Arc<Disk>> {
        let disks = &self.fs.store.disks;
        let is_awaited = |it: &&Member| {
            it.is_at_path && disks.get(it.id).is_none() && !self.roster.records.is_offline(it.id)
        };
        let awaited =
            roster.buckets().filter(is_awaited).map(|it| disks.at(it.path())).collect_vec();
        let location =
            |disk: &Disk| BucketUrl::parse(disk.path()).ok().map(|it| (it.bucket, it.prefix));
        // A salvage knows its buckets by the URLs that it was given.
        let is_wanted = |disk: &Arc<Disk>| {
            disk.is_bucket()
                && (!self.fs.meta.is_writer()
                    || awaited.iter().any(|it| location(it) == location(disk)))
        };
        let is_member = |disk: &Arc<Disk>| disk.id().is_some_and(|id| roster.member(id).is_some());
        disks
            .attached_buckets()
            .into_iter()
            .filter(is_member)
            .chain(disks.vacant().into_iter().filter(is_wanted))
            .collect()
    }

    fn act_on(
        &self,
        disk: &Arc<Disk>,
        found: io::Result<(PathState, LabelObject)>,
        occasion: Occasion,
    ) -> io::Result<()> {
        let (lock, disks) = (self.roster.lock.lock(), &self.fs.store.disks);
        self.roster.control.require_running()?;
        let (state, seen) = match found {
            Ok((state, seen)) => (state, Some(seen)),
            Err(error) if disk.id().is_some() => {
                disk.note_test(Some(Fault::FailsReads(error.to_string())));
                return Ok(());
            }
            Err(error) => (PathState::Foreign(error.to_string()), None),
        };
        if disk.id().is_some_and(|id| state != PathState::Member(id)) {
            log::warn!("{disk} is missing: its label is gone");
            disk.let_go();
        }
        if let PathState::Member(id) = state
            && disks.get(id).is_none()
            && !self.roster.records.is_offline(id)
        {
            self.fs.maintenance.events.announce(EventKind::DiskReturned, format!("{disk} is back"));
            disk.attach(id);
        }
        let before = self.roster.probed.lock().buckets.insert(disk.path().into(), state.clone());
        drop(lock);
        match (disk.id(), seen) {
            (Some(id), Some(seen)) => self.keep(disk, id, seen, occasion),
            // It may still be being emptied.
            (None, Some(seen))
                if matches!(state, PathState::Vacant | PathState::Remains)
                    && (before == Some(state) || occasion.is_a_command()) =>
            {
                self.refill(disk, seen, occasion)
            }
            _ => Ok(()),
        }
    }

    /// For a member that has answered.
    fn keep(
        &self,
        disk: &Arc<Disk>,
        id: DiskId,
        seen: LabelObject,
        occasion: Occasion,
    ) -> io::Result<()> {
        if matches!(disk.fault(), Some(Fault::FailsReads(_))) {
            disk.note_test(None);
        }
        if !self.fs.syncer.is_writable() {
            return Ok(());
        }
        let is_ours = occasion == Occasion::Claim || self.ownership.is_ours(disk, &seen)?;
        if is_ours {
            self.roster.probed.lock().unowned.remove(&id);
        } else if self.roster.probed.lock().unowned.insert(id) {
            let message = format!(
                "{disk} is only read, since this pool has moved or is a copy; `flexfs status` says what to do"
            );
            log::warn!("{message}");
            let disk = Some(disk.path().to_string_lossy().into());
            self.fs.maintenance.events.record(Event { kind: EventKind::DiskFailed, message, disk });
        }
        let is_due = match (disk.fault(), disk.bucket()) {
            _ if !is_ours => {
                disk.note_test(None);
                false
            }
            _ if occasion == Occasion::Mount => false,
            (Some(_), _) => occasion.is_a_command() || disk.is_due_for_a_test(),
            (None, bucket) => {
                bucket.is_some_and(|it| !it.is_owned() || it.has_news())
                    || self.ownership.is_outdated(&seen)
            }
        };
        if is_due && self.ownership.take(disk, id, seen)? {
            disk.note_test(None);
        }
        Ok(())
    }

    /// Gives a member's label back to a URL that has none. A sweep then finds what else it lacks.
    fn refill(&self, disk: &Arc<Disk>, seen: LabelObject, occasion: Occasion) -> io::Result<()> {
        let (Fs { meta, store, maintenance, .. }, control) = (&*self.fs, &self.roster.control);
        let is_its = |it: &&Member| {
            it.is_at_path && it.path() == disk.path() && store.disks.get(it.id).is_none()
        };
        let Some(id) = meta.roster().buckets().find(is_its).map(|it| it.id) else { return Ok(()) };
        let class = store.space.classes().of(id);
        let may_repair = occasion == Occasion::Repair
            || (control.settings().repair_after.is_some() && !control.is_paused(JobName::Repair));
        // Only the other buckets' labels can tell that this is not a copy of the pool.
        let is_allowed = occasion == Occasion::Claim
            || (may_repair && !store.space.candidates_in(&class).is_empty());
        if !is_allowed || !self.fs.syncer.is_writable() || !self.ownership.take(disk, id, seen)? {
            return Ok(());
        }
        let _roster = self.roster.lock.lock();
        disk.attach(id);
        self.roster.probed.lock().buckets.insert(disk.path().into(), PathState::Member(id));
        maintenance.events.announce(
            EventKind::DiskReturned,
            format!("{disk} had lost its label, and is rebuilt in place"),
        );
        control.unswept.lock().insert(id);
        if checkpointed_at(maintenance, &class)?.is_some() {
            order_upload(store, maintenance, &class)?;
        }
        control.note_change();
        Ok(())
    }

    /// Makes every bucket this mount's, and shuts all copies of the pool out. Returns their number.
    pub fn claim(&self) -> io::Result<usize> {
        self.roster.control.require_writable()?;
        // The other copy's objects must not be overwritten while a checkpoint names them.
        let Fs { store, maintenance, .. } = &*self.fs;
        store.allocator.skip_ids();
        self.poll(Occasion::Claim);
        let (roster, disks) = (self.fs.meta.roster(), &self.fs.store.disks);
        let wanted =
            roster.buckets().filter(|it| it.is_at_path && !self.roster.records.is_offline(it.id));
        let (taken, left): (Vec<_>, Vec<_>) =
            wanted.partition(|it| disks.get(it.id).is_some_and(|it| it.takes_writes()));
        if !taken.is_empty() {
            let classes = store.space.classes();
            classes.remote().try_for_each(|class| order_upload(store, maintenance, &class))?;
            maintenance.events.announce(EventKind::SettingsChanged, "claimed the buckets".into());
            self.roster.control.note_change();
        }
        match (left.first(), taken.len()) {
            (None, 0) => refusal("this pool has no buckets".into()),
            (None, count) => Ok(count),
            (Some(first), count) => refusal(format!(
                "{:?} cannot be claimed, and {count} of {} buckets were\n  `flexfs status` says why.",
                first.path(),
                count + left.len()
            )),
        }
    }
}
