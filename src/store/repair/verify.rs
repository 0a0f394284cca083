//! Reads a whole segment and checks all of it, parity included. What is wrong goes to the damage log.

use std::io;
use std::sync::Arc;

use super::Gaps;
use crate::disk::{Disks, Io, Lane, Replies, is_shortage};
use crate::format::{BODY_BYTES, SECTOR_BYTES, SegmentInfo};
use crate::store::read::StripeReader;
use crate::store::{Damage, Sectors, Segment};

/// Told of each stripe's payload as it is done. It may wait, or end the work with an error.
pub type Progress<'a> = &'a dyn Fn(u64) -> io::Result<()>;

pub fn verify(
    reader: &StripeReader,
    segment: &Arc<Segment>,
    progress: Progress,
) -> io::Result<Gaps> {
    let (layout, mut gaps) = (&segment.layout, Gaps::default());
    let heads = ask_for_heads(&reader.disks, segment, 0..layout.columns());
    for column in (0..layout.columns()).filter(|&column| heads[column] == Some(false)) {
        reader.damage.report(segment, Damage::Shard { column });
    }
    let is_wanted = |&sector: &usize| {
        heads[layout.column_of(sector)].is_some() || layout.data_index(sector).is_some()
    };
    let wanted = layout.runs((0..layout.sectors()).filter(is_wanted));
    // A read that wants nothing else gets parked columns from their carriers.
    let parked = layout.runs((0..layout.sectors()).filter(|&it| is_parked(segment, it)));
    let mut carried = (!parked.is_empty()).then(|| reader.read_whole(segment, &parked));
    for sectors in reader.read_whole(segment, &wanted) {
        let (stripe, carried) = (sectors.stripe, carried.as_mut().and_then(Iterator::next));
        if (0..layout.data_sectors()).all(|it| sectors.has(layout.data_sector(it))) {
            report_wrong_despite_checksums(reader, &sectors, carried.as_ref().unwrap_or(&sectors));
        } else {
            gaps.extend(Gaps::find(reader, segment, stripe));
        }
        progress(segment.length_of(stripe))?;
    }
    Ok(gaps)
}

/// Reads one stripe, chosen by chance. Returns whether it had all of its data.
pub fn verify_sample(reader: &StripeReader, segment: &Arc<Segment>) -> bool {
    let (layout, stripe) = (&segment.layout, fastrand::u64(..segment.stripes().max(1)));
    let is_wanted = |&sector: &usize| {
        let disk = segment.disks[layout.column_of(sector)];
        layout.data_index(sector).is_some()
            || (!is_parked(segment, sector) && reader.disks.is_present(disk))
    };
    let sectors = reader
        .read(Sectors::new(segment, stripe), layout.runs((0..layout.sectors()).filter(is_wanted)));
    let has_its_data = (0..layout.data_sectors()).all(|it| sectors.has(layout.data_sector(it)));
    if has_its_data {
        report_wrong_despite_checksums(reader, &sectors, &sectors);
    }
    has_its_data
}

/// Whether each of a shard's files begins with its description. None if its disk is not available.
pub fn has_its_head(disks: &Disks, segment: &Segment, column: usize) -> Option<bool> {
    ask_for_heads(disks, segment, [column]).pop()?
}

fn ask_for_heads(
    disks: &Disks,
    segment: &Segment,
    columns: impl IntoIterator<Item = usize>,
) -> Vec<Option<bool>> {
    let ask = |column: usize| {
        let mut reply = Replies::new();
        let (parts, info) = (segment.parts(column), segment.info.clone());
        reply.ask(&disks.get(segment.disks[column])?, Lane::Read, move |io| {
            parts.iter().try_fold(true, |all, it| Ok(all && has_head(io, &info, column, &it.name)?))
        });
        Some(reply)
    };
    let replies: Vec<_> = columns.into_iter().map(ask).collect();
    replies.into_iter().map(|reply| reply?.next_before(None)?.result.ok()).collect()
}

fn has_head(io: &Io, segment: &SegmentInfo, column: usize, name: &str) -> io::Result<bool> {
    // A file that is still open may have been deleted or swapped since.
    io.forget(name);
    let found = match io.read_whole(name, 0, SECTOR_BYTES) {
        Ok(found) if segment.is_shard_head(column, &found) => return Ok(true),
        Err(error) if is_shortage(&error) => return Err(error),
        found => found,
    };
    io.check_works(segment.disks[column])?;
    if io.disk().is_bucket() && found.as_ref().is_err_and(|it| !Io::is_about_the_file(it)) {
        return found.map(|_| false);
    }
    io.count_checksum_errors(found.is_ok().into());
    Ok(false)
}

fn is_parked(segment: &Segment, sector: usize) -> bool {
    segment.parked_at(segment.layout.column_of(sector)).is_some()
}

/// Looks for sectors that were wrong before they got their checksums, as bad memory can make them:
/// among those at hand, which include all data, and among those that carriers have given.
fn report_wrong_despite_checksums(reader: &StripeReader, sectors: &Sectors, parked: &Sectors) {
    let (Sectors { segment, stripe, .. }, layout) = (sectors, &sectors.segment.layout);
    let failing = |test: &dyn Fn(usize, &[u8]) -> bool| -> Vec<usize> {
        let get = |at| if is_parked(segment, at) { parked.get(at) } else { sectors.get(at) };
        (0..layout.sectors()).filter(|&at| get(at).is_some_and(|it| !test(at, it))).collect()
    };
    // Tags were tested as their sectors came in.
    let mut wrong = failing(&|at, coded| layout.key.is_some() || sectors.is_genuine(at, coded));
    if wrong.is_empty() {
        let expected = sectors.encode_as(segment);
        wrong = failing(&|sector, coded| *coded == expected[sector * SECTOR_BYTES..][..BODY_BYTES]);
    }
    for run in layout.runs(wrong) {
        let damage = Damage::Sectors { stripe: *stripe, first: run.start, end: run.end };
        match segment.parked_at(layout.column_of(run.start)) {
            Some(parked) => reader.damage.report_column(segment, parked.column),
            None => reader.damage.report(segment, damage),
        }
    }
}
