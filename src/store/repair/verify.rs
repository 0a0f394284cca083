//! Reads a whole segment and checks all of it, parity included. What is wrong goes to the damage log.

use std::io;
use std::sync::Arc;

use super::Gaps;
use crate::disk::{Disks, Io, Lane, Replies, is_shortage};
use crate::format::{BODY_BYTES, DiskId, SECTOR_BYTES, encode_stripe};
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
    for sectors in reader.read_whole(segment, &wanted) {
        let stripe = sectors.stripe;
        if (0..layout.data_sectors()).all(|it| sectors.has(layout.data_sector(it))) {
            for run in layout.runs(wrong_despite_checksums(segment, stripe, &sectors)) {
                let damage = Damage::Sectors { stripe, first: run.start, end: run.end };
                reader.damage.report(segment, damage);
            }
        } else {
            gaps.extend(Gaps::find(reader, segment, stripe));
        }
        progress(segment.length_of(stripe))?;
    }
    Ok(gaps)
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
        let (id, mut reply) = (segment.disks[column], Replies::new());
        let (parts, head) = (segment.parts(column), segment.shard_head(column));
        reply.ask(&disks.get(id)?, Lane::Read, move |io| {
            parts.iter().try_fold(true, |all, it| Ok(all && begins_with(io, id, &it.name, &head)?))
        });
        Some(reply)
    };
    let replies: Vec<_> = columns.into_iter().map(ask).collect();
    replies.into_iter().map(|reply| reply?.next_before(None)?.result.ok()).collect()
}

fn begins_with(io: &Io, id: DiskId, name: &str, head: &[u8]) -> io::Result<bool> {
    // A file that is still open may have been deleted or swapped since.
    io.forget(name);
    let found = match io.read_whole(name, 0, head.len()) {
        Ok(found) if *found == *head => return Ok(true),
        Err(error) if is_shortage(&error) => return Err(error),
        found => found,
    };
    io.check_works(id)?;
    io.count_checksum_errors(found.is_ok().into());
    Ok(false)
}

/// Sectors that were wrong before they got their checksums, as bad memory can make them.
fn wrong_despite_checksums(segment: &Segment, stripe: u64, sectors: &Sectors) -> Vec<usize> {
    let layout = &segment.layout;
    let failing = |test: &dyn Fn(usize, &[u8]) -> bool| -> Vec<usize> {
        (0..layout.sectors())
            .filter(|&at| sectors.get(at).is_some_and(|it| !test(at, it)))
            .collect()
    };
    let wrong_data = failing(&|sector, coded| sectors.is_genuine(sector, coded));
    if !wrong_data.is_empty() {
        return wrong_data;
    }
    let fill =
        |at: usize, into: &mut [u8]| sectors.copy_payload(at, into).expect("no data is lost");
    let expected = encode_stripe(segment, layout, stripe, layout.payload_bytes() as usize, fill);
    failing(&|sector, coded| *coded == expected[sector * SECTOR_BYTES..][..BODY_BYTES])
}
