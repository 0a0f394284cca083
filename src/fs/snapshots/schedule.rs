//! Takes a snapshot in each period in which the pool has changed, and prunes those that it took.

use std::time::Duration;

use super::compare::{Comparison, Copies};
use super::retention::Retention;
use crate::format::{Purpose, Snapshot, View};
use crate::fs::{Error, Fs, Result};
use crate::text::timestamp;

/// How the names of scheduled snapshots begin, as Samba has it by default.
pub const TIMED: &str = "@GMT-";
/// The last that was sent, and its base, in case it did not arrive.
const SPARED_AS_SENT: usize = 2;
const RETRY_SECONDS: u64 = 60;

/// It sorts, and is in UTC.
pub fn time_in_name(seconds_since_1970: u64) -> String {
    timestamp(seconds_since_1970)[..19].replace(['-', ':'], ".").replace('T', "-")
}

#[derive(Default)]
pub struct Schedule {
    /// When it last took a snapshot, or found that none was needed, in seconds since 1970.
    looked_at: Option<u64>,
    failed_at: Option<u64>,
}

fn scheduled(fs: &Fs) -> Result<Vec<(Snapshot, bool)>> {
    let of_ours = |(snapshot, purpose)| match purpose {
        Some(Purpose::Scheduled { was_sent }) => Some((snapshot, was_sent)),
        _ => None,
    };
    Ok(fs.snapshots_with_purposes()?.into_iter().filter_map(of_ours).collect())
}

impl Schedule {
    /// Periods count from 1970, so those of an hour begin on the hour. A clock that is put back
    /// into the period before is waited for.
    pub fn is_due(&mut self, fs: &Fs, every: Duration, now: u64) -> Result<bool> {
        let every = every.as_secs().max(1);
        if self.looked_at.is_none() {
            self.looked_at = scheduled(fs)?.last().map(|it| it.0.taken.seconds());
        }
        let is_due = |last: u64| ![0, 1].map(|back| now / every + back).contains(&(last / every));
        let may_retry =
            self.failed_at.is_none_or(|it| it.abs_diff(now) >= every.min(RETRY_SECONDS));
        Ok(self.looked_at.is_none_or(is_due) && may_retry && fs.syncer.is_writable())
    }

    /// For when it is due. It asks the disks for nothing if the pool is unchanged.
    pub fn run(&mut self, fs: &Fs, keep: &Retention, now: u64) -> Result<()> {
        let outcome = take_if_changed(fs, keep, now);
        self.failed_at = outcome.is_err().then_some(now);
        self.looked_at = if outcome.is_ok() { Some(now) } else { self.looked_at };
        outcome
    }
}

fn take_if_changed(fs: &Fs, keep: &Retention, now: u64) -> Result<()> {
    if let Some((last, _)) = scheduled(fs)?.last()
        && !fs.maintenance.usage.has_unpublished()
    {
        let trees = Comparison::of_pool(&fs.meta, View(last.generation), View::LIVE);
        if trees.first_difference(Copies::Differ)?.is_none() {
            return Ok(());
        }
    }
    if !fs.meta.has_room_to_spare() {
        return Err(Error::NoSpace);
    }
    let purpose = Purpose::Scheduled { was_sent: false };
    fs.create_timed_snapshot(TIMED, now, Some(purpose))?;
    let mut all = scheduled(fs)?;
    let sent = all.iter_mut().rev().filter(|(_, was_sent)| *was_sent);
    sent.skip(SPARED_AS_SENT).for_each(|(_, is_spared)| *is_spared = false);
    prune(fs, keep, &all)
}

/// Deletes those of the snapshots that are not kept, spared or in use. The oldest comes first.
pub fn prune(fs: &Fs, keep: &Retention, snapshots: &[(Snapshot, bool)]) -> Result<()> {
    let times: Vec<u64> = snapshots.iter().map(|it| it.0.taken.seconds()).collect();
    let mut doomed = Vec::new();
    for ((snapshot, is_spared), is_kept) in snapshots.iter().zip(keep.keeps(&times)) {
        let is_needed = is_kept || *is_spared || fs.holds.user_of(snapshot.generation).is_some();
        doomed.extend((!is_needed).then_some(&snapshot.name[..]));
    }
    if doomed.is_empty() { Ok(()) } else { fs.delete_snapshots(&doomed) }
}
