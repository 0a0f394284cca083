//! Commits: cuts the pending changes into a record, and makes it durable.
//!
//! A record that finds no room is overtaken by a checkpoint that includes it.

use std::io;
use std::ops::DerefMut;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use uuid::Uuid;

use super::checkpoint::commit_by_checkpoint;
use super::damage::record_damage;
use super::reserve::CommitReserve;
use super::root_writer::Audience;
use super::savepoints::LastSavepoint;
use super::writer::Unwritten;
use super::{Durable, LogWriter};
use crate::format::{
    Counters, Packed, ParkedInfo, ParkedRow, Position, Record, Roster, SegmentRow, View,
};
use crate::lock::RankedMutex;
use crate::meta::Tables;
use crate::meta::db::WorkingCopy;
use crate::store::Store;

/// Adds a batch of the last changes to a commit. Returns whether none is left.
pub type Publish<'a> = &'a dyn Fn(&mut Tables) -> io::Result<bool>;

pub struct Log {
    pub pool: Uuid,
    /// Zero in a mount that writes nothing.
    pub epoch: u32,
    pub durable: Arc<Durable>,
    /// Has a checkpoint that is under way give up, so that an unmount need not wait for it.
    pub is_stopping: AtomicBool,
    pub(in crate::meta) store: Arc<Store>,
    pub(in crate::meta) copy: Arc<WorkingCopy>,
    pub(in crate::meta) writer: RankedMutex<LogWriter>,
    /// Held by whoever takes a checkpoint.
    pub(in crate::meta) checkpointing: RankedMutex<()>,
    /// Held by whoever makes a savepoint of the working copy.
    pub(in crate::meta) saving: RankedMutex<Option<LastSavepoint>>,
    /// Held by whoever changes the keyring, until that is durable or taken back.
    pub(in crate::meta) changing_keys: RankedMutex<()>,
}

impl Log {
    /// Returns once every change made before the call is durable, and all that `publish` adds.
    /// If all of them are lazy, it lets the disks sleep instead.
    pub fn commit(&self, publish: Publish) -> io::Result<()> {
        self.commit_unless(&mut self.writer.lock(), publish, Tables::is_all_lazy, |_, _| Ok(()))
            .map(drop)
    }

    /// Commits, and shows `at_cut` the rows exactly as that commit leaves them, and its position.
    /// None if the disks are so full that it became a checkpoint.
    pub(in crate::meta) fn commit_in<T>(
        &self,
        writer: &mut LogWriter,
        publish: Publish,
        at_cut: impl FnOnce(&mut Tables, Position) -> io::Result<T>,
    ) -> io::Result<Option<T>> {
        self.commit_unless(writer, publish, |tables| tables.pending.is_empty(), at_cut)
    }

    fn commit_unless<T>(
        &self,
        writer: &mut LogWriter,
        publish: Publish,
        needs_no_record: fn(&Tables) -> bool,
        at_cut: impl FnOnce(&mut Tables, Position) -> io::Result<T>,
    ) -> io::Result<Option<T>> {
        if self.epoch == 0 {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        } else if found_room(writer.write_unwritten())? {
            let (mut tables, roster) = self.complete(publish)?;
            let mut position = writer.head;
            // An epoch's first record is written even if empty: it voids what the mount missed.
            if !needs_no_record(&tables) || writer.head.epoch != self.epoch {
                let changes = std::mem::take(&mut tables.pending);
                let record = Record::new(
                    &writer.codec,
                    self.epoch,
                    writer.head,
                    tables.totals.sum,
                    &changes,
                );
                position = record.head.position;
                writer.unwritten = Some((Unwritten::Record(record, Vec::new()), roster));
            }
            let seen = at_cut(&mut tables, position);
            drop(tables);
            if found_room(writer.write_unwritten())? {
                return seen.map(Some);
            }
        }
        commit_by_checkpoint(self, writer, publish).map(|()| None)
    }

