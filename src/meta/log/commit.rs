//! Commits: cuts the pending changes into a record, and makes it durable. A checkpoint is a commit
//! that also writes all rows, so that the journal before it can go.
//!
//! A record that finds no room is overtaken by a checkpoint that includes it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rusqlite::Connection;
use uuid::Uuid;

use super::reserve::CommitReserve;
use super::writer::Unwritten;
use super::{Durable, LogWriter, checkpoint_segment};
use crate::disk::{Lane, Replies};
use crate::format::{Checkpoint, Counters, DiskId, Packed, Record, Roster, SegmentRow, View};
use crate::lock::RankedMutex;
use crate::meta::Tables;
use crate::meta::db::{Totals, WorkingCopy};
use crate::store::{Segment, Store};

/// Adds the last changes to a commit, just before it is cut.
pub type Publish<'a> = &'a dyn Fn(&mut Tables) -> io::Result<()>;

/// Some file systems show the space of deleted files only after a moment.
const FREEING_TAKES: Duration = Duration::from_millis(500);

pub struct Log {
    pub pool: Uuid,
    /// Zero in a mount that writes nothing.
    pub epoch: u32,
    pub durable: Arc<Durable>,
    pub(in crate::meta) store: Arc<Store>,
    pub(in crate::meta) copy: Arc<WorkingCopy>,
    pub(in crate::meta) writer: RankedMutex<LogWriter>,
    /// Held by whoever takes a checkpoint.
    pub(in crate::meta) checkpointing: RankedMutex<()>,
}

impl Log {
    /// Returns once every change made before the call is durable, and all that `publish` adds.
    pub fn commit(&self, publish: Publish) -> io::Result<()> {
        self.commit_in(&mut self.writer.lock(), publish, |_| Ok(()))
    }

    /// Commits, and shows `at_cut` the rows exactly as that commit leaves them.
    pub(in crate::meta) fn commit_in<T>(
        &self,
        writer: &mut LogWriter,
        publish: Publish,
        at_cut: impl FnOnce(&Tables) -> io::Result<T>,
    ) -> io::Result<T> {
        if self.epoch == 0 {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        }
        let mut has_room = found_room(writer.write_unwritten())?;
        let seen = {
            let mut tables = self.copy.tables.lock();
            let roster = self.complete(&mut tables, publish)?;
            // An epoch's first record is written even if empty: it voids what the mount missed.
            if has_room && (!tables.pending.is_empty() || writer.head.epoch != self.epoch) {
                let changes = std::mem::take(&mut tables.pending);
                let record =
                    Record::new(writer.seed, self.epoch, writer.head, tables.totals.sum, &changes);
                writer.unwritten = Some((Unwritten::Record(record, Vec::new()), roster));
            }
            at_cut(&tables)
        };
        has_room = has_room && found_room(writer.write_unwritten())?;
        if !has_room {
            self.commit_by_checkpoint(writer, publish)?;
        }
        seen
    }

    /// Makes the rows what a commit may record. Returns their roster.
    fn complete(&self, tables: &mut Tables, publish: Publish) -> io::Result<Roster> {
        tables.atomically(publish)?;
        // After `publish`: bytes that it found durable are in segments that are recorded here.
        tables.atomically(|tables| self.record_loose_ends(tables))
    }

    /// Turns what is kept in memory between commits into rows. Returns the roster.
    fn record_loose_ends(&self, tables: &mut Tables) -> io::Result<Roster> {
        let recorded = tables.expect::<Counters>(View::LIVE, &(0,))?;
        assert!(recorded.next_ino <= tables.counters.next_ino, "no inode number is used twice");
        if recorded != tables.counters {
            tables.put(tables.counters.clone())?;
        }
        let roster = tables.roster()?;
        self.store.catalog.drain_changes(|changed| {
            for (&id, segment) in changed {
                if let Some(segment) = segment {
                    tables.put(SegmentRow { id, segment: Packed(segment.clone()) })?;
                    for tail in tables.tails(segment.start.span, segment.offsets())? {
                        tables.delete(&tail)?;
                    }
                } else if let Some(row) = tables.get::<SegmentRow>(View::LIVE, &(id,))? {
                    tables.delete(&row)?;
                }
            }
            io::Result::Ok(())
        })?;
        Ok(roster)
    }

    /// Brings every disk's root up to the last commit, and saves the working copy.
    pub fn mark(&self) -> io::Result<()> {
        let mut writer = self.writer.lock();
        let is_behind = |(id, _): &(DiskId, _)| !writer.root_holders.contains(id);
        if writer.root.mark != writer.head || self.store.disks.writable().iter().any(is_behind) {
            writer.spread_root(None)?;
            // A copy that fails this is rebuilt, and the mark stands all the same.
            let _ =
                self.copy.tables.lock().atomically(|tables| tables.save(self.pool, writer.head));
        }
        Ok(())
    }

