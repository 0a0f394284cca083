//! The segment that holds a checkpoint: writes changes to one, and reads them from it.

use std::io::{self, BufReader, BufWriter, Read, Write};
use std::ops::ControlFlow;
use std::sync::Arc;

use crossbeam::channel::bounded;
use flexfs::code::Spec;
use rusqlite::Connection;

use crate::disk::Disk;
use crate::format::{
    Address, CHECKPOINT_ID_BIT, Change, DiskId, Table, Visitor, encode, for_each_table, sector,
};
use crate::meta::db::{Loader, Totals, row_sum, scan};
use crate::store::{
    Class, IMPATIENT_ATTEMPTS, Policy, Purpose, Segment, SegmentStream, ShardFile, Store, Target,
    read_segment,
};

/// The longest row is a tail, and those are cut to half of this.
const MAX_ROW_BYTES: usize = 2 << 20;
const LENGTH_BYTES: u64 = 4;
/// Changes are handed from thread to thread in batches of this.
const DECODED_BYTES: usize = 128 << 10;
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

/// The room that each disk needs for a checkpoint of so many bytes under its usual code.
pub fn usual_shard_bytes(store: &Store, bytes: u64) -> u64 {
    let (columns, least) = columns_and_least_tolerance(store);
    bytes / (columns - usual_tolerance(store, columns, least)) as u64
}

/// Deletes a disk's shards of checkpoints that a crash has cut off, or has kept from being deleted.
pub fn drop_leftovers(store: &Store, id: DiskId, disk: &Arc<Disk>) -> io::Result<()> {
    let is_leftover = |it: &ShardFile| {
        it.segment & CHECKPOINT_ID_BIT != 0 && !store.catalog.is_leased(it.segment)
    };
    ShardFile::list(disk)?.into_iter().filter(is_leftover).try_for_each(|it| it.remove(disk, id))
}

/// Takes one encoded change.
pub type EachChange<'a> = &'a mut dyn FnMut(&[u8]) -> io::Result<()>;

/// Writes all rows to a new segment. `InvalidData` if they do not add up to `totals`.
pub fn write_rows(
    store: &Arc<Store>,
    rows: &Connection,
    totals: Totals,
    gives_up: &dyn Fn() -> bool,
) -> io::Result<Arc<Segment>> {
    write(store, totals.checkpoint_bytes(), gives_up, |each| {
        let mut writer = RowWriter { rows, each, sum: 0 };
        for_each_table(&mut writer)?;
        if writer.sum != totals.sum {
            let why = "its rows do not add up to their sum";
            return Err(io::Error::new(io::ErrorKind::InvalidData, why));
        }
        Ok(())
    })
}

/// Writes the changes that `source` hands over, at most so many bytes, to a new segment, and reads
/// them back.
pub fn write(
    store: &Arc<Store>,
    bytes: u64,
    gives_up: &dyn Fn() -> bool,
    mut source: impl FnMut(EachChange) -> io::Result<()>,
) -> io::Result<Arc<Segment>> {
    let sound_disks =
        || store.space.candidates().iter().filter(|it| it.disk.fault().is_none()).count();
    let mut attempts = 0;
    loop {
        let (before, is_impatient) = (sound_disks(), attempts < IMPATIENT_ATTEMPTS);
        let mut stream = begin(store, bytes)?;
        if !is_impatient {
            stream.wait_for_late_disks();
        }
        match write_once(store, stream, gives_up, &mut source) {
            Err(error) if error.kind() == io::ErrorKind::InvalidData || gives_up() => {
                return Err(error);
            }
            // The fault is on record now, so the next attempt does without that disk.
            Err(_) if is_impatient || sound_disks() < before => attempts += 1,
            outcome => return outcome,
        }
    }
}

fn write_once(
    store: &Arc<Store>,
    stream: SegmentStream,
    gives_up: &dyn Fn() -> bool,
    source: &mut impl FnMut(EachChange) -> io::Result<()>,
) -> io::Result<Arc<Segment>> {
    let go_on = || match gives_up() {
        true => Err(io::Error::other("the pool is being unmounted")),
        false => Ok(()),
    };
    let mut writer = ChangeWriter::new(BufWriter::with_capacity(1 << 16, stream));
    source(&mut |change| go_on().and_then(|()| writer.write(change)))?;
    let segment = writer.out.into_inner()?.finish()?;
    let read_back = for_each_change(read_segment(&store.stripes, &segment), &mut |_| go_on());
    if read_back.ok() != Some(writer.hash) {
        store.discard(&segment);
        go_on()?;
        return Err(io::Error::other("the new checkpoint does not read back"));
    }
    Ok(segment)
}

/// A third of the disks are enough for a checkpoint, if there is room for that, so that names
/// outlive a loss that some of the data does not. So are as many as the default class has.
fn usual_tolerance(store: &Store, columns: usize, least: usize) -> usize {
    least.max(columns - columns.div_ceil(3).min(store.space.classes().size(&Class::DEFAULT)))
}

