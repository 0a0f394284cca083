//! Which disks a read does without, and when it asks further ones. Pure.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use crate::disk::latency::{Estimate, is_far_slower, typical};

/// Under every policy, other disks are asked after this long without an answer.
pub const LATE_AFTER: Duration = Duration::from_secs(1);
/// A hedged read waits this many times as long as it expects to, and never less than the floor.
const PATIENCE_FACTOR: u32 = 4;
const MIN_PATIENCE: Duration = Duration::from_millis(3);
/// A disk that has been silent for this many times its peers' time for a call is stuck.
const STUCK_FACTOR: u32 = 16;
pub const MIN_STUCK: Duration = Duration::from_millis(50);
/// Doing without a disk that has been asked wastes its work, so that takes a longer silence.
pub const MIN_STUCK_ONCE_ASKED: Duration = Duration::from_millis(200);
/// Hedges may read one sector for so many that are wanted, and may save up for a burst.
const WANTED_PER_HEDGED: i64 = 32;
const MAX_SAVED_SECTORS: i64 = 2048;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum ReadPolicy {
    /// The disks that hold the data; others only after an error or a time-out
    Direct,
    /// The disks that should be quickest; others when one is late
    #[default]
    Hedged,
    /// All disks, until enough rows have come
    Eager,
}

/// What is known of a disk when a read begins.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outlook {
    pub estimate: Estimate,
    /// The reads that it has not answered yet.
    pub queued: usize,
    pub silent_for: Duration,
}

/// How one read goes about it.
pub struct Tactic {
    /// By column: none for a disk that is gladly asked, and else how long it is likely to take.
    pub reluctance: Vec<Option<Duration>>,
    /// How long answers are waited for before further disks are asked.
    pub patience: Duration,
}

impl ReadPolicy {
    /// For a read of about so many sectors from each disk that it needs. Absent disks are none.
    pub fn tactic(self, disks: &[Option<Outlook>], sectors: usize, min_stuck: Duration) -> Tactic {
        let present = || disks.iter().flatten();
        let usual = typical(present().map(|disk| disk.estimate.of(sectors)));
        let stuck_after = match self {
            Self::Hedged if !usual.is_zero() => (usual * STUCK_FACTOR).clamp(min_stuck, LATE_AFTER),
            _ => LATE_AFTER,
        };
        let reluctance = |disk: &Option<Outlook>| {
            let Outlook { estimate, queued, silent_for } = (*disk)?;
            let own = estimate.of(sectors);
            let is_slow = self == Self::Hedged && is_far_slower(own, usual, sectors);
            (is_slow || silent_for > stuck_after)
                .then(|| own * (queued as u32 + 1) + silent_for * 2)
        };
        let reluctance: Vec<_> = disks.iter().map(reluctance).collect();
        let willing = disks.iter().zip(&reluctance).filter(|(_, reluctance)| reluctance.is_none());
        let queued = willing.filter_map(|(disk, _)| Some(disk.as_ref()?.queued)).max().unwrap_or(0);
        let patience = match self {
            Self::Hedged if !usual.is_zero() => {
                (usual * (queued as u32 + PATIENCE_FACTOR)).clamp(MIN_PATIENCE, LATE_AFTER)
            }
            _ => LATE_AFTER,
        };
        Tactic { reluctance, patience }
    }
}

/// Keeps a busy pool, where every disk is late, from hedging itself into overload.
pub struct Budget(AtomicI64);

impl Default for Budget {
    fn default() -> Self {
        Self(AtomicI64::new(MAX_SAVED_SECTORS / 8 * WANTED_PER_HEDGED))
    }
}

impl Budget {
    pub fn earn(&self, wanted_sectors: usize) {
        if self.0.load(Relaxed) < MAX_SAVED_SECTORS * WANTED_PER_HEDGED {
            self.0.fetch_add(wanted_sectors as i64, Relaxed);
        }
    }

    pub fn allows_a_hedge(&self) -> bool {
        self.0.load(Relaxed) > 0
    }

    pub fn spend(&self, hedged_sectors: usize) {
        self.0.fetch_sub(hedged_sectors as i64 * WANTED_PER_HEDGED, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn disk(millis: u64, silent_millis: u64) -> Option<Outlook> {
        let mut estimate = Estimate::default();
        (0..9).for_each(|_| estimate.record(1, Duration::from_millis(millis)));
        Some(Outlook { estimate, queued: 0, silent_for: Duration::from_millis(silent_millis) })
    }

    #[test]
    fn hedged_reads_shun_slow_and_stuck_disks_and_direct_ones_only_the_long_silent() {
        let disks = [disk(2, 0), disk(3, 0), None, disk(40, 0), disk(2, 200), disk(2, 2000)];
        let shunned = |policy: ReadPolicy| -> Vec<bool> {
            policy.tactic(&disks, 1, MIN_STUCK).reluctance.iter().map(Option::is_some).collect()
        };
        assert_eq!(shunned(ReadPolicy::Hedged), [false, false, false, true, true, true]);
        assert_eq!(shunned(ReadPolicy::Direct), [false, false, false, false, false, true]);
    }

    #[test]
    fn when_every_read_is_late_hedges_add_a_few_percent() {
        let (budget, mut hedged) = (Budget::default(), 0);
        for _ in 0..100_000 {
            budget.earn(1);
            if budget.allows_a_hedge() {
                budget.spend(10);
                hedged += 10;
            }
        }
        assert!((3000..4000).contains(&hedged), "{hedged}");
    }
}
