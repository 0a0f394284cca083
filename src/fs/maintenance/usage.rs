//! Counts the space that files and snapshots use, and the dead space that compaction can win back.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::Census;
use super::span_index::{SpanIndex, SpanUsage};
use crate::format::Loss;
use crate::fs::tx::Transactions;
use crate::lock::{Rank, Ranked, RankedMutex};
use crate::meta::Meta;
use crate::store::{Policy, Store};

/// Users' bytes before parity, but for `parity_bytes` and `parked_bytes`. The first four count them
/// as they were written, and the others as they are stored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Space {
    /// Bytes that clones share count once for each.
    pub live_bytes: u64,
    /// The part of those that takes no space, since clones share it.
    #[serde(default)]
    pub shared_bytes: u64,
    /// What only snapshots still hold.
    pub snapshot_bytes: u64,
    /// What `fallocate` has set aside, and has not been written yet.
    #[serde(default)]
    pub reserved_bytes: u64,
    /// The live and held bytes that are under compression, and how much less than that they take.
    #[serde(default)]
    pub compressed_bytes: u64,
    #[serde(default)]
    pub saved_bytes: u64,
    pub reclaimable_bytes: u64,
    /// What the shards take beyond their payload.
    pub parity_bytes: u64,
    /// The part of that which holds parked columns.
    #[serde(default)]
    pub parked_bytes: u64,
    /// What is needed in buckets, and what is reclaimable there.
    #[serde(default)]
    pub bucket_bytes: u64,
    #[serde(default)]
    pub bucket_reclaimable_bytes: u64,
    /// What can still be written; the reclaimable bytes on local disks are part of it.
    pub free_bytes: u64,
    pub files: u64,
}

impl Space {
    /// What files and snapshots take, with each byte counted once.
    pub fn used_bytes(&self) -> u64 {
        (self.live_bytes - self.shared_bytes + self.snapshot_bytes).saturating_sub(self.saved_bytes)
    }

    /// The same without the buckets.
    pub fn local_used_bytes(&self) -> u64 {
        self.used_bytes().saturating_sub(self.bucket_bytes)
    }

    pub fn local_reclaimable_bytes(&self) -> u64 {
        self.reclaimable_bytes.saturating_sub(self.bucket_reclaimable_bytes)
    }

    /// The size of the pool's own disks.
    pub fn total_bytes(&self) -> u64 {
        self.local_used_bytes() + self.reserved_bytes + self.free_bytes
    }
}

pub struct SpaceUsage {
    meta: Arc<Meta>,
    txs: Arc<Transactions>,
    index: Arc<RankedMutex<SpanIndex>>,
    /// As the index last had it.
    used_in_buckets: AtomicU64,
}

impl SpaceUsage {
    pub(super) fn new(meta: Arc<Meta>, txs: Arc<Transactions>) -> Self {
        Self {
            meta,
            txs,
            used_in_buckets: 0.into(),
            index: Ranked::new(Rank::Census, SpanIndex::default()).into(),
        }
    }

    pub fn census(&self) -> io::Result<Census> {
        self.update_index();
        let mut used_by_policy = self.index.lock().used_by_policy.clone();
        let (store, space) = (self.meta.store.clone(), self.totals());
        let losses = self.meta.with(|rows| rows.all::<Loss>())?;
        let rest = space.used_bytes().saturating_sub(used_by_policy.values().sum());
        used_by_policy.insert(Policy::DEFAULT, rest);
        Ok(Census {
            classes: store.space.classes(),
            used_by_policy,
            roster: self.meta.roster(),
            spec: store.spec(),
            candidates: [store.space.candidates(), store.space.buckets()].concat(),
            shares: store.catalog.shares(),
            used: space.local_used_bytes(),
            dead: space.local_reclaimable_bytes(),
            spans_with_losses: losses.iter().map(|loss| loss.span).collect(),
            looked_at: 0.into(),
            store,
            index: self.index.clone(),
        })
    }