    /// Makes the rows what a commit may record, in batches between which other calls go on.
    /// Returns them, locked since the last batch, and their roster.
    pub(super) fn complete(
        &self,
        publish: Publish,
    ) -> io::Result<(impl DerefMut<Target = Tables>, Roster)> {
        loop {
            let mut tables = self.copy.tables.lock();
            // After `publish`: bytes that it found durable are in segments that are recorded here.
            if tables.atomically(publish)?
                && tables.atomically(|tables| self.record_segments(tables))?
                && tables.atomically(|tables| record_damage(&self.store, tables))?
                && tables.atomically(Tables::settle_some)?
            {
                let roster = tables.atomically(record_counters)?;
                return Ok((tables, roster));
            }
        }
    }

    /// Turns a batch of the catalog's changes into rows. Returns whether none is left.
    fn record_segments(&self, tables: &mut Tables) -> io::Result<bool> {
        let mut left = self.store.tuning.batch_rows;
        self.store.catalog.drain_changes(|id, segment| {
            if left == 0 {
                return Ok(false);
            }
            let Some((segment, parked, policy)) = segment else {
                left -= 1;
                record_parked(tables, id, &[])?;
                let row = tables.get::<SegmentRow>(View::LIVE, &(id,))?;
                return row.map_or(Ok(()), |row| tables.delete(&row)).map(|()| true);
            };
            let tails = tables.tails(segment.start.span, segment.offsets(), left)?;
            tails.iter().try_for_each(|tail| tables.delete(tail))?;
            left -= tails.len();
            if left == 0 {
                return Ok(false);
            }
            left -= 1;
            record_parked(tables, id, parked)?;
            tables.record_policy(segment.start.span, policy)?;
            tables.put(SegmentRow { id, segment: Packed(segment.clone()) }).map(|()| true)
        })
    }

    /// Brings the roots up to the last commit. Commits go on meanwhile.
    pub fn mark(&self) -> io::Result<()> {
        let mut writer = self.writer.lock();
        if !writer.roots.is_behind(writer.head) {
            return Ok(());
        }
        let sent = writer.send_root(Audience::Enough);
        drop(writer);
        let answers = sent.wait();
        self.writer.lock().roots.conclude(answers)
    }

    pub fn keep_reserve(&self) {
        // A commit that is under way may just have spent it.
        if let Some(_writer) = self.writer.try_lock() {
            self.reserve().top_up();
        }
    }

    /// Makes again what the last commit has spent on full disks, before other programs take its room.
    pub fn replenish_reserve(&self) {
        if self.reserve().is_short_of_room() && self.mark().is_ok() {
            let _writer = self.writer.lock();
            self.reserve().replenish();
        }
    }

    pub(in crate::meta) fn reserve(&self) -> CommitReserve<'_> {
        let bytes = self.copy.tables.lock().checkpoint_bytes();
        CommitReserve::new(&self.store, bytes, &self.durable.checkpoints())
    }
}

fn record_parked(tables: &mut Tables, id: u64, columns: &[ParkedInfo]) -> io::Result<()> {
    if !columns.is_empty() {
        return tables.put(ParkedRow { id, columns: Packed(columns.into()) });
    }
    tables.get::<ParkedRow>(View::LIVE, &(id,))?.map_or(Ok(()), |row| tables.delete(&row))
}

/// Makes a row of the counters, which are kept in memory between commits. Returns the roster.
fn record_counters(tables: &mut Tables) -> io::Result<Roster> {
    let recorded = tables.expect::<Counters>(View::LIVE, &(0,))?;
    assert!(recorded.next_ino <= tables.counters.next_ino, "no inode number is used twice");
    if recorded != tables.counters {
        tables.put(tables.counters.clone())?;
    }
    tables.roster()
}

/// False if a write has failed for lack of room alone.
pub fn found_room(written: io::Result<()>) -> io::Result<bool> {
    match written {
        Err(error) if error.kind() == io::ErrorKind::StorageFull => Ok(false),
        written => written.map(|()| true),
    }
}
