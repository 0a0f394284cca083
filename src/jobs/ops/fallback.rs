//! Decides what becomes of columns that no disk is free for. They are parked, unless rewriting their
//! span under a narrower code writes less, or was ordered.

use std::io;

use super::{columns_to_park, parking_bytes};
use crate::format::{DiskId, JobRow, Role};
use crate::fs::{Census, Maintenance, SpanUsage};
use crate::jobs::JobName;
use crate::store::{Segment, Store};

/// For the spans of one plan.
pub struct Fallback<'a> {
    store: &'a Store,
    census: &'a Census,
    active: Vec<DiskId>,
    /// Whether the pool stays under 85% full on the disks at hand.
    fits_narrower: bool,
    /// Whether all active disks are there, and have room.
    can_go_on: bool,
    /// Leaving disks whose columns are not to be parked.
    rewritten: Vec<DiskId>,
}

impl<'a> Fallback<'a> {
    pub fn new(store: &'a Store, fs: &Maintenance, census: &'a Census) -> io::Result<Self> {
        let mut rewritten = Vec::new();
        for member in census.roster.members.iter().filter(|it| it.is_leaving()) {
            let is_ordered = fs.cursors.get(&JobRow::rewrite_without(member.id))? > 0;
            rewritten.extend(is_ordered.then_some(member.id));
        }
        Ok(Self {
            store,
            census,
            active: census.roster.ids_with(Role::Active),
            fits_narrower: census.fits_narrower(),
            can_go_on: census.has_all_disks() && census.has_room_to_rewrite(),
            rewritten,
        })
    }

    /// Whether a job has to park or rewrite a segment, and may now.
    pub fn is_due(&self, segment: &Segment, job: JobName) -> bool {
        // The pool has chosen to go on with fewer disks, however full it has become since.
        let is_chosen = segment.disks.len() > self.active.len() && self.can_go_on;
        (self.fits_narrower || job == JobName::Drain || is_chosen)
            && !columns_to_park(self.store, segment, &self.active).is_empty()
            && !self.expects_a_target(segment)
    }

    /// Whether a disk that the segment does not use is out, and may yet take one of its columns.
    fn expects_a_target(&self, segment: &Segment) -> bool {
        let is_out = |id: &DiskId| self.census.candidates.iter().all(|disk| disk.id != *id);
        self.active.iter().any(|id| !segment.disks.contains(id) && is_out(id))
    }

    /// Whether parking the columns of these segments is better than rewriting their span.
    pub fn prefers_parking<'s>(
        &self,
        span: &SpanUsage,
        segments: impl Iterator<Item = &'s Segment>,
    ) -> bool {
        let (store, disks) = (self.store, self.census.candidates.len());
        let bytes = |segment: &Segment| {
            let is_allowed = segment.shards().all(|(_, disk)| !self.rewritten.contains(&disk));
            let columns = columns_to_park(store, segment, &self.active).len();
            parking_bytes(store, segment, columns, disks).filter(|_| is_allowed)
        };
        let Some(parked @ 1..) = segments.map(bytes).sum() else { return false };
        let narrower = self.census.spec.narrowed(disks);
        let rewritten = store.allocator.stored_bytes(&narrower, span.used).unwrap_or(u64::MAX);
        // With no room to park in, a rewrite that leaves dead bytes behind may still fit.
        let stored =
            || store.catalog.of_span(span.id).iter().map(|it| it.stored_bytes()).sum::<u64>();
        parked <= rewritten && (store.space.can_grow_by(parked) || rewritten >= stored())
    }
}
