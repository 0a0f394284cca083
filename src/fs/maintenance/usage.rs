//! Counts the space that files and snapshots use, and the dead space that compaction can win back.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use itertools::Itertools;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::moves::stretches;
use super::{Census, SpanUsage};
use crate::format::Loss;
use crate::fs::tx::Transactions;
use crate::meta::{Meta, Usage};

/// For each span whose extents were read, the bytes that they cover, and the usage at that time.
type Measured = HashMap<u64, (Usage, u64)>;

/// Users' bytes, but for `parity_bytes`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Space {
    /// Bytes that clones share count once for each.
    pub live_bytes: u64,
    /// What only snapshots still hold.
    pub snapshot_bytes: u64,
    pub reclaimable_bytes: u64,
    /// What the shards take beyond their payload.
    pub parity_bytes: u64,
    /// What can still be written; the reclaimable bytes are part of it.
    pub free_bytes: u64,
    pub files: u64,
}

pub struct SpaceUsage {
    pub(super) meta: Arc<Meta>,
    pub(super) txs: Arc<Transactions>,
    pub(super) measured: Mutex<Measured>,
    /// As of the last census.
    pub(super) reclaimable_bytes: AtomicU64,
}

impl SpaceUsage {
    pub fn census(&self) -> io::Result<Census> {
        self.census_with(&Measured::new())
    }

    /// It takes in what [`Self::measure_shared_spans`] has found.
    pub fn measured_census(&self) -> io::Result<Census> {
        let measured = self.measured.lock().clone();
        self.census_with(&measured)
    }

    fn census_with(&self, measured: &Measured) -> io::Result<Census> {
        // In this order, bytes that are published meanwhile count twice rather than not at all.
        let (segments, unpublished) = (self.meta.store.catalog.all(), self.unpublished_by_span());
        let (usage, losses) =
            self.meta.with(|rows| io::Result::Ok((rows.usage().clone(), rows.all::<Loss>()?)))?;
        let (mut spans, mut shares) = (Vec::new(), HashMap::new());
        for (id, segments) in &segments.into_iter().chunk_by(|segment| segment.start.span) {
            let segments: Vec<_> = segments.collect();
            for segment in &segments {
                for disk in &segment.disks {
                    *shares.entry(*disk).or_default() += segment.shard_bytes();
                }
            }
            let length = segments.iter().map(|segment| segment.length).sum();
            let usage = usage.get(&id).copied().unwrap_or_default();
            let published = match measured.get(&id) {
                Some((then, bytes)) if *then == usage => *bytes,
                _ => usage.live + usage.held,
            };
            spans.push(SpanUsage {
                id,
                segments,
                length,
                usage,
                used: (published + unpublished.get(&id).unwrap_or(&0)).min(length),
                is_open: self.meta.store.spans.is_open(id),
                has_losses: losses.iter().any(|loss| loss.span == id),
            });
        }
        let (roster, spec) = (self.meta.roster(), self.meta.store.spec());
        let census =
            Census { roster, spec, candidates: self.meta.store.space.candidates(), spans, shares };
        self.reclaimable_bytes.store(census.dead(), Relaxed);
        Ok(census)
    }

    /// Finds out how much of each span is really in use, which clones and snapshots obscure.
    pub fn measure_shared_spans(&self) -> io::Result<()> {
        const MAX_EXTENTS: usize = 1 << 20;
        for span in self.measured_census()?.spans {
            if self.measured.lock().get(&span.id).is_none_or(|(usage, _)| *usage != span.usage) {
                let (usage, extents) = self.meta.with(|rows| {
                    io::Result::Ok((
                        rows.usage().get(&span.id).copied(),
                        rows.extents_in_span(span.id, MAX_EXTENTS)?,
                    ))
                })?;
                let bytes = stretches(&extents).iter().map(|(_, len)| len).sum();
                let usage = usage.filter(|_| extents.len() < MAX_EXTENTS);
                self.measured.lock().extend(usage.map(|usage| (span.id, (usage, bytes))));
            }
        }
        Ok(())
    }

    pub fn forget_span(&self, span: u64) {
        self.measured.lock().remove(&span);
    }

    /// Quick, and never waits for a disk. It leaves `parity_bytes` out.
    pub fn totals(&self) -> Space {
        let mut space = Space::default();
        self.meta.totals(|rows| {
            space.live_bytes = rows.usage().values().map(|usage| usage.live).sum();
            space.snapshot_bytes = rows.usage().values().map(|usage| usage.held).sum();
            space.files = rows.inode_count();
        });
        space.live_bytes += self.unpublished_bytes();
        space.reclaimable_bytes = self.reclaimable_bytes.load(Relaxed);
        space.free_bytes = self.meta.store.space.available_bytes() + space.reclaimable_bytes;
        space
    }

    /// Written bytes that no row names yet.
    pub fn unpublished_bytes(&self) -> u64 {
        self.txs.state.lock().dirty.values().map(|dirty| dirty.overlay.data_bytes()).sum()
    }

    /// The same, for each span that they lie in.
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
