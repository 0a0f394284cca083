//! Rebuilds sectors and columns: where they are, or on another disk.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use itertools::Itertools;

use super::SegmentEditor;
use crate::format::{Address, DiskId, Role};
use crate::fs::Maintenance;
use crate::jobs::scheduler::Throttle;
use crate::store::{
    Candidate, Damage, Gaps, Purpose, Segment, Store, is_whole_at_home, rebuild_columns,
    rebuild_sectors,
};

pub struct Rebuilder {
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
    pub editor: Arc<SegmentEditor>,
}

/// The disks that could take one of a segment's columns, emptiest first.
pub fn targets_for(segment: &Segment, candidates: &[Candidate]) -> Vec<DiskId> {
    let is_fit = |disk: &&Candidate| {
        disk.class == segment.class
            && !segment.disks.contains(&disk.id)
            && disk.room_bytes(Purpose::Job) >= segment.shard_bytes()
    };
    let fit = candidates.iter().filter(is_fit);
    fit.sorted_by_key(|disk| Reverse(disk.fs_info.free_bytes)).map(|disk| disk.id).collect()
}

impl Rebuilder {
    /// Restores what the damage log has on a segment.
    pub fn mend(&self, start: Address, throttle: &Throttle) -> io::Result<()> {
        let (mut tried, mut gaps, mut outcome) = (BTreeSet::new(), Gaps::default(), Ok(()));
        // It is looked up each time, since a reader may meet damage in a stripe that is newer.
        while let Some(segment) = self.store.catalog.find(start) {
            let mut damage = self.store.damage.mendable(&segment);
            damage.retain(|damage| !tried.contains(damage));
            let mended = match damage.first() {
                // Each try at a stripe that is beyond the code finds the rest of its damage again.
                None if outcome.is_ok() && !gaps.lost.is_empty() && gaps.unavailable.is_empty() => {
                    tried.iter().for_each(|it| self.store.damage.mended(&segment, *it));
                    break;
                }
                None => break,
                Some(Damage::Shard { .. }) => {
                    damage.retain(|damage| matches!(damage, Damage::Shard { .. }));
                    let segment = self.editor.at_rest(start)?.unwrap_or(segment);
                    let columns = damage.iter().map(|damage| damage.column(&segment));
                    let columns: Vec<_> = columns.map(|it| (it, segment.disks[it])).collect();
                    tried.extend(damage);
                    self.rebuild(&segment, &columns, throttle)
                }
                Some(&damage @ Damage::Sectors { stripe, first, end }) => {
                    tried.insert(damage);
                    let mended = rebuild_sectors(&self.store.stripes, &segment, stripe, first..end);
                    mended.and_then(|gaps| self.note_mending(&segment, &[damage], gaps))
                }
            };
            // What waits for a disk must not keep the rest from being mended.
            match mended {
                Ok(more) => gaps.extend(more),
                Err(error) => outcome = Err(error),
            }
            throttle.done(0)?;
        }
        outcome.and_then(|()| gaps.require_available())
    }

    /// Records what is lost. Damage stays in the log as long as a disk's return could mend more.
    fn note_mending(&self, segment: &Segment, damage: &[Damage], gaps: Gaps) -> io::Result<Gaps> {
        self.editor.note_losses(segment, &gaps)?;
        for damage in damage.iter().filter(|_| gaps.unavailable.is_empty()) {
            self.store.damage.mended(segment, *damage);
            self.store.damage.mended_count.fetch_add(gaps.is_empty().into(), Relaxed);
        }
        Ok(gaps)
    }

    fn rebuild(
        &self,
        segment: &Arc<Segment>,
        columns: &[(usize, DiskId)],
        throttle: &Throttle,
    ) -> io::Result<Gaps> {
        let gaps =
            rebuild_columns(&self.store.stripes, segment, columns, &|bytes| throttle.done(bytes))?;
        let mut in_place = Vec::new();
        for &(column, disk) in columns.iter().filter(|it| segment.shards().contains(it)) {
            in_place.push(Damage::Shard { column });
            if gaps.is_empty() {
                log::info!("rebuilt a shard on {}", self.fs.durable.roster().name_of(disk));
            }
        }
        self.note_mending(segment, &in_place, gaps)
    }

    /// Gives a segment's columns that are on leaving disks, or were parked from such, to others.
    pub fn evacuate(&self, start: Address, throttle: &Throttle) -> io::Result<()> {
        let Some(segment) = self.editor.at_rest(start)? else { return Ok(()) };
        let staying = self.fs.durable.roster().ids_with(Role::Active);
        let leaving = segment.disks.iter().positions(|id| !staying.contains(id));
        // With too few targets, those that cannot be read any more come first, and parked ones last.
        let leaving = leaving.sorted_by_key(|&it| {
            (segment.parked_at(it).is_some(), self.store.disks.is_present(segment.disks[it]))
        });
        let targets = targets_for(&segment, &self.store.space.candidates_in(&segment.class));
        self.move_columns(&segment, &leaving.zip(targets).collect_vec(), throttle)
    }

    /// Does without a column's carrier, since its old disk is back. What that lacks is rebuilt first.
    pub fn unpark(&self, start: Address, column: usize, throttle: &Throttle) -> io::Result<()> {
        let Some(segment) =
            self.store.catalog.find(start).filter(|it| it.parked_at(column).is_some())
        else {
            return Ok(());
        };
        let home = segment.disks[column];
        if is_whole_at_home(&self.store.disks, &segment, column, &|bytes| throttle.done(bytes))? {
            return self.editor.commit(&[(segment.clone(), segment.with_disk(column, home))]);
        }
        self.move_columns(&segment, &[(column, home)], throttle)
    }

    pub fn move_column(
        &self,
        start: Address,
        column: usize,
        to: DiskId,
        throttle: &Throttle,
    ) -> io::Result<()> {
        match self.editor.at_rest(start)? {
            Some(segment) if !segment.disks.contains(&to) => {
                self.move_columns(&segment, &[(column, to)], throttle)
            }
            _ => Ok(()),
        }
    }

    fn move_columns(
        &self,
        segment: &Arc<Segment>,
        columns: &[(usize, DiskId)],
        throttle: &Throttle,
    ) -> io::Result<()> {
        let disks = &self.store.disks;
        if !segment.is_readable_on(&disks.readable())
            && segment.is_readable_from(&|disk| disks.may_return(disk))
        {
            return Err(Gaps::awaits_disks());
        }
        let rebuilt = self.rebuild(segment, columns, throttle);
        let rebuilt = rebuilt.and_then(|gaps| self.editor.require_complete(segment, &gaps));
        rebuilt.inspect_err(|_| self.editor.leave_to_sweep(columns.iter().map(|it| it.1)))?;
        let moved =
            columns.iter().fold(segment.clone(), |it, (column, to)| it.with_disk(*column, *to));
        self.editor.commit(&[(segment.clone(), moved)])
    }
}
