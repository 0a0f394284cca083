//! Rebuilds columns and sectors from the rest of their stripes, by the code's cheapest plan.
//!
//! A sector is only ever written with the content that it always had, so mending in place is safe
//! at any moment, for readers and against a crash.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::Gaps;
use super::verify::Progress;
use crate::buffer::Buffer;
use crate::disk::{Disk, DiskFile, Disks, Io, Lane, Replies};
use crate::format::{BODY_BYTES, DiskId, SECTOR_BYTES, sector};
use crate::store::read::{State, StripeReader};
use crate::store::{Sectors, Segment};

const MAX_WRITES_IN_FLIGHT: usize = 16;

/// A shard that is open for mending.
struct Target {
    column: usize,
    id: DiskId,
    disk: Arc<Disk>,
    file: Arc<dyn DiskFile>,
}

/// Writes whole columns to the given disks, which may be the ones that they are on, and syncs
/// them. Where a stripe is beyond the code's reach, the shards get what is left of it.
pub fn rebuild_columns(
    reader: &StripeReader,
    segment: &Arc<Segment>,
    columns: &[(usize, DiskId)],
    progress: Progress,
) -> io::Result<Gaps> {
    let open = |&(column, id): &(usize, DiskId)| Target::open(&reader.disks, segment, column, id);
    let targets = columns.iter().map(open).collect::<io::Result<Vec<_>>>()?;
    let mut wanted: Vec<_> =
        columns.iter().map(|it| segment.layout.sectors_of_column(it.0)).collect();
    wanted.sort_by_key(|run| run.start);
    let (mut writes, mut gaps) = (Replies::new(), Gaps::default());
    for target in &targets {
        target.write(&mut writes, 0, segment.shard_head(target.column));
    }
    for sectors in reader.read_whole(segment, &wanted) {
        let stripe = sectors.stripe;
        let mut is_whole = true;
        for target in &targets {
            let run = segment.layout.sectors_of_column(target.column);
            is_whole &= target.write_sectors(&mut writes, &sectors, run);
        }
        if !is_whole {
            gaps.extend(explain_gap(reader, segment, stripe)?);
        }
        wait_until(&mut writes, MAX_WRITES_IN_FLIGHT)?;
        progress(segment.length_of(stripe))?;
    }
    targets.iter().for_each(|target| target.sync(&mut writes));
    wait_until(&mut writes, 0).map(|()| gaps)
}

/// Restores a run of one column's sectors, in place.
pub fn rebuild_sectors(
    reader: &StripeReader,
    segment: &Arc<Segment>,
    stripe: u64,
    run: Range<usize>,
) -> io::Result<Gaps> {
    let column = segment.layout.column_of(run.start);
    let mut distrusted = Sectors::new(segment, stripe);
    distrusted.states[run.clone()].fill(State::Bad);
    let mut sectors = reader.read(distrusted, vec![run.clone()]);
    if run.clone().any(|sector| !sectors.has(sector)) {
        // A failed read makes a whole run suspect, and most of it may be sound.
        sectors = reader.read(Sectors::new(segment, stripe), vec![run.clone()]);
    }
    let target = Target::open(&reader.disks, segment, column, segment.disks[column])?;
    let mut writes = Replies::new();
    let is_whole = target.write_sectors(&mut writes, &sectors, run);
    target.sync(&mut writes);
    wait_until(&mut writes, 0)?;
    if is_whole { Ok(Gaps::default()) } else { explain_gap(reader, segment, stripe) }
}

/// The gaps of a stripe of which some sector could not be had a moment ago.
fn explain_gap(reader: &StripeReader, segment: &Arc<Segment>, stripe: u64) -> io::Result<Gaps> {
    let gaps = Some(Gaps::find(reader, segment, stripe)).filter(|gaps| !gaps.is_empty());
    gaps.ok_or_else(|| io::Error::other("a disk failed a read for a moment"))
}

impl Target {
    fn open(disks: &Disks, segment: &Segment, column: usize, id: DiskId) -> io::Result<Self> {
        let disk = disks.get(id).ok_or_else(|| io::Error::other("the disk is missing"))?;
        let name = segment.shard_name(column);
        let open = move |io: &Io| io.expect(id).and_then(|()| io.open_or_create(&name));
        let file = Replies::call(&disk, Lane::Write, open)
            .inspect_err(|error| disk.note_write_error(error))?;
        Ok(Self { column, id, disk, file })
    }

    fn write(&self, writes: &mut Replies<()>, sector: u64, bytes: Buffer) {
        let file = self.file.clone();
        writes.ask(&self.disk, Lane::Write, move |io| {
            io.write(&*file, sector * SECTOR_BYTES as u64, &bytes)
        });
    }

    /// Writes those sectors of a run that are at hand, and returns whether all were.
    fn write_sectors(
        &self,
        writes: &mut Replies<()>,
        sectors: &Sectors,
        run: Range<usize>,
    ) -> bool {
        let Sectors { segment, stripe, .. } = sectors;
        let (layout, seed) = (&segment.layout, segment.column_seed(self.column));
        let runs = layout.runs(run.clone().filter(|&sector| sectors.has(sector)));
        for run in &runs {
            let mut bytes = Buffer::dirty(run.len() * SECTOR_BYTES);
            for (sector, into) in run.clone().zip(bytes.chunks_mut(SECTOR_BYTES)) {
                into[..BODY_BYTES].copy_from_slice(sectors.get(sector).expect("it is at hand"));
                sector::set_checksum(into, seed.wrapping_add(layout.shard_sector(*stripe, sector)));
            }
            self.write(writes, layout.shard_sector(*stripe, run.start), bytes);
        }
        runs == [run]
    }

    fn sync(&self, writes: &mut Replies<()>) {
        let (file, id) = (self.file.clone(), self.id);
        writes.ask(&self.disk, Lane::Write, move |io| {
            io.sync(&*file)?;
            io.statfs()?;
            io.expect(id)
        });
    }
}

fn wait_until(writes: &mut Replies<()>, at_most: usize) -> io::Result<()> {
    while writes.waiting() > at_most {
        let reply = writes.next_before(None).expect("some are waiting");
        if let Err(error) = reply.result {
            reply.disk.note_write_error(&error);
            return Err(io::Error::new(error.kind(), format!("{}: {error}", reply.disk)));
        }
    }
    Ok(())
}
