//! What a job would read, write and free, for `--dry-run`. It changes nothing.

use std::collections::BTreeSet;
use std::sync::Arc;

use flexfs::code::Spec;
use serde::{Deserialize, Serialize};

use super::rebalance;
use crate::format::DiskId;
use crate::fs::Census;
use crate::store::{Segment, Store, efficiency};

/// Bytes on the disks, parity included.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Estimate {
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// How much less the pool takes afterwards, or else how much more.
    pub freed_bytes: u64,
    pub added_bytes: u64,
    /// Afterwards.
    pub can_lose: usize,
}

impl Estimate {
    pub fn of_rebalance(store: &Store, census: &Census) -> Self {
        let mut estimate = Self::default();
        for (segment, column, _) in rebalance::moves(census, &census.all_segments()) {
            estimate.add_rebuild(store, segment, segment.disks[column]);
        }
        estimate
    }

    /// For a pool that gets this code and these `staying` disks, and perhaps one new disk.
    pub fn of_reshaping(
        store: &Store,
        census: &Census,
        spec: &Spec,
        staying: &[DiskId],
        has_new_disk: bool,
    ) -> Self {
        let disks = staying.len() + usize::from(has_new_disk);
        let (best, mut estimate) = (spec.narrowed(disks), Self::default());
        let span_of = |segment: &Arc<Segment>| segment.start.span;
        let mut rewritten: BTreeSet<u64> = census.unconverted(&best).iter().map(span_of).collect();
        let segments = census.all_segments();
        rewritten.extend(segments.iter().filter(|it| it.disks.len() > disks).map(span_of));
        let mut old_bytes = 0;
        for segment in &segments {
            if rewritten.contains(&segment.start.span) {
                old_bytes += segment.shard_bytes() * segment.disks.len() as u64;
                continue;
            }
            let leaving = segment.disks.iter().filter(|disk| !staying.contains(disk));
            leaving.for_each(|disk| estimate.add_rebuild(store, segment, *disk));
        }
        let used: u64 = census.needed_spans(rewritten).iter().map(|span| span.used).sum();
        let new_bytes = (used as f64 / efficiency(&best)) as u64;
        Self {
            read_bytes: estimate.read_bytes + used,
            written_bytes: estimate.written_bytes + new_bytes,
            freed_bytes: old_bytes.saturating_sub(new_bytes),
            added_bytes: new_bytes.saturating_sub(old_bytes),
            can_lose: best.tolerance(),
        }
    }

    /// A column that can be read is copied. Some codes need less than this for one that cannot.
    fn add_rebuild(&mut self, store: &Store, segment: &Segment, from: DiskId) {
        let is_copied = store.disks.is_present(from);
        self.read_bytes += if is_copied { segment.shard_bytes() } else { segment.length };
        self.written_bytes += segment.shard_bytes();
    }
}