    /// Commits, and replaces the checkpoint and the journal up to that commit. Writers go on.
    pub fn checkpoint(&self, publish: Publish) -> io::Result<()> {
        let _alone = self.checkpointing.lock();
        let mut writer = self.writer.lock();
        let (confirmed, replaced) = (writer.head, writer.root.checkpoint.segment.id);
        let (rows, totals) = self.commit_in(&mut writer, publish, |tables| {
            Ok((tables.freeze(self.pool, confirmed)?, tables.totals))
        })?;
        // A commit that finds the disks full takes a checkpoint itself, which is then the later one.
        let is_overtaken = |writer: &LogWriter| writer.root.checkpoint.segment.id != replaced;
        if is_overtaken(&writer) {
            return Ok(());
        }
        writer.journal.rotate();
        let (position, journal_from) = (writer.head, self.store.allocator.new_id());
        let journal_bytes = self.durable.journal_bytes();
        drop(writer);

        let written = self.write_checkpoint(&rows, totals)?;
        drop(rows);

        let mut writer = self.writer.lock();
        let segment = written.info.clone();
        if is_overtaken(&writer) {
            self.store.discard(&written);
            return Ok(());
        }
        let checkpoint = Checkpoint { position, sum: totals.sum, segment, journal_from };
        writer.adopt(checkpoint, written, journal_bytes);
        writer.spread_root(None)
    }

    /// Commits without a record, on disks that are too full for one. Whatever was deleted is then
    /// no burden, and the journal and the checkpoint before make room for the reserves again.
    pub(in crate::meta) fn commit_by_checkpoint(
        &self,
        writer: &mut LogWriter,
        publish: Publish,
    ) -> io::Result<()> {
        let disks: Vec<_> = self.store.disks.writable().into_iter().map(|it| it.1).collect();
        let spend =
            || Replies::from_all(&disks, Lane::Admin, |io| io.spend_reserves()).wait_for_all();
        spend();
        let after = match &writer.unwritten {
            Some((Unwritten::Record(record, _), _)) => record.head.position,
            Some((Unwritten::Checkpoint(position), _)) => *position,
            None => writer.head,
        };
        let mut tables = self.copy.tables.lock();
        let roster = self.complete(&mut tables, publish)?;
        let (totals, changes) = (tables.totals, tables.pending.len());
        let record = Record::new(writer.seed, self.epoch, after, totals.sum, &tables.pending);
        let (position, rows) = (record.head.position, tables.freeze(self.pool, writer.head)?);
        drop((tables, record));

        let written = match self.write_checkpoint(&rows, totals) {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                // The sweep cannot help, since it has to commit first.
                for (id, disk) in self.store.disks.writable() {
                    let _ = checkpoint_segment::drop_leftovers(&self.store, id, &disk);
                }
                if writer.superseded.is_empty() {
                    writer.drop_old_journals();
                }
                std::thread::sleep(self.store.disks.clock.real_wait(FREEING_TAKES));
                spend();
                self.write_checkpoint(&rows, totals)?
            }
            written => written?,
        };
        // From here on a root may name it, so it is this commit that has to be completed first.
        self.copy.tables.lock().pending.drain(..changes);
        writer.unwritten = Some((Unwritten::Checkpoint(position), roster));
        writer.journal.rotate();
        let (segment, journal_from) = (written.info.clone(), self.store.allocator.new_id());
        let checkpoint = Checkpoint { position, sum: totals.sum, segment, journal_from };
        writer.adopt(checkpoint, written, u64::MAX);
        writer.write_unwritten()?;
        self.reserve().top_up();
        Ok(())
    }

    fn write_checkpoint(&self, rows: &Connection, totals: Totals) -> io::Result<Arc<Segment>> {
        checkpoint_segment::write(&self.store, rows, totals).inspect_err(|error| {
            if error.kind() == io::ErrorKind::InvalidData {
                self.copy.tables.lock().failed(error);
            }
        })
    }

    pub fn keep_reserve(&self) {
        // A commit that is under way may just have spent it.
        if let Some(_writer) = self.writer.try_lock() {
            self.reserve().top_up();
        }
    }

    pub(in crate::meta) fn reserve(&self) -> CommitReserve<'_> {
        let bytes = self.copy.tables.lock().checkpoint_bytes();
        CommitReserve::new(&self.store, bytes, &self.durable.checkpoint())
    }
}

/// False if a write has failed for lack of room alone.
pub fn found_room(written: io::Result<()>) -> io::Result<bool> {
    match written {
        Err(error) if error.kind() == io::ErrorKind::StorageFull => Ok(false),
        written => written.map(|()| true),
    }
}
