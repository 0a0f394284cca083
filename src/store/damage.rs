//! Damage that reads have met and that waits to be mended, and the protection that it leaves.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use itertools::Itertools;
use parking_lot::Mutex;

use super::Segment;
use crate::disk::Disks;

/// Past this many entries, a shard with more damage is simply rebuilt whole.
const MAX_ENTRIES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Damage {
    /// The file is gone, short or not the right one.
    Shard { column: usize },
    /// A run of one column's sectors.
    Sectors { stripe: u64, first: usize, end: usize },
}

impl Damage {
    pub fn column(self, segment: &Segment) -> usize {
        match self {
            Self::Shard { column } => column,
            Self::Sectors { first, .. } => segment.layout.column_of(first),
        }
    }
}

pub struct DamageLog {
    disks: Arc<Disks>,
    /// Shards, runs of sectors and labels that were restored in place since the mount.
    pub mended_count: AtomicU64,
    entries: Mutex<BTreeMap<(u64, Damage), Arc<Segment>>>,
}

impl DamageLog {
    pub fn new(disks: Arc<Disks>) -> Self {
        Self { disks, mended_count: 0.into(), entries: Mutex::default() }
    }

    pub fn report(&self, segment: &Arc<Segment>, damage: Damage) {
        let (mut entries, id) = (self.entries.lock(), segment.id);
        let whole = Damage::Shard { column: damage.column(segment) };
        if !entries.contains_key(&(id, whole)) {
            let damage = if entries.len() < MAX_ENTRIES { damage } else { whole };
            entries.insert((id, damage), segment.clone());
        }
    }

    /// What is known to be wrong with one segment.
    pub fn of(&self, segment: u64) -> Vec<Damage> {
        let entries = self.entries.lock();
        let from_here = entries.range((segment, Damage::Shard { column: 0 })..);
        from_here
            .take_while(|((id, _), _)| *id == segment)
            .map(|((_, damage), _)| *damage)
            .collect()
    }

    /// The part of that which is on disks that take writes.
    pub fn mendable(&self, segment: &Segment) -> Vec<Damage> {
        let disk = |damage: &Damage| self.disks.get(segment.disks[damage.column(segment)]);
        let is_well = |damage: &Damage| disk(damage).is_some_and(|disk| disk.fault().is_none());
        self.of(segment.id).into_iter().filter(is_well).collect()
    }

    /// How many more columns a segment can lose. One with damage counts as lost.
    pub fn margin(&self, segment: &Segment) -> isize {
        let absent = segment.disks.iter().positions(|disk| !self.disks.is_present(*disk));
        let damaged = self.of(segment.id).into_iter().map(|it| it.column(segment));
        segment.spec().tolerance() as isize - absent.chain(damaged).unique().count() as isize
    }

    /// Whether all of its disks are present, and no damage is known on them.
    pub fn has_all_columns(&self, segment: &Segment) -> bool {
        self.margin(segment) == segment.spec().tolerance() as isize
    }

    /// Mending a whole shard mends its sectors too.
    pub fn mended(&self, segment: &Segment, mended: Damage) {
        let is_whole = matches!(mended, Damage::Shard { .. });
        for damage in self.of(segment.id) {
            if damage == mended || (is_whole && damage.column(segment) == mended.column(segment)) {
                self.entries.lock().remove(&(segment.id, damage));
            }
        }
    }

    pub fn forget_segment(&self, segment: u64) {
        for damage in self.of(segment) {
            self.entries.lock().remove(&(segment, damage));
        }
    }
}
