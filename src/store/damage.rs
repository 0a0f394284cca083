//! Damage that reads have met and that waits to be mended, and the protection that it leaves.
//!
//! Commits record which columns have any, so that the next mount mends them too.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use itertools::Itertools;
use parking_lot::Mutex;

use super::catalog::Catalog;
use super::{Kind, Segment, footprint};
use crate::disk::Disks;
use crate::format::{Address, DiskId};
use crate::wakeup::Wakeup;

/// Past this many entries, a shard with more damage is simply rebuilt whole.
const MAX_ENTRIES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Damage {
    /// The file is gone, short or not the right one. Of a parked column: its carrier has lost some.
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
    /// How much new damage has been reported.
    pub reported_count: AtomicU64,
    /// The same, by the disk that it is on.
    reported_on: Mutex<HashMap<DiskId, u64>>,
    /// With each segment's start, and the column.
    entries: Mutex<BTreeMap<(u64, Damage), (Address, usize)>>,
    /// The ids of the segments whose entries have changed since the last commit, by their starts.
    unrecorded: Mutex<BTreeMap<Address, u64>>,
    wakeup: Wakeup,
}

impl DamageLog {
    pub fn new(disks: Arc<Disks>, wakeup: Wakeup) -> Self {
        let (mended_count, reported_count, reported_on, entries, unrecorded) = Default::default();
        Self { disks, mended_count, reported_count, reported_on, entries, unrecorded, wakeup }
    }

    /// For what a disk has answered. Nothing depends on the old home of a parked column.
    pub fn report(&self, segment: &Segment, damage: Damage) {
        let column = damage.column(segment);
        if segment.parked_at(column).is_none() && self.add(segment, damage) {
            self.count_against(segment.disks[column]);
        }
    }

    /// For a parked column that its carrier does not give back whole, or one that an earlier mount
    /// has found damaged.
    pub fn report_column(&self, segment: &Segment, column: usize) {
        self.add(segment, Damage::Shard { column });
    }

    /// Returns whether it is news.
    fn add(&self, segment: &Segment, damage: Damage) -> bool {
        // An object is replaced whole.
        let is_in_a_bucket = self.disks.is_bucket(segment.disks[damage.column(segment)]);
        let (mut entries, id) = (self.entries.lock(), segment.id);
        let whole = Damage::Shard { column: damage.column(segment) };
        let damage = if entries.len() < MAX_ENTRIES && !is_in_a_bucket { damage } else { whole };
        let is_news = !segment.is_outdated()
            && !entries.contains_key(&(id, whole))
            && entries.insert((id, damage), (segment.start, damage.column(segment))).is_none();
        drop(entries);
        if is_news {
            self.note_change(segment);
            self.reported_count.fetch_add(1, SeqCst);
            // Sectors that are beyond repair are news to each reader, and an upload may be one.
            if !is_in_a_bucket && damage == whole {
                self.disks.uplink.preempt();
            }
            self.wakeup.ring();
        }
        is_news
    }

    fn note_change(&self, segment: &Segment) {
        if !segment.is_checkpoint() {
            self.unrecorded.lock().insert(segment.start, segment.id);
        }
    }

    /// Hands `record` up to `limit` segments whose damage has changed, each with a bit for every
    /// damaged column, and forgets them unless it fails. Returns whether none is left.
    pub fn drain_changes(
        &self,
        limit: usize,
        mut record: impl FnMut(Address, u64) -> io::Result<()>,
    ) -> io::Result<bool> {
        let mut unrecorded = self.unrecorded.lock();
        let some = unrecorded.iter().take(limit).map(|(start, id)| (*start, *id)).collect_vec();
        for &(start, id) in &some {
            let columns = self.entries_of(id).into_iter().map(|(_, column)| 1 << column);
            record(start, columns.fold(0, |all, bit| all | bit))?;
        }
        some.iter().for_each(|(start, _)| _ = unrecorded.remove(start));
        Ok(unrecorded.is_empty())
    }

    /// Goes over to a description with other layers, which numbers the sectors anew. Refuses, and
    /// returns false, while damage is known under the old one.
    pub fn adopt_layers(&self, changed: &Segment) -> bool {
        let entries = self.entries.lock();
        let next = entries.range((changed.id, Damage::Shard { column: 0 })..).next();
        let is_sound = next.is_none_or(|((id, _), _)| *id != changed.id);
        if is_sound {
            *changed.lease.changed_code.lock() = Some(changed.code.clone());
        }
        is_sound
    }

