//! Rebuilds sectors and columns: where they are, or on another disk.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use itertools::Itertools;

use crate::format::{Address, DiskId, Role};
use crate::fs::Maintenance;
use crate::jobs::JobControl;
use crate::jobs::scheduler::Throttle;
use crate::store::{
    Candidate, Damage, Gaps, Purpose, Segment, ShardFile, Store, rebuild_columns, rebuild_sectors,
};

pub struct Rebuilder {
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
    pub control: Arc<JobControl>,
}

/// The disks that could take one of a segment's columns, emptiest first.
pub fn targets_for(segment: &Segment, candidates: &[Candidate]) -> Vec<DiskId> {
    let is_fit = |disk: &&Candidate| {
        !segment.disks.contains(&disk.id) && disk.room_bytes(Purpose::Job) >= segment.shard_bytes()
    };
    let fit = candidates.iter().filter(is_fit);
    fit.sorted_by_key(|disk| Reverse(disk.fs_info.free_bytes)).map(|disk| disk.id).collect()
}

impl Rebuilder {
    /// A segment as it is now that no writer adds to it any more.
    fn at_rest(&self, start: Address) -> io::Result<Option<Arc<Segment>>> {
        if self.store.catalog.find(start).is_some_and(|segment| segment.is_growing()) {
            self.fs.syncer.close_span(start.span)?;
        }
        // Its last description is in the catalog before it stops growing, so it is looked up again.
        Ok(self.store.catalog.find(start))
    }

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
                    let segment = self.at_rest(start)?.unwrap_or(segment);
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
        self.fs.losses.add(segment.start.span, &gaps.lost)?;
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
        for &(column, disk) in columns.iter().filter(|it| segment.disks[it.0] == it.1) {
            in_place.push(Damage::Shard { column });
            if gaps.is_empty() {
                log::info!("rebuilt a shard on {}", self.fs.durable.roster().name_of(disk));
            }
        }
        self.note_mending(segment, &in_place, gaps)
    }

    /// Gives a segment's columns that are on leaving disks to others.
    pub fn evacuate(&self, start: Address, throttle: &Throttle) -> io::Result<()> {
        let Some(segment) = self.at_rest(start)? else { return Ok(()) };
        let staying = self.fs.durable.roster().ids_with(Role::Active);
        let leaving = segment.disks.iter().positions(|id| !staying.contains(id));
        // With too few targets, those that cannot be read any more come first.
        let leaving = leaving.sorted_by_key(|&it| self.store.disks.is_present(segment.disks[it]));
        let targets = targets_for(&segment, &self.store.space.candidates());
        self.move_columns(&segment, &leaving.zip(targets).collect_vec(), throttle)
    }

    pub fn move_column(
        &self,
        start: Address,
        column: usize,
        to: DiskId,
        throttle: &Throttle,
    ) -> io::Result<()> {
        match self.at_rest(start)? {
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
        let (old, readable) = (&segment.disks, self.store.disks.readable());
        if !segment.is_readable_from(|column| readable.contains(&old[column]))
            && segment.is_readable_from(|column| self.store.disks.may_return(old[column]))
        {
            return Err(Gaps::awaits_disks());
        }
        // The old column may be all that is left of a stripe, so only a complete one replaces it.
        let rebuilt = self.rebuild(segment, columns, throttle).and_then(|gaps| {
            gaps.require_available()?;
            let why = "a segment with lost data stays where it is";
            if gaps.is_empty() { Ok(()) } else { Err(io::Error::other(why)) }
        });
        rebuilt
            .inspect_err(|_| self.control.unswept.lock().extend(columns.iter().map(|it| it.1)))?;
        let moved =
            columns.iter().fold(segment.clone(), |it, (column, to)| it.with_disk(*column, *to));
        self.store.catalog.install(moved);
        for &(column, _) in columns {
            self.store.damage.mended(segment, Damage::Shard { column });
        }
        self.fs.syncer.commit()?;
        for &(column, _) in columns {
            if let Some(disk) = self.store.disks.get(old[column])
                && (disk.is_out()
                    || disk.is_late()
                    || ShardFile::with_mark(segment, column)
                        .any(|it| it.remove(&disk, old[column]).is_err()))
            {
                self.control.unswept.lock().insert(old[column]);
            }
        }
        Ok(())
    }
}
