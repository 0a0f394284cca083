//! Checkpoints: all rows as of one commit, in a segment of their own, so that the journal can go.

use std::io::{self, BufWriter, Read, Write};
use std::ops::ControlFlow;
use std::sync::Arc;

use flexfs::code::Spec;
use rusqlite::Connection;

use super::column::encode;
use super::commit::{Log, Publish};
use super::journal::{file_ids, file_name};
use super::root::Checkpoint;
use super::schema::{Change, for_each_table};
use super::stamp::Totals;
use super::table::{Table, Visitor};
use super::tables::{row_sum, scan};
use super::{Meta, Tables};
use crate::disk::{DiskId, Io, Lane, sector};
use crate::store::{Address, Purpose, SegmentReader, SegmentStream, Store, Stored};

/// The longest row is a tail, and those are cut to half of this.
const MAX_ROW_BYTES: usize = 2 << 20;
const LENGTH_BYTES: u64 = 4;
const MAX_COLUMNS: usize = 16;
/// A journal may grow to the checkpoint's size, but at least to this.
const MIN_JOURNAL_BYTES: u64 = 32 << 20;

impl Meta {
    /// Whether the journal has outgrown the checkpoint, or its share of the disks.
    pub fn is_checkpoint_due(&self) -> bool {
        let least = MIN_JOURNAL_BYTES.min(self.store.max_shard_bytes());
        let durable = self.durable.lock();
        durable.journal_bytes > least.max(durable.checkpoint.segment.length)
    }

    /// Whether one is worth its time at unmount, to make the next mount quick and the disks tidy.
    pub fn is_checkpoint_welcome(&self) -> bool {
        let durable = self.durable.lock();
        durable.journal_bytes > (durable.checkpoint.segment.length / 4).max(1 << 20)
    }

    /// Whether a new checkpoint would protect the metadata better, counting only the disks that
    /// `stays` admits.
    pub fn is_checkpoint_needed(&self, stays: impl Fn(DiskId) -> bool) -> bool {
        let copies = self.store.disks.quorum().copies().min(self.store.candidates().len());
        let durable = self.durable.lock();
        let lacking = |disks: &[DiskId]| disks.iter().filter(|id| !stays(**id)).count();
        let checkpoint = &durable.checkpoint;
        lacking(&checkpoint.segment.disks) > 0
            || checkpoint.spec().tolerance() + 1 < copies
            || durable.holders.keys().any(|holders| holders.len() - lacking(holders) < copies)
    }

    pub fn checkpoint_segment(&self) -> Arc<Stored> {
        self.durable.lock().checkpoint.clone()
    }

    /// Commits, and replaces the checkpoint and the journal up to that commit. Writers go on.
    pub fn checkpoint(&self, publish: Publish) -> io::Result<()> {
        let _alone = self.checkpointing.lock();
        let copy_file = self.copy_file.as_ref().ok_or(io::ErrorKind::ReadOnlyFilesystem)?;
        let mut turn = self.turns.take();
        let confirmed = turn.log().head;
        let (rows, totals) = self.commit_in(&mut turn, publish, |tables| {
            tables.save(self.pool, confirmed)?;
            Ok((copy_file.freeze().map_err(|error| tables.damaged(error))?, tables.totals))
        })?;
        turn.log().journal.rotate();
        let (position, journal_from) = (turn.log().head, self.store.new_id());
        let journal_bytes = self.durable.lock().journal_bytes;
        drop(turn);

        let stored = write(&self.store, &rows, totals).inspect_err(|error| {
            if error.kind() == io::ErrorKind::InvalidData {
                self.tables.lock().damaged(error);
            }
        })?;
        drop(rows);

        let mut turn = self.turns.take();
        let (log, segment) = (turn.log(), stored.segment.clone());
        log.root.checkpoint = Checkpoint { position, sum: totals.sum, segment, journal_from };
        {
            let mut durable = self.durable.lock();
            log.superseded.push(std::mem::replace(&mut durable.checkpoint, stored));
            durable.holders.retain(|_, last| *last > position.number);
            durable.journal_bytes -= journal_bytes;
        }
        self.spread_root(log)
    }

    /// Deletes what the checkpoint replaces, now that enough roots point to it.
    pub(super) fn drop_superseded(&self, log: &mut Log) {
        if !log.superseded.is_empty() {
            log.superseded.drain(..).for_each(|stored| self.store.discard(&stored));
            self.drop_old_journals(log);
        }
    }

    pub(super) fn drop_old_journals(&self, log: &Log) {
        let from = log.root.checkpoint.journal_from;
        let drop_files = move |io: &Io| {
            let old = file_ids(io)?.into_iter().filter(|&id| id < from);
            old.map(file_name).try_for_each(|name| io.remove(&name))
        };
        for disk in log.root_holders.iter().filter_map(|id| self.store.disks.get(*id)) {
            // What stays behind goes with the next checkpoint.
            disk.submit(Lane::Care, move |io| drop(drop_files(io)));
        }
    }
}

/// Writes all rows to a new segment, and reads them back. `InvalidData` if the rows do not add up
/// to `totals`.
pub fn write(store: &Arc<Store>, rows: &Connection, totals: Totals) -> io::Result<Arc<Stored>> {
    let sound_disks = || store.candidates().iter().filter(|it| it.disk.trouble().is_none()).count();
    loop {
        let before = sound_disks();
        match write_once(store, rows, totals) {
            // The disk at fault is barred now, so the next attempt does without it.
            Err(error) if error.kind() != io::ErrorKind::InvalidData && sound_disks() < before => {}
            outcome => return outcome,
        }
    }
}

