//! Rebuilds columns and sectors from the rest of their stripes, by the code's cheapest plan.
//!
//! A sector is only ever written with the content that it always had, so mending in place is safe
//! at any moment, for readers and against a crash.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use itertools::Itertools;

use super::verify::Progress;
use super::{Gaps, ShardFile};
use crate::disk::{Disks, Replies};
use crate::format::{DiskId, SECTOR_BYTES};
use crate::store::read::{State, StripeReader};
use crate::store::shard_writer::{Opening, ShardWriter};
use crate::store::{Sectors, Segment};

/// What one rebuild may have in the disks' queues, and as much again held back.
pub(super) const IN_FLIGHT_BYTES: usize = 8 << 20;
/// What it holds back for hard disks: under the default code, a shard's whole second file.
const LONG_RUN_BYTES: usize = 52 << 20;

/// Writes whole columns to the given disks, which may be the ones that they are on, and syncs
/// them. Where a stripe is beyond the code's reach, the shards get what is left of it, and those in
/// buckets end before it.
pub fn rebuild_columns(
    reader: &StripeReader,
    segment: &Arc<Segment>,
    columns: &[(usize, DiskId)],
    progress: Progress,
) -> io::Result<Gaps> {
    let (layout, mut targets, mut marks) = (&segment.layout, Vec::new(), Vec::new());
    for &(column, id) in columns {
        let mut shard = open(&reader.disks, segment, (column, id), Opening::Rebuild)?;
        // The rows name this shard already, and no commit may have recorded its damage yet.
        if segment.disks[column] == id && !shard.disk.is_bucket() {
            let mark = ShardFile::unfinished_mark(segment, column);
            mark.create(&shard.disk, id).inspect_err(|it| shard.disk.note_write_error(it))?;
            marks.push((mark, shard.disk.clone(), id));
        }
        shard.preallocate(0..segment.stripes());
        targets.push((layout.sectors_of_column(column), shard));
    }
    let wanted = layout.runs(targets.iter().flat_map(|it| it.0.clone()).sorted());
    let in_flight = (IN_FLIGHT_BYTES / layout.column_bytes()).max(columns.len());
    let lower_bytes = layout.second_file_sectors() * SECTOR_BYTES;
    let is_long = reader.memory.favours_jobs();
    let run_bytes = if is_long { LONG_RUN_BYTES } else { IN_FLIGHT_BYTES };
    let run_stripes = (run_bytes / (lower_bytes * columns.len()).max(1)).max(1) as u64;
    let (mut writes, mut gaps) = (Replies::new(), Gaps::default());
    let in_place = columns.iter().filter(|it| segment.shards().contains(it));
    let suspect = layout.runs(in_place.flat_map(|it| layout.sectors_of_column(it.0)).sorted());
    let stripes = (0..segment.stripes()).map(|at| (without(segment, at, &suspect), wanted.clone()));
    for mut sectors in reader.read_all(stripes) {
        let stripe = sectors.stripe;
        if !suspect.is_empty() && !sectors.has_all(&wanted) {
            sectors = reader.read(Sectors::new(segment, stripe), wanted.clone());
        }
        let is_whole = sectors.has_all(&wanted);
        // An object with a gap would take the place of one that may yet give those bytes.
        targets.retain(|(_, shard)| is_whole || !shard.disk.is_bucket());
        for (run, shard) in &mut targets {
            write_sectors(shard, &sectors, run.clone());
            if (stripe + 1) % run_stripes == 0 || stripe + 1 == segment.stripes() {
                if is_long { shard.end_run_between_syncs() } else { shard.end_run() }
            }
            shard.submit(&mut writes);
        }
        if !is_whole {
            gaps.extend(explain_gap(reader, segment, stripe)?);
        }
        wait_until(&mut writes, in_flight)?;
        progress(segment.length_of(stripe))?;
    }
    for (_, shard) in &mut targets {
        shard.sync();
        shard.submit(&mut writes);
    }
    wait_until(&mut writes, 0)?;
    if gaps.unavailable.is_empty() {
        marks.into_iter().try_for_each(|(mark, disk, id)| mark.remove(&disk, id))?;
    }
    Ok(gaps)
}

/// Restores a run of one column's sectors, in place.
pub fn rebuild_sectors(
    reader: &StripeReader,
    segment: &Arc<Segment>,
    stripe: u64,
    run: Range<usize>,
) -> io::Result<Gaps> {
    let column = segment.layout.column_of(run.start);
    let distrusted = without(segment, stripe, std::slice::from_ref(&run));
    let mut sectors = reader.read(distrusted, vec![run.clone()]);
    if run.clone().any(|sector| !sectors.has(sector)) {
        // A failed read makes a whole run suspect, and most of it may be sound.
        sectors = reader.read(Sectors::new(segment, stripe), vec![run.clone()]);
    }
    let mut shard = open(&reader.disks, segment, (column, segment.disks[column]), Opening::Mend)?;
    let mut writes = Replies::new();
    let is_whole = write_sectors(&mut shard, &sectors, run);
    shard.sync();
    shard.submit(&mut writes);
    wait_until(&mut writes, 0)?;
    if is_whole { Ok(Gaps::default()) } else { explain_gap(reader, segment, stripe) }
}

/// For a read that does without sectors that are to be mended. They may be wrong under a right
/// checksum, so they are turned to only if the others do not suffice.
fn without(segment: &Arc<Segment>, stripe: u64, runs: &[Range<usize>]) -> Sectors {
    let mut sectors = Sectors::new(segment, stripe);
    runs.iter().for_each(|run| sectors.states[run.clone()].fill(State::Bad));
    sectors
}

/// The gaps of a stripe of which some sector could not be had a moment ago.
pub(super) fn explain_gap(
    reader: &StripeReader,
    segment: &Arc<Segment>,
    stripe: u64,
) -> io::Result<Gaps> {
    let gaps = Some(Gaps::find(reader, segment, stripe)).filter(|gaps| !gaps.is_empty());
    gaps.ok_or_else(|| io::Error::other("a disk failed a read for a moment"))
}

pub(super) fn open(
    disks: &Disks,
    segment: &Segment,
    (column, id): (usize, DiskId),
    opening: Opening,
) -> io::Result<ShardWriter> {
    let disk = disks.get(id).ok_or_else(|| io::Error::other("the disk is missing"))?;
    Ok(ShardWriter::new(segment, column, id, disk, opening))
}

/// Adds those sectors of a run that are at hand, and returns whether all were.
fn write_sectors(shard: &mut ShardWriter, sectors: &Sectors, run: Range<usize>) -> bool {
    for run in sectors.segment.layout.runs(run.clone().filter(|&sector| sectors.has(sector))) {
        shard.write(sectors.stripe, run.start, Bytes::from_owner(sectors.as_stored(run)));
    }
    run.into_iter().all(|sector| sectors.has(sector))
}

pub(super) fn wait_until(writes: &mut Replies<Duration>, at_most: usize) -> io::Result<()> {
    while writes.waiting() > at_most {
        let reply = writes.next_before(None).expect("some are waiting");
        if let Err(error) = reply.result {
            reply.disk.note_write_error(&error);
            return Err(io::Error::new(error.kind(), format!("{}: {error}", reply.disk)));
        }
    }
    Ok(())
}
