//! The segment that holds a checkpoint: writes all rows to one, and loads them from it.

use std::io::{self, BufWriter, Read, Write};
use std::ops::ControlFlow;
use std::sync::Arc;

use flexfs::code::Spec;
use rusqlite::Connection;

use crate::disk::Disk;
use crate::format::{
    Address, CHECKPOINT_ID_BIT, Change, DiskId, Table, Visitor, encode, for_each_table, sector,
};
use crate::meta::Tables;
use crate::meta::db::{Totals, row_sum, scan};
use crate::store::{
    IMPATIENT_ATTEMPTS, Purpose, Segment, SegmentStream, ShardFile, Store, read_segment,
};

/// The longest row is a tail, and those are cut to half of this.
const MAX_ROW_BYTES: usize = 2 << 20;
const LENGTH_BYTES: u64 = 4;
const MAX_COLUMNS: usize = 16;
/// What a shard takes beyond its share of the rows: its head, padding and folders.
const SHARD_SLACK_BYTES: u64 = 32 << 10;

/// The room that each disk needs for a checkpoint of so many bytes, under its leanest code, with as
/// many disks gone as the pool can lose.
pub fn least_shard_bytes(store: &Store, bytes: u64) -> u64 {
    let (columns, least) = columns_and_least_tolerance(store);
    let columns = columns.min(store.disks.quorum().to_read());
    let share = bytes / columns.saturating_sub(least).max(1) as u64;
    share + share / 16 + SHARD_SLACK_BYTES
}

/// Deletes a disk's shards of checkpoints that a crash has cut off, or has kept from being deleted.
pub fn drop_leftovers(store: &Store, id: DiskId, disk: &Arc<Disk>) -> io::Result<()> {
    let is_leftover = |it: &ShardFile| {
        it.segment & CHECKPOINT_ID_BIT != 0 && !store.catalog.is_leased(it.segment)
    };
    ShardFile::list(disk)?.into_iter().filter(is_leftover).try_for_each(|it| it.remove(disk, id))
}

/// Writes all rows to a new segment, and reads them back. `InvalidData` if the rows do not add up
/// to `totals`.
pub fn write(store: &Arc<Store>, rows: &Connection, totals: Totals) -> io::Result<Arc<Segment>> {
    let sound_disks =
        || store.space.candidates().iter().filter(|it| it.disk.fault().is_none()).count();
    let mut attempts = 0;
    loop {
        let (before, is_impatient) = (sound_disks(), attempts < IMPATIENT_ATTEMPTS);
        let mut stream = begin(store, totals.checkpoint_bytes())?;
        if !is_impatient {
            stream.wait_for_late_disks();
        }
        match write_once(store, stream, rows, totals) {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => return Err(error),
            // The fault is on record now, so the next attempt does without that disk.
            Err(_) if is_impatient || sound_disks() < before => attempts += 1,
            outcome => return outcome,
        }
    }
}

fn write_once(
    store: &Arc<Store>,
    stream: SegmentStream,
    rows: &Connection,
    totals: Totals,
) -> io::Result<Arc<Segment>> {
    let mut writer =
        RowWriter { rows, out: BufWriter::with_capacity(1 << 16, stream), sum: 0, hash: 0 };
    for_each_table(&mut writer)?;
    if writer.sum != totals.sum {
        return Err(io::Error::new(
            io::ErrorKind::InvalidData,
            "its rows do not add up to their sum",
        ));
    }
    let segment = writer.out.into_inner()?.finish()?;
    let mut hash = 0;
    let read_back = for_each_row(read_segment(&store.stripes, &segment), |row| {
        hash = sector::hash(hash, row);
        Ok(())
    });
    if read_back.is_err() || hash != writer.hash {
        store.discard(&segment);
        return Err(io::Error::other("the new checkpoint does not read back"));
    }
    Ok(segment)
}

/// A third of the disks are enough for a checkpoint, if there is room for that, so that names
/// outlive a loss that some of the data does not.
fn begin(store: &Arc<Store>, bytes: u64) -> io::Result<SegmentStream> {
    let (columns, least) = columns_and_least_tolerance(store);
    let begin = |tolerance: usize| {
        let spec = format!("mds:n={columns},k={}", columns - tolerance);
        let spec: Spec = spec.parse().map_err(io::Error::other)?;
        let start = Address { span: store.allocator.new_id(), offset: 0 };
        SegmentStream::begin(&store.allocator, start, &spec, bytes, Purpose::Checkpoint)
    };
    begin(least.max(columns - columns.div_ceil(3))).or_else(|_| begin(least))
}

fn columns_and_least_tolerance(store: &Store) -> (usize, usize) {
    let (quorum, columns) =
        (store.disks.quorum(), store.space.candidates().len().clamp(1, MAX_COLUMNS));
    (columns, (quorum.tolerance + quorum.spare_sectors).min(columns - 1))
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
    let mut found = 0u64;
    for_each_row(stream, |row| tables.replay(row).map(|sum| found = found.wrapping_add(sum)))?;
    if found != sum {
        return Err(io::Error::other("the checkpoint's rows do not add up to its sum"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::format::{Entry, Extent, Inode, Life, Time};
    use crate::testing::{damage, seeded};

    fn empty_tables() -> Tables {
        crate::meta::db::scratch_tables().unwrap()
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
