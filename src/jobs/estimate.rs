//! What a job would read, write and free, for `--dry-run`. It changes nothing.

use std::collections::HashSet;
use std::sync::Arc;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::ops::{columns_to_park, parking_bytes};
use super::rebalance;
use crate::format::{DiskId, Layout};
use crate::fs::{Census, SpanUsage, target_of};
use crate::store::{Class, Classes, Kind, Segment, Store, carrier_bytes, changed_layout};

/// Bytes on the disks, parity included.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Estimate {
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// How much less the pool takes afterwards, or else how much more.
    pub freed_bytes: u64,
    pub added_bytes: u64,
    /// Afterwards.
    pub can_lose: usize,
    #[serde(default)]
    pub code: String,
    #[serde(default)]
    pub can_lose_now: usize,
    /// How many segments it changes, and how many of those it rewrites whole.
    #[serde(default)]
    pub segments: u64,
    #[serde(default)]
    pub rewritten_segments: u64,
    /// Where some folders' data would be less protected.
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// A pool that gets these codes and these active disks, of which all but a new one are `staying`.
pub struct Reshaping<'a> {
    pub store: &'a Store,
    pub classes: &'a Classes,
    pub staying: &'a [DiskId],
    pub may_park: bool,
}

impl Estimate {
    pub fn of_rebalance(store: &Store, census: &Census) -> Self {
        let (mut estimate, mut changed) = (Self::default(), HashSet::new());
        for (segment, column, _) in rebalance::moves(census, &census.all_segments()) {
            estimate = estimate.plus(Self::of_rebuild(store, segment, column));
            changed.insert(segment.id);
        }
        Self { segments: changed.len() as u64, code: census.spec.to_string(), ..estimate }
    }

    /// A column that can be read is copied. Some codes need less than this for one that cannot.
    fn of_rebuild(store: &Store, segment: &Segment, column: usize) -> Self {
        let (bytes, parked) = (segment.shard_bytes(), segment.parked_at(column));
        let is_copied = parked.is_some() || store.disks.is_present(segment.disks[column]);
        Self {
            read_bytes: if is_copied { bytes } else { segment.length },
            written_bytes: bytes,
            freed_bytes: parked.map_or(0, |it| it.carrier.stored_bytes().saturating_sub(bytes)),
            ..Self::default()
        }
    }

    fn plus(self, other: Self) -> Self {
        let (freed, added) =
            (self.freed_bytes + other.freed_bytes, self.added_bytes + other.added_bytes);
        Self {
            read_bytes: self.read_bytes + other.read_bytes,
            written_bytes: self.written_bytes + other.written_bytes,
            freed_bytes: freed.saturating_sub(added),
            added_bytes: added.saturating_sub(freed),
            segments: self.segments + other.segments,
            rewritten_segments: self.rewritten_segments + other.rewritten_segments,
            ..self
        }
    }
}

