//! Compares a disk's shards with the catalog: deletes strays, and reports those that it lacks,
//! or that a rebuild has left unfinished.
//!
//! A stray may be an old copy of a column that has moved. It stays for as long as its segment is not
//! whole, and gives back what that has lost.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::ops::{Verifier, survey_bucket};
use super::scheduler::{Job, Task, Throttle};
use super::{JobControl, JobName};
use crate::format::{Address, DiskId};
use crate::fs::{Census, Maintenance};
use crate::store::{Damage, Segment, ShardFile, Store, has_its_head, rebuild_columns};

pub struct Sweep {
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
    pub control: Arc<JobControl>,
    pub verifier: Arc<Verifier>,
    /// By disk, the segments that were not whole when a sweep met a stray shard of theirs.
    pub spared: Mutex<HashMap<DiskId, Vec<Address>>>,
}

impl Job for Sweep {
    fn plan(self: Arc<Self>, census: &Census) -> io::Result<Vec<Task>> {
        let (unswept, spared) = (self.control.unswept.lock().clone(), self.spared.lock().clone());
        let has_healed = |start: &Address| {
            let has_losses = census.has_losses(start.span);
            let segment = self.store.catalog.find(*start);
            segment.is_none_or(|it| !has_losses && self.store.damage.has_all_columns(&it))
        };
        let is_due = |id: &DiskId| {
            unswept.contains(id) || spared.get(id).is_some_and(|it| it.iter().any(has_healed))
        };
        // Looking over a disk that was away is routine, and not a repair yet.
        let task = |id| {
            let this = self.clone();
            Task::new(JobName::Repair, ("sweep", id), 0, move |it| this.run(id, it))
                .routine()
                .essential()
        };
        let due = census.candidates.iter().filter(|it| is_due(&it.id) && !it.disk.is_late());
        Ok(due.map(|disk| task(disk.id)).collect())
    }
}

impl Sweep {
    fn run(&self, id: DiskId, throttle: &Throttle) -> io::Result<()> {
        let Store { disks, catalog, damage, .. } = &*self.store;
        let Some(disk) = disks.get(id) else { return Ok(()) };
        if disk.is_bucket() {
            // Its strays stay until its next checkpoint.
            survey_bucket(&self.store, (id, &disk), &[])?;
            self.control.unswept.lock().remove(&id);
            return Ok(());
        }
        let segments = catalog.all();
        self.fs.syncer.commit()?;
        let mut found = ShardFile::list(&disk)?;
        for segment in segments.iter().chain(&self.fs.durable.checkpoints()) {
            let column = segment.disks.iter().position(|disk| *disk == id);
            let mut is_marked =
                |it: &usize| found.remove(&ShardFile::unfinished_mark(segment, *it));
            if let Some(column) = column.filter(&mut is_marked) {
                damage.report(segment, Damage::Shard { column });
            }
            let mut absent =
                |column| ShardFile::of(segment, column).filter(|it| !found.remove(it)).count();
            if let Some(column) = column.filter(|&it| absent(it) > 0) {
                // A checkpoint may be newer than the listing.
                match has_its_head(disks, segment, column) {
                    Some(true) => {}
                    Some(false) => damage.report(segment, Damage::Shard { column }),
                    None => return Err(io::Error::other(format!("{disk} cannot be read"))),
                }
            }
        }
        let known: HashMap<u64, _> = segments.iter().map(|it| (it.id, it)).collect();
        let mut spared = Vec::new();
        for stray in found {
            self.control.require_running()?;
            if let Some(segment) = known.get(&stray.segment) {
                let has_losses = !self.fs.losses.in_span(segment.start.span)?.is_empty();
                if has_losses && stray.column < segment.disks.len() {
                    self.restore_from(segment, stray.column, id, throttle);
                    self.verifier.verified.lock().remove(&segment.id);
                }
                if has_losses || !damage.has_all_columns(segment) {
                    spared.push(segment.start);
                    continue;
                }
            } else if catalog.is_leased(stray.segment) {
                continue;
            }
            stray.remove(&disk, id)?;
        }
        self.spared.lock().insert(id, spared);
        self.control.unswept.lock().remove(&id);
        Ok(())
    }

    /// Writes a column again where it belongs, with the help of its old copy on a disk.
    fn restore_from(
        &self,
        segment: &Arc<Segment>,
        column: usize,
        disk: DiskId,
        throttle: &Throttle,
    ) {
        let target = [(column, segment.disks[column])];
        let with_the_copy = segment.with_disk(column, disk);
        if let Err(error) =
            rebuild_columns(&self.store.stripes, &with_the_copy, &target, &|_| throttle.done(0))
        {
            log::debug!("an old copy of a shard is of no help now: {error}");
        }
    }
}