fn write_once(store: &Arc<Store>, rows: &Connection, totals: Totals) -> io::Result<Arc<Stored>> {
    let stream = begin(store, totals.row_bytes + totals.rows * (LENGTH_BYTES + 1))?;
    let mut writer =
        RowWriter { rows, out: BufWriter::with_capacity(1 << 16, stream), sum: 0, hash: 0 };
    for_each_table(&mut writer)?;
    if writer.sum != totals.sum {
        return Err(io::Error::new(
            io::ErrorKind::InvalidData,
            "its rows do not add up to their sum",
        ));
    }
    let stored = writer.out.into_inner()?.finish()?;
    let mut hash = 0;
    let read_back = for_each_row(SegmentReader::new(store, &stored), |row| {
        hash = sector::hash(hash, row);
        Ok(())
    });
    if read_back.is_err() || hash != writer.hash {
        store.discard(&stored);
        return Err(io::Error::other("the new checkpoint does not read back"));
    }
    Ok(stored)
}

/// A third of the disks are enough for a checkpoint, if there is room for that, so that names
/// outlive a loss that some of the data does not.
fn begin(store: &Arc<Store>, bytes: u64) -> io::Result<SegmentStream> {
    let quorum = store.disks.quorum();
    let columns = store.candidates().len().clamp(1, MAX_COLUMNS);
    let least = (quorum.tolerance + quorum.spare_sectors).min(columns - 1);
    let begin = |tolerance: usize| {
        let spec = format!("mds:n={columns},k={}", columns - tolerance);
        let spec: Spec = spec.parse().map_err(io::Error::other)?;
        let start = Address { span: store.new_id(), offset: 0 };
        SegmentStream::begin(store, start, &spec, bytes, Purpose::Checkpoint)
    };
    begin(least.max(columns - columns.div_ceil(3))).or_else(|_| begin(least))
}

struct RowWriter<'a> {
    rows: &'a Connection,
    out: BufWriter<SegmentStream>,
    sum: u64,
    hash: u64,
}

impl Visitor for RowWriter<'_> {
    fn visit<T: Table>(&mut self) -> io::Result<()> {
        let mut written = Ok(());
        let scanned = scan(self.rows, T::SELECT, [], |life, row: T| {
            self.sum = self.sum.wrapping_add(row_sum(life, &row).0);
            let bytes = encode(&Change::Write(life, row.into()));
            self.hash = sector::hash(self.hash, &bytes);
            let length = (bytes.len() as u32).to_le_bytes();
            written = self.out.write_all(&length).and_then(|()| self.out.write_all(&bytes));
            if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        // A disk's errors must not be taken for the working copy's.
        written.map_err(|error| {
            if error.kind() == io::ErrorKind::InvalidData { io::Error::other(error) } else { error }
        })?;
        scanned.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
    }
}

fn for_each_row(
    mut stream: impl Read,
    mut each: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let (mut length, mut row) = ([0; LENGTH_BYTES as usize], Vec::new());
    while stream.read(&mut length[..1])? == 1 {
        stream.read_exact(&mut length[1..])?;
        let length = u32::from_le_bytes(length) as usize;
        if length > MAX_ROW_BYTES {
            return Err(io::Error::other("a row of the checkpoint is too long"));
        }
        row.resize(length, 0);
        stream.read_exact(&mut row)?;
        each(&row)?;
    }
    Ok(())
}

/// Fills empty tables from a checkpoint.
pub fn load(tables: &mut Tables, stream: impl Read, sum: u64) -> io::Result<()> {
    for_each_row(stream, |row| tables.replay(row))?;
    if tables.totals.sum != sum {
        return Err(io::Error::other("the checkpoint's rows do not add up to its sum"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::meta::{Entry, Extent, Inode, Life, Time};
    use crate::testing::{damage, seeded};

    fn empty_tables() -> Tables {
        Tables::create(Connection::open_in_memory().unwrap()).unwrap()
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 500, ..seeded() })]

        #[test]
        fn damaged_rows_are_an_error_or_the_same_rows(damage in damage()) {
            let life = Life { born: 1, died: 2 };
            let rows = [
                Inode::new(2, 0o100644, (0, 0), 1, Time(-5)).into(),
                Entry { parent: 1, name: b"name".to_vec().into(), ino: 2, kind: 8, cookie: 3 }.into(),
                Extent::new(2, 0, 10, Address { span: 9, offset: 4 }).into(),
            ];
            let (mut stream, mut original) = (Vec::new(), empty_tables());
            for row in rows {
                let bytes = encode(&Change::Write(life, row));
                original.replay(&bytes).unwrap();
                stream.extend((bytes.len() as u32).to_le_bytes().iter().chain(&bytes));
            }
            let sum = original.totals.sum;
            load(&mut empty_tables(), &stream[..], sum).unwrap();

            let mut tables = empty_tables();
            if load(&mut tables, &damage.of(&stream)[..], sum).is_ok() {
                prop_assert_eq!(tables.all::<Inode>().unwrap(), original.all::<Inode>().unwrap());
                prop_assert_eq!(tables.usage(), original.usage());
            }
        }
    }
}
