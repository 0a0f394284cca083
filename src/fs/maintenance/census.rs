//! What is stored, and how much of it is still of use. It rests on running totals, and a job that
//! asks for some spans pays only for those.

use std::cell::Cell;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use flexfs::code::Spec;
use itertools::Itertools;

use super::ClassCensus;
use super::span_index::{SpanIndex, SpanUsage};
use crate::format::{DiskId, Role, Roster};
use crate::lock::RankedMutex;
use crate::store::{Candidate, Class, Classes, Footprint, Kind, Policy, Segment, Store};

pub struct Census {
    pub roster: Roster,
    /// The pool's code.
    pub spec: Spec,
    pub classes: Arc<Classes>,
    pub candidates: Vec<Candidate>,
    /// The bytes of the shards on each disk that has any.
    pub shares: HashMap<DiskId, u64>,
    /// On local disks: the bytes that files and snapshots need, and those that compaction could give back.
    pub used: u64,
    pub dead: u64,
    pub used_by_policy: HashMap<Policy, u64>,
    pub spans_with_losses: BTreeSet<u64>,
    /// How many spans and segments it has been asked for.
    pub looked_at: Cell<usize>,
    pub(super) store: Arc<Store>,
    pub(super) index: Arc<RankedMutex<SpanIndex>>,
}

/// The code that segments of a kind are converted to. One that is wider than its class has active
/// disks keeps its width: the columns that lack a disk are a matter for repairs.
pub fn target_of(kind: &Kind, classes: &Classes) -> Spec {
    let disks = classes.active_in(&kind.class).len();
    classes.spec_in(&kind.policy, &kind.class).narrowed(disks.max(kind.spec.nodes()))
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
            && (self.candidates.iter())
                .any(|it| it.class == footprint.kind.class && !footprint.disks.contains(&it.id))
    }

    pub fn of_class(&self, class: &Class) -> ClassCensus<'_> {
        ClassCensus::new(self, class)
    }

    /// Of the default class.
    pub fn active_disks(&self) -> usize {
        self.classes.active_in(&Class::DEFAULT).len()
    }

    /// The segments that lack their policy's code, as wide as the active disks allow.
    pub fn unconverted(&self) -> Vec<Arc<Segment>> {
        self.unconverted_under(&self.classes)
    }

    /// The same for any codes and disks.
    pub fn unconverted_under(&self, classes: &Classes) -> Vec<Arc<Segment>> {
        let Store { catalog, allocator, .. } = &*self.store;
        let mut segments = self.counted(catalog.of_kinds(|it| it.spec != target_of(it, classes)));
        segments.retain(|it| !allocator.is_coded_as(it, &target_of(&Kind::of(it), classes)));
        segments
    }

    /// The segments that have spilled over from a class that `admits` admits for their policy.
    pub fn spilled(&self, admits: impl Fn(&Policy) -> bool) -> Vec<Arc<Segment>> {
        let is_elsewhere =
            |it: &Kind| it.class != self.classes.route_from(&it.policy, &it.class).class;
        self.counted(self.store.catalog.of_kinds(|it| is_elsewhere(it) && admits(&it.policy)))
    }

    /// The needed spans that wait on local disks for a class of buckets, the oldest first.
    pub fn waiting_for(&self, class: &Class) -> Vec<SpanUsage> {
        let waits = |it: &Kind| it.policy.class == *class && it.class != *class;
        let segments = self.counted(self.store.catalog.of_kinds(waits));
        self.needed_spans(segments.iter().map(|it| it.start.span))
    }

    pub fn policy_of(&self, span: u64) -> Policy {
        self.store.catalog.policy_of(span).unwrap_or_default()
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
}