fn begin(store: &Arc<Store>, bytes: u64) -> io::Result<SegmentStream> {
    let (columns, least) = columns_and_least_tolerance(store);
    let begin = |tolerance: usize| {
        let spec = format!("mds:n={columns},k={}", columns - tolerance);
        let spec: Spec = spec.parse().map_err(io::Error::other)?;
        let start = Address { span: store.allocator.new_id(), offset: 0 };
        let target = Target::only(Policy::DEFAULT, Class::DEFAULT, spec);
        SegmentStream::begin(&store.allocator, start, &target, bytes, Purpose::Checkpoint)
    };
    begin(usual_tolerance(store, columns, least)).or_else(|_| begin(least))
}

fn columns_and_least_tolerance(store: &Store) -> (usize, usize) {
    let (quorum, columns) =
        (store.disks.quorum(), store.space.candidates().len().clamp(1, MAX_COLUMNS));
    (columns, (quorum.tolerance + quorum.spare_sectors).min(columns - 1))
}

/// Puts each change's length before it.
pub struct ChangeWriter<W> {
    pub out: W,
    pub bytes: u64,
    /// What [`for_each_change`] will return.
    pub hash: u64,
}

impl<W: Write> ChangeWriter<W> {
    pub fn new(out: W) -> Self {
        Self { out, bytes: 0, hash: 0 }
    }

    pub fn write(&mut self, change: &[u8]) -> io::Result<()> {
        self.bytes += LENGTH_BYTES + change.len() as u64;
        self.hash = sector::hash(self.hash, change);
        self.out.write_all(&(change.len() as u32).to_le_bytes())?;
        self.out.write_all(change)
    }
}

struct RowWriter<'a> {
    rows: &'a Connection,
    each: EachChange<'a>,
    sum: u64,
}

impl Visitor for RowWriter<'_> {
    fn visit<T: Table>(&mut self) -> io::Result<()> {
        let mut written = Ok(());
        let scanned = scan(self.rows, T::SELECT, [], |life, row: T| {
            self.sum = self.sum.wrapping_add(row_sum(life, &row).0);
            written = (self.each)(&encode(&Change::Write(life, row.into())));
            if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        // A disk's errors must not be taken for the working copy's.
        written.map_err(|error| {
            if error.kind() == io::ErrorKind::InvalidData { io::Error::other(error) } else { error }
        })?;
        scanned.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
    }
}

/// Returns a hash of them all.
pub fn for_each_change(stream: impl Read, each: EachChange) -> io::Result<u64> {
    let mut stream = BufReader::with_capacity(1 << 16, stream);
    let (mut length, mut change, mut hash) = ([0; LENGTH_BYTES as usize], Vec::new(), 0);
    while stream.read(&mut length[..1])? == 1 {
        stream.read_exact(&mut length[1..])?;
        let length = u32::from_le_bytes(length) as usize;
        if length > MAX_ROW_BYTES {
            return Err(io::Error::other("a row of the checkpoint is too long"));
        }
        change.resize(length, 0);
        stream.read_exact(&mut change)?;
        hash = sector::hash(hash, &change);
        each(&change)?;
    }
    Ok(hash)
}

/// Applies a checkpoint's changes. Another thread reads and decodes them meanwhile.
pub fn load(loader: &mut Loader, stream: impl Read + Send) -> io::Result<()> {
    let (sender, batches) = bounded(2);
    let decode = move || {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        for_each_change(stream, &mut |mut change| {
            bytes += change.len();
            batch.push(Change::take(&mut change)?);
            if bytes >= DECODED_BYTES {
                bytes = 0;
                sender.send(std::mem::take(&mut batch)).map_err(|_| io::ErrorKind::BrokenPipe)?;
            }
            Ok(())
        })?;
        Ok(sender.send(batch).map_err(|_| io::ErrorKind::BrokenPipe)?)
    };
    std::thread::scope(|scope| {
        let decoder =
            std::thread::Builder::new().name("decoder".into()).spawn_scoped(scope, decode)?;
        for batch in batches {
            batch.iter().try_for_each(|change| change.apply_to(loader).map(drop))?;
        }
        let decoded: io::Result<()> = decoder.join().expect("it does not panic");
        decoded.and_then(|()| loader.flush())
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::format::{Entry, Extent, Inode, Life, Time};
    use crate::meta::Tables;
    use crate::testing::{damage, seeded};

    fn empty_tables() -> Tables {
        crate::meta::db::scratch_tables(None).unwrap()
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
            let has_its_sum = |tables: &mut Tables, stream: &[u8]| {
                load(&mut Loader::new(tables), stream).is_ok() && tables.totals.sum == sum
            };
            prop_assert!(has_its_sum(&mut empty_tables(), &stream));

            let mut tables = empty_tables();
            if has_its_sum(&mut tables, &damage.of(&stream)) {
                prop_assert_eq!(tables.all::<Inode>().unwrap(), original.all::<Inode>().unwrap());
                prop_assert_eq!(tables.usage(9), original.usage(9));
            }
        }
    }
}
