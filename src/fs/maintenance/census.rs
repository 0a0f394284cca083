//! What is stored, and how much of it is still of use. It rests on running totals, and a job that
//! asks for some spans pays only for those.

use std::cell::Cell;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use flexfs::code::Spec;
use itertools::Itertools;

use super::span_index::{SpanIndex, SpanUsage};
use crate::format::{DiskId, Role, Roster};
use crate::lock::RankedMutex;
use crate::store::{Candidate, Footprint, Purpose, Segment, Store, capacity_of};

pub struct Census {
    pub roster: Roster,
    /// The pool's code.
    pub spec: Spec,
    pub candidates: Vec<Candidate>,
    /// The bytes of the shards on each disk that has any.
    pub shares: HashMap<DiskId, u64>,
    /// The bytes that files and snapshots need, and those that compaction could give back.
    pub used: u64,
    pub dead: u64,
    pub spans_with_losses: BTreeSet<u64>,
    /// How many spans and segments it has been asked for.
    pub looked_at: Cell<usize>,
    pub(super) store: Arc<Store>,
    pub(super) index: Arc<RankedMutex<SpanIndex>>,
}

/// The code that a segment under `own` is converted to. One that is wider than the disks are many
/// keeps its width: the columns that lack a disk are a matter for repairs.
pub fn target_of(own: &Spec, spec: &Spec, disks: usize) -> Spec {
    spec.narrowed(disks.max(own.nodes()))
}

impl Census {
    fn counted<T>(&self, some: Vec<T>) -> Vec<T> {
        self.looked_at.set(self.looked_at.get() + some.len());
        some
    }

    pub fn has_losses(&self, span: u64) -> bool {
        self.spans_with_losses.contains(&span)
    }

    /// With the carriers, in the order of their addresses.
    pub fn all_segments(&self) -> Vec<Arc<Segment>> {
        self.counted(self.store.catalog.all())
    }

    /// Those that depend on a disk whose role `admits` admits.
    pub fn segments_on(&self, admits: impl Fn(Option<Role>) -> bool) -> Vec<Arc<Segment>> {
        let disks: Vec<&DiskId> = self.shares.keys().filter(|id| admits(self.role(**id))).collect();
        if disks.is_empty() {
            return Vec::new();
        }
        self.counted(self.store.catalog.select(|it| disks.iter().any(|id| it.touches(**id))))
    }

    /// Those with a parked column that a disk may be free for.
    pub fn segments_to_unpark(&self) -> Vec<Arc<Segment>> {
        if self.store.catalog.parked_bytes() == 0 {
            return Vec::new();
        }
        self.counted(self.store.catalog.select(|it| self.may_unpark(it)))
    }

    fn may_unpark(&self, footprint: &Footprint) -> bool {
        !footprint.carriers.is_empty()
            && self.candidates.iter().any(|disk| !footprint.disks.contains(&disk.id))
    }

    pub fn active_disks(&self) -> usize {
        self.roster.ids_with(Role::Active).len()
    }

    /// The segments that lack the pool's code, as wide as its active disks allow.
    pub fn unconverted(&self) -> Vec<Arc<Segment>> {
        self.unconverted_to(&self.spec, self.active_disks())
    }

    /// The same for any code and number of disks.
    pub fn unconverted_to(&self, spec: &Spec, disks: usize) -> Vec<Arc<Segment>> {
        let Store { catalog, allocator, .. } = &*self.store;
        let mut segments =
            self.counted(catalog.coded_as(|its| *its != target_of(its, spec, disks)));
        segments.retain(|it| !allocator.is_coded_as(it, &target_of(it.spec(), spec, disks)));
        segments
    }

    /// Those of these spans that are needed, each once, and the oldest first.
    pub fn needed_spans(&self, ids: impl IntoIterator<Item = u64>) -> Vec<SpanUsage> {
        let (ids, index) = (ids.into_iter().sorted().dedup(), self.index.lock());
        self.counted(ids.filter_map(|id| index.get(id)).filter(SpanUsage::is_needed).collect())
    }

    pub fn unneeded_spans(&self, limit: usize) -> Vec<u64> {
        self.index.lock().unneeded().take(limit).collect()
    }

    /// The needed spans of which at least so much is dead, the emptiest first.
    pub fn sparse_spans(&self, dead_percent: u64) -> Vec<SpanUsage> {
        self.counted(self.index.lock().sparse(dead_percent).collect())
    }

    /// The needed spans below a length.
    pub fn short_spans(&self, length: u64) -> Vec<SpanUsage> {
        self.counted(self.index.lock().shorter_than(length).collect())
    }

    pub fn share(&self, disk: DiskId) -> u64 {
        self.shares.get(&disk).copied().unwrap_or(0)
    }

    /// None for a disk that has left the pool.
    pub fn role(&self, disk: DiskId) -> Option<Role> {
        self.roster.member(disk).map(|member| member.role)
    }

    /// Whether some column is on a disk that is leaving the pool or has left it, or is parked and
    /// need not be.
    pub fn has_columns_to_move(&self) -> bool {
        self.shares.keys().any(|id| self.role(*id) != Some(Role::Active))
            || self.store.catalog.has(|it| self.may_unpark(it))
    }

    /// Whether every active disk takes writes promptly, so that a new segment is as wide as any.
    pub fn has_all_disks(&self) -> bool {
        self.store.space.prompt_disks() >= self.active_disks()
    }

    /// Whether enough disks have the room for one rewrite after another at the best width.
    pub fn has_room_to_rewrite(&self) -> bool {
        let needed = 2 * self.store.space.max_shard_bytes();
        let roomy = self.candidates.iter().filter(|it| it.room_bytes(Purpose::Job) > needed);
        roomy.count() >= self.spec.narrowed(self.candidates.len()).nodes()
    }

    /// What these disks would hold under a code if everything were written anew.
    pub fn capacity(&self, spec: &Spec, disks: &[Candidate]) -> u64 {
        capacity_of(spec, disks, |disk| disk.fs_info.free_bytes + self.share(disk.id))
    }

    /// Whether the disks at hand can hold everything as well protected as the code demands, and
    /// stay under 85% full.
    pub fn fits_narrower(&self) -> bool {
        self.bytes_over_the_limit() == Some(0)
    }

    /// How much would have to be deleted for that. None if the disks are too few.
    pub fn bytes_over_the_limit(&self) -> Option<u64> {
        let limit = || self.capacity(&self.spec, &self.candidates) / 100 * 85;
        (self.candidates.len() > self.spec.tolerance()).then(|| self.used.saturating_sub(limit()))
    }
}
