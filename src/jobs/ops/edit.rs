//! Changes where a segment's columns lie or which layers it has, and deletes what that leaves over.
//!
//! The new files are durable before the description names them, and the old ones go only once the
//! description that does without them is.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use crate::format::{Address, DiskId};
use crate::fs::Maintenance;
use crate::jobs::JobControl;
use crate::store::{Damage, Gaps, Segment, ShardFile, Store};

/// A segment's description, and the one that takes its place.
pub type Edit = (Arc<Segment>, Arc<Segment>);

pub struct SegmentEditor {
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
    pub control: Arc<JobControl>,
}

impl SegmentEditor {
    /// A segment as it is now that no writer adds to it any more.
    pub fn at_rest(&self, start: Address) -> io::Result<Option<Arc<Segment>>> {
        if self.store.catalog.find(start).is_some_and(|segment| segment.is_growing()) {
            self.fs.syncer.close_span(start.span)?;
        }
        // Its last description is in the catalog before it stops growing, so it is looked up again.
        Ok(self.store.catalog.find(start))
    }

    /// Records what a segment has lost. A carrier holds no file's bytes: its column is parked anew.
    pub fn note_losses(&self, segment: &Segment, gaps: &Gaps) -> io::Result<()> {
        match self.store.catalog.owner_of(segment) {
            Some(_) if gaps.lost.is_empty() => {}
            Some((owner, column)) => self.store.damage.report_column(&owner, column),
            None => self.fs.losses.add(segment.start.span, &gaps.lost)?,
        }
        Ok(())
    }

    /// Fails unless a copy has been made whole, since the old column may be all that is left of a
    /// stripe.
    pub fn require_complete(&self, segment: &Segment, gaps: &Gaps) -> io::Result<()> {
        self.note_losses(segment, gaps)?;
        gaps.require_available()?;
        let why = "a segment with lost data stays where it is";
        if gaps.is_empty() { Ok(()) } else { Err(io::Error::other(why)) }
    }

    /// Has the next sweep look for what an attempt has left on some disks.
    pub fn leave_to_sweep(&self, disks: impl IntoIterator<Item = DiskId>) {
        self.control.unswept.lock().extend(disks);
    }

    pub fn commit(&self, edits: &[Edit]) -> io::Result<()> {
        let Store { catalog, damage, reader, .. } = &*self.store;
        for (old, new) in edits {
            catalog.install(new.clone());
            for column in (0..old.disks.len()).filter(|&it| place(old, it) != place(new, it)) {
                damage.mended(old, Damage::Shard { column });
            }
        }
        let all = edits.iter().flat_map(|(old, _)| old.carriers().chain([old]));
        let committed = self.fs.syncer.commit();
        committed.inspect_err(|_| self.leave_to_sweep(all.flat_map(|it| it.disks.clone())))?;

        let mut files: HashMap<DiskId, Vec<ShardFile>> = HashMap::new();
        for (old, new) in edits {
            // Its stripes would keep the old carriers from being deleted.
            reader.cache.forget(|(id, _)| id == old.id);
            let dropped = old.carriers().filter(|it| new.carriers().all(|kept| kept.id != it.id));
            dropped.for_each(|carrier| self.store.discard(carrier));
            for (column, &disk) in old.disks.iter().enumerate() {
                let is_kept = |file: &ShardFile| {
                    new.disks[column] == disk
                        && ShardFile::with_mark(new, column).any(|it| it == *file)
                };
                let left_over = ShardFile::with_mark(old, column).filter(|file| !is_kept(file));
                files.entry(disk).or_default().extend(left_over);
            }
        }
        files.retain(|_, files| !files.is_empty());
        self.leave_to_sweep(ShardFile::remove_all(&self.store.disks, files));
        Ok(())
    }
}

/// A column's disk, and its carrier if it has one.
fn place(segment: &Segment, column: usize) -> (DiskId, Option<u64>) {
    (segment.disks[column], segment.parked_at(column).map(|it| it.carrier.id))
}