    /// Takes in the spans that have changed.
    fn update_index(&self) {
        let (mut index, Store { catalog, spans, tuning, .. }) =
            (self.index.lock(), &*self.meta.store);
        let mut changed = catalog.take_changed_spans();
        changed.extend(&index.open);
        changed.extend(self.meta.take_changed_spans());
        // In this order, bytes that are published meanwhile count twice rather than not at all.
        let changed: Vec<_> = changed.into_iter().map(|id| (id, spans.is_open(id))).collect();
        let unpublished = self.unpublished_by_span();
        for some in changed.chunks(tuning.batch_rows) {
            let usages =
                self.meta.totals(|rows| some.iter().map(|it| rows.usage(it.0)).collect_vec());
            for (&(id, is_open), usage) in some.iter().zip(usages) {
                let segments = catalog.of_span(id);
                let length = segments.iter().map(|segment| segment.length).sum();
                let used = usage.used() - usage.savings().saved_bytes;
                let used = (used + unpublished.get(&id).unwrap_or(&0)).min(length);
                let policy = segments.first().map(|it| it.policy.clone()).unwrap_or_default();
                let is_in_buckets =
                    segments.first().is_some_and(|it| self.meta.store.is_in_buckets(it));
                index.set(SpanUsage { id, length, usage, used, is_open, is_in_buckets }, policy);
            }
        }
        self.used_in_buckets.store(index.used_in_buckets, Relaxed);
    }

    /// Quick, and never waits for a disk. It leaves `parity_bytes` out.
    pub fn totals(&self) -> Space {
        self.totals_for(&Policy::DEFAULT)
    }

    /// The same, with the free bytes as data of some policy would find them.
    pub fn totals_for(&self, policy: &Policy) -> Space {
        let Store { catalog, space, .. } = &*self.meta.store;
        // In this order, bytes that are written meanwhile never seem dead.
        let stored = catalog.payload_bytes() + *space.backlog_bytes.lock();
        let (usage, savings, files, unpublished) = self.meta.totals(|rows| {
            (rows.total_usage(), rows.savings(), rows.inode_count(), self.unpublished_bytes())
        });
        let needed = usage.used().saturating_sub(savings.saved_bytes) + unpublished;
        let reclaimable_bytes = stored.saturating_sub(needed);
        let classes = space.classes();
        let kinds = (!classes.buckets().is_empty()).then(|| catalog.kinds()).into_iter().flatten();
        let in_buckets: u64 =
            kinds.filter(|it| classes.is_remote(&it.0.class)).map(|it| it.1).sum();
        let bucket_bytes = self.used_in_buckets.load(Relaxed).min(in_buckets);
        let bucket_reclaimable_bytes = (in_buckets - bucket_bytes).min(reclaimable_bytes);
        Space {
            live_bytes: usage.mapped + unpublished,
            shared_bytes: usage.mapped.saturating_sub(usage.live),
            snapshot_bytes: usage.held,
            reserved_bytes: space.reserved_bytes.load(Relaxed),
            compressed_bytes: savings.compressed_bytes,
            saved_bytes: savings.saved_bytes,
            reclaimable_bytes,
            parity_bytes: 0,
            parked_bytes: catalog.parked_bytes(),
            bucket_bytes,
            bucket_reclaimable_bytes,
            free_bytes: space.available_for(policy)
                + space.worth_to(policy, reclaimable_bytes - bucket_reclaimable_bytes),
            files,
        }
    }

    /// What data that follows its settings may take. It leaves the rest to users.
    pub fn room_to_follow(&self, policy: &Policy) -> u64 {
        const LEFT_SHARE: u64 = 16;
        let space = self.totals_for(policy);
        let size = space.local_used_bytes().min(self.meta.store.space.size_for(policy));
        space.free_bytes.saturating_sub(size / LEFT_SHARE)
    }

    /// Written bytes that no row names yet.
    pub fn unpublished_bytes(&self) -> u64 {
        self.txs.state.lock().unpublished_bytes
    }

    /// Whether any write is in no row yet, be it of a hole.
    pub fn has_unpublished(&self) -> bool {
        self.txs.state.lock().pieces > 0
    }

    /// The unpublished bytes, for each span that they lie in.
    fn unpublished_by_span(&self) -> HashMap<u64, u64> {
        let state = self.txs.state.lock();
        let pieces = state.dirty.values().flat_map(|dirty| dirty.overlay.up_to(u64::MAX));
        let placed = pieces.filter_map(|piece| piece.bytes.as_ref());
        placed.map(|placed| (placed.address.span, placed.len)).into_grouping_map().sum()
    }

    /// Whether files that were deleted still hold their space, because the kernel knows them.
    pub fn has_orphans(&self) -> bool {
        !self.txs.state.lock().orphans.is_empty()
    }
}
