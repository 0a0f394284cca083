//! Which disks a read does without, and when it asks further ones. Pure.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::disk::{Deadline, Estimate, Lane, MAX_READ_WAIT, is_far_slower, typical};

/// Hedges may read one sector for so many that are wanted, and may save up for a burst.
const WANTED_PER_HEDGED: i64 = 32;
const MAX_SAVED_SECTORS: i64 = 2048;
/// Over a slow line, a bucket is waited for so many times as long as is usual.
const REMOTE_WAIT_FACTOR: u32 = 8;

/// `docs/reads.md` describes them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ReadPolicy {
    Direct,
    #[default]
    Hedged,
    Eager,
}

/// What is known of a disk when a read begins.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskLoad {
    pub estimate: Estimate,
    /// The reads that it has not answered yet.
    pub queued: usize,
    pub silent_for: Duration,
}

/// Which disks one read avoids, and when it asks further ones.
pub struct HedgePlan {
    /// By column: none for a disk that is gladly asked, and else how long it is likely to take.
    pub penalty: Vec<Option<Duration>>,
    /// How long answers are waited for before further disks are asked.
    pub timeout: Duration,
    /// After this they are asked whatever the policy and the budget.
    pub max_wait: Duration,
}

impl ReadPolicy {
    /// For a read of about so many sectors from each disk that it needs. Absent disks are none.
    pub fn hedge_plan(
        self,
        disks: &[Option<DiskLoad>],
        sectors: usize,
        stuck: Deadline,
    ) -> HedgePlan {
        let present = || disks.iter().flatten();
        let usual = typical(present().map(|disk| disk.estimate.of(sectors)));
        let hedges = self == Self::Hedged && !usual.is_zero();
        let is_remote = present().any(|disk| disk.estimate.is_remote);
        let max_wait = MAX_READ_WAIT.max(usual * if is_remote { REMOTE_WAIT_FACTOR } else { 0 });
        let after = |deadline: Deadline| {
            if hedges { deadline.up_to(max_wait).after(usual) } else { max_wait }
        };
        let penalty = |disk: &Option<DiskLoad>| {
            let DiskLoad { estimate, queued, silent_for } = (*disk)?;
            let own = estimate.of(sectors);
            let is_slow = self == Self::Hedged && is_far_slower(own, usual, sectors);
            (is_slow || silent_for > after(stuck))
                .then(|| own * (queued as u32 + 1) + silent_for * 2)
        };
        let penalty: Vec<_> = disks.iter().map(penalty).collect();
        let willing = disks.iter().zip(&penalty).filter(|(_, penalty)| penalty.is_none());
        let queued = willing.filter_map(|(disk, _)| Some(disk.as_ref()?.queued)).max().unwrap_or(0);
        // A bucket answers its reads side by side.
        let queued = if is_remote { queued / Lane::Read.max_bucket_threads() } else { queued };
        HedgePlan { penalty, timeout: after(Deadline::READ.behind(queued)), max_wait }
    }
}

/// Keeps a busy pool, where every disk is late, from hedging itself into overload.
pub struct HedgeBudget(AtomicI64);

impl Default for HedgeBudget {
    fn default() -> Self {
        Self(AtomicI64::new(MAX_SAVED_SECTORS / 8 * WANTED_PER_HEDGED))
    }
}

impl HedgeBudget {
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

    fn disk(millis: u64, silent_millis: u64) -> Option<DiskLoad> {
        let mut estimate = Estimate::default();
        (0..9).for_each(|_| estimate.record(1, Duration::from_millis(millis)));
        Some(DiskLoad { estimate, queued: 0, silent_for: Duration::from_millis(silent_millis) })
    }

    #[test]
    fn hedged_reads_avoid_slow_and_stuck_disks_and_direct_ones_only_the_long_silent() {
        let disks = [disk(2, 0), disk(3, 0), None, disk(40, 0), disk(2, 200), disk(2, 2000)];
        let avoided = |policy: ReadPolicy| -> Vec<bool> {
            let plan = policy.hedge_plan(&disks, 1, Deadline::STUCK);
            plan.penalty.iter().map(Option::is_some).collect()
        };
        assert_eq!(avoided(ReadPolicy::Hedged), [false, false, false, true, true, true]);
        assert_eq!(avoided(ReadPolicy::Direct), [false, false, false, false, false, true]);
    }

    #[test]
    fn when_every_read_is_late_hedges_add_a_few_percent() {
        let (budget, mut hedged) = (HedgeBudget::default(), 0);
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