    fn count_against(&self, id: DiskId) {
        let count = *self.reported_on.lock().entry(id).and_modify(|it| *it += 1).or_insert(1);
        // A dying disk must not flood the log.
        if let Some(disk) = self.disks.get(id).filter(|_| count.is_power_of_two()) {
            log::warn!("found damage on {disk}, which makes {count} since the mount");
        }
    }

    /// How many damaged places have been found on a disk since the mount.
    pub fn found_on(&self, disk: DiskId) -> u64 {
        self.reported_on.lock().get(&disk).copied().unwrap_or(0)
    }

    /// Those of the catalog's segments that have damage, or whose carriers have.
    pub fn damaged(&self, catalog: &Catalog) -> Vec<Arc<Segment>> {
        let starts: Vec<Address> = self.entries.lock().values().map(|it| it.0).dedup().collect();
        let or_owner = |it: Arc<Segment>| catalog.owner_of(&it).map_or(it, |(owner, _)| owner);
        starts.into_iter().filter_map(|start| catalog.find(start)).map(or_owner).collect()
    }

    /// The least margin of each kind of the catalog's segments.
    pub fn margins(&self, catalog: &Catalog) -> HashMap<Kind, isize> {
        let mut present: Vec<_> = catalog.shares().into_keys().collect();
        present.retain(|disk| self.disks.is_present(*disk));
        let mut margins = catalog.margins(&present);
        for segment in self.damaged(catalog) {
            let least = margins.entry(Kind::of(&segment)).or_insert(isize::MAX);
            *least = self.margin_with(&segment, &|it| present.contains(&it)).min(*least);
        }
        margins
    }

    /// What is known to be wrong with one segment.
    pub fn of(&self, segment: u64) -> Vec<Damage> {
        self.entries_of(segment).into_iter().map(|(damage, _)| damage).collect()
    }

    fn entries_of(&self, segment: u64) -> Vec<(Damage, usize)> {
        let entries = self.entries.lock();
        let from_here = entries.range((segment, Damage::Shard { column: 0 })..);
        let own = from_here.take_while(|((id, _), _)| *id == segment);
        own.map(|((_, damage), (_, column))| (*damage, *column)).collect()
    }

    /// The part of that which is on disks that take writes.
    pub fn mendable(&self, segment: &Segment) -> Vec<Damage> {
        let disk = |damage: &Damage| {
            let column = Some(damage.column(segment)).filter(|it| segment.parked_at(*it).is_none());
            self.disks.get(segment.disks[column?])
        };
        let is_well = |damage: &Damage| {
            disk(damage).is_some_and(|disk| disk.fault().is_none() && disk.takes_writes())
        };
        self.of(segment.id).into_iter().filter(is_well).collect()
    }

    pub fn is_damaged(&self, segment: &Segment, column: usize) -> bool {
        self.of(segment.id).iter().any(|it| it.column(segment) == column)
    }

    /// How many more disks a segment can lose. A column with damage counts as lost.
    pub fn margin(&self, segment: &Segment) -> isize {
        self.margin_with(segment, &|disk| self.disks.is_present(disk))
    }

    fn margin_with(&self, segment: &Segment, is_present: &dyn Fn(DiskId) -> bool) -> isize {
        let absent = segment.shards().filter(|(_, disk)| !is_present(*disk)).map(|it| it.0);
        let damaged = self.of(segment.id).into_iter().map(|it| it.column(segment));
        let lacking = absent.chain(damaged).unique().collect_vec();
        let carried = segment.parked.iter().filter(|it| !lacking.contains(&it.column));
        let carriers = carried.map(|it| self.margin_with(&it.carrier, is_present)).collect_vec();
        footprint::margin(segment.spec(), lacking.len(), &carriers)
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
                self.remove(segment, damage);
            }
        }
    }

    pub fn forget_segment(&self, segment: &Segment) {
        self.of(segment.id).into_iter().for_each(|damage| self.remove(segment, damage));
    }

    fn remove(&self, segment: &Segment, damage: Damage) {
        self.entries.lock().remove(&(segment.id, damage));
        self.note_change(segment);
    }
}