impl Reshaping<'_> {
    pub fn estimate(&self, census: &Census) -> Estimate {
        let unconverted = census.unconverted_under(self.classes);
        let unconverted: HashSet<u64> = unconverted.iter().map(|segment| segment.id).collect();
        let spans = census.needed_spans(census.all_segments().iter().map(|it| it.start.span));
        let tolerance = |policy| {
            let own = self.classes.own_route(policy);
            own.spec.narrowed(self.disks(&own.class)).tolerance()
        };
        let can_lose = census
            .used_by_policy
            .keys()
            .filter(|it| !self.classes.is_lone_bucket(&it.class))
            .map(tolerance)
            .min()
            .unwrap_or(0);
        let spans = spans.iter().map(|span| self.of_span(span, &unconverted));
        spans.fold(
            Estimate { can_lose, code: self.classes.spec.to_string(), ..Estimate::default() },
            Estimate::plus,
        )
    }

    fn disks(&self, class: &Class) -> usize {
        self.classes.active_in(class).len()
    }

    fn of_span(&self, span: &SpanUsage, unconverted: &HashSet<u64>) -> Estimate {
        let segments = self.store.catalog.of_span(span.id);
        let rewrite = self.of_rewrite(span, &segments);
        let (mut total, mut parked_bytes) = (Estimate::default(), 0);
        for segment in &segments {
            let layers = match unconverted.contains(&segment.id) {
                true => self.layout_in_place(segment).map(|it| self.of_layers(segment, it)),
                false => Some(Estimate::default()),
            };
            let (moves, parking) = self.of_moves(segment);
            let Some((layers, parking)) = layers.zip(parking) else { return rewrite };
            parked_bytes += parking.written_bytes;
            let own = layers.plus(moves).plus(parking);
            let is_changed = own.written_bytes + own.freed_bytes > 0;
            total = total.plus(Estimate { segments: is_changed.into(), ..own });
        }
        if parked_bytes > rewrite.written_bytes { rewrite } else { total }
    }

    fn of_rewrite(&self, span: &SpanUsage, segments: &[Arc<Segment>]) -> Estimate {
        let policy = segments.first().map(|it| it.policy.clone()).unwrap_or_default();
        let own = self.classes.own_route(&policy);
        let spec = own.spec.narrowed(self.disks(&own.class));
        let written_bytes = self.store.allocator.stored_bytes(&spec, span.used).unwrap_or(0);
        Estimate {
            read_bytes: span.used,
            written_bytes,
            freed_bytes: segments.iter().map(|it| it.stored_bytes()).sum(),
            added_bytes: written_bytes,
            segments: segments.len() as u64,
            rewritten_segments: segments.len() as u64,
            ..Estimate::default()
        }
    }

    fn layout_in_place(&self, segment: &Segment) -> Option<Layout> {
        let target = target_of(&Kind::of(segment), self.classes);
        changed_layout(&self.store.allocator, segment, &target)
    }

    fn of_layers(&self, segment: &Segment, layout: Layout) -> Estimate {
        let changed = segment.with_layout(layout);
        let mut estimate = Estimate { freed_bytes: segment.lower_bytes(), ..Estimate::default() };
        if changed.lower_bytes() > 0 {
            let carrier =
                carrier_bytes(&self.store.allocator, &changed, self.disks(&segment.class))
                    .unwrap_or(0);
            estimate.read_bytes = segment.length;
            estimate.written_bytes = changed.lower_bytes() + carrier * segment.parked.len() as u64;
            estimate.added_bytes = estimate.written_bytes;
            estimate.freed_bytes += segment.carriers().map(|it| it.stored_bytes()).sum::<u64>();
        }
        estimate
    }

    /// For the columns that find a free disk, and for parking the rest if that can be done.
    fn of_moves(&self, segment: &Segment) -> (Estimate, Option<Estimate>) {
        let (mut total, moved, _) = self.of_evacuation(segment);
        let mut homeless = columns_to_park(self.store, segment, self.staying);
        homeless.retain(|column| !moved.contains(column));
        for parked in segment.parked.iter().filter(|it| !moved.contains(&it.column)) {
            if let (estimate, _, true) = self.of_evacuation(&parked.carrier) {
                total = total.plus(estimate);
                homeless.retain(|column| *column != parked.column);
            }
        }
        (total, self.of_parking(segment, &homeless))
    }

    /// Also returns the columns that find a free disk, and whether all do that need one.
    fn of_evacuation(&self, segment: &Segment) -> (Estimate, Vec<usize>, bool) {
        let leaving = segment.disks.iter().positions(|disk| !self.staying.contains(disk));
        let mut leaving =
            leaving.sorted_by_key(|&it| segment.parked_at(it).is_some()).collect_vec();
        let lacking = segment.disks.len().saturating_sub(self.disks(&segment.class));
        leaving.truncate(leaving.len().saturating_sub(lacking));
        let rebuilds =
            leaving.iter().map(|&column| Estimate::of_rebuild(self.store, segment, column));
        (rebuilds.fold(Estimate::default(), Estimate::plus), leaving, lacking == 0)
    }

    fn of_parking(&self, segment: &Segment, columns: &[usize]) -> Option<Estimate> {
        if columns.is_empty() {
            return Some(Estimate::default());
        }
        let bytes = parking_bytes(self.store, segment, columns.len(), self.disks(&segment.class));
        let written_bytes = bytes.filter(|_| self.may_park)?;
        let read =
            columns.iter().map(|&it| Estimate::of_rebuild(self.store, segment, it).read_bytes);
        let old = |&column: &usize| {
            segment.parked_at(column).map_or(segment.shard_bytes(), |it| it.carrier.stored_bytes())
        };
        Some(Estimate {
            read_bytes: read.sum::<u64>().min(segment.length.max(segment.shard_bytes())),
            written_bytes,
            freed_bytes: columns.iter().map(old).sum(),
            added_bytes: written_bytes,
            ..Estimate::default()
        })
    }
}
