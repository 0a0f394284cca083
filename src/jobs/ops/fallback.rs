//! Decides what becomes of columns that no disk is free for. They are parked, unless rewriting their
//! span under a narrower code writes less, or was ordered.

use std::collections::HashMap;
use std::io;

use itertools::Itertools;

use super::{columns_to_park, parking_bytes};
use crate::format::{DiskId, JobRow, Role};
use crate::fs::{Census, ClassCensus, Maintenance, SpanUsage};
use crate::jobs::JobName;
use crate::store::{Class, Segment, Store, routes_at_hand};

/// For the spans of one plan.
pub struct Fallback<'a> {
    store: &'a Store,
    census: &'a Census,
    active: Vec<DiskId>,
    classes: HashMap<Class, ClassState<'a>>,
    /// Leaving disks whose columns are not to be parked.
    rewritten: Vec<DiskId>,
}

struct ClassState<'a> {
    census: ClassCensus<'a>,
    /// Whether it stays under 85% full on the disks at hand.
    fits_narrower: bool,
    /// Whether all its active disks are there, and have room.
    can_go_on: bool,
}

impl<'a> Fallback<'a> {
    pub fn new(store: &'a Store, fs: &Maintenance, census: &'a Census) -> io::Result<Self> {
        let mut rewritten = Vec::new();
        for member in census.roster.members.iter().filter(|it| it.is_leaving()) {
            let is_ordered = fs.cursors.get(&JobRow::rewrite_without(member.id))? > 0;
            rewritten.extend(is_ordered.then_some(member.id));
        }
        let state = |class: Class| {
            let census = census.of_class(&class);
            let can_go_on = census.has_all_disks() && census.has_room_to_rewrite(&census.spec());
            (class, ClassState { fits_narrower: census.fits_narrower(), can_go_on, census })
        };
        let stored = store.catalog.kinds().into_keys().map(|kind| kind.class);
        Ok(Self {
            store,
            census,
            active: census.roster.ids_with(Role::Active),
            classes: census.classes.all().chain(stored).unique().map(state).collect(),
            rewritten,
        })
    }

    /// Whether a job has to park or rewrite a segment, and may now.
    pub fn is_due(&self, segment: &Segment, job: JobName) -> bool {
        let Some(class) = self.classes.get(&segment.class) else { return false };
        let routes = self.census.classes.routes_from(&segment.policy, &segment.class);
        let can_be_protected = routes_at_hand(&routes, &self.census.candidates).next().is_some()
            || class.census.candidates.len() > routes[0].spec.tolerance();
        // The pool has chosen to go on with fewer disks, however full it has become since.
        let is_chosen = segment.disks.len() > class.census.active.len() && class.can_go_on;
        ((class.fits_narrower && can_be_protected) || job == JobName::Drain || is_chosen)
            && !columns_to_park(self.store, segment, &self.active).is_empty()
            && !class.expects_a_target(segment)
    }

    /// Whether parking the columns of these segments is better than rewriting their span.
    pub fn prefers_parking<'s>(
        &self,
        span: &SpanUsage,
        segments: impl Iterator<Item = &'s Segment>,
    ) -> bool {
        let mut segments = segments.peekable();
        let (store, Some(&first)) = (self.store, segments.peek()) else { return false };
        let disks_of = |segment: &Segment| segment.class.among(&self.census.candidates).len();
        let bytes = |segment: &Segment| {
            let is_allowed = segment.shards().all(|(_, disk)| !self.rewritten.contains(&disk));
            let columns = columns_to_park(store, segment, &self.active).len();
            parking_bytes(store, segment, columns, disks_of(segment)).filter(|_| is_allowed)
        };
        let Some(parked @ 1..) = segments.map(bytes).sum() else { return false };
        let narrower =
            self.census.classes.spec_in(&first.policy, &first.class).narrowed(disks_of(first));
        let rewritten = store.allocator.stored_bytes(&narrower, span.used).unwrap_or(u64::MAX);
        // With no room to park in, a rewrite that leaves dead bytes behind may still fit.
        let stored =
            || store.catalog.of_span(span.id).iter().map(|it| it.stored_bytes()).sum::<u64>();
        let can_spill = || store.space.room_beside(&first.class, &first.policy) > span.used;
        parked <= rewritten
            && (store.space.can_grow_by(&first.class, parked)
                || (rewritten >= stored() && !can_spill()))
    }
}

impl ClassState<'_> {
    /// Whether a disk that the segment does not use is out, and may yet take one of its columns.
    fn expects_a_target(&self, segment: &Segment) -> bool {
        let is_out = |id: &DiskId| self.census.candidates.iter().all(|disk| disk.id != *id);
        self.census.active.iter().any(|id| !segment.disks.contains(id) && is_out(id))
    }
}
