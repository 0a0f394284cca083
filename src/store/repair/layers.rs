//! Gives a segment other lower layers. Its first files, which hold all of its data, are never written.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use flexfs::code::Spec;
use itertools::Itertools;

use super::Gaps;
use super::parking::CarrierWriter;
use super::rebuild::{IN_FLIGHT_BYTES, explain_gap, open, wait_until};
use super::verify::Progress;
use crate::buffer::Buffer;
use crate::disk::Replies;
use crate::format::{Layout, SECTOR_BYTES};
use crate::store::placement::Allocator;
use crate::store::shard_writer::Opening;
use crate::store::{Parked, Sectors, Segment, Store};

/// Short stripes leave much of an added layer empty. A segment is rather rewritten than take more
/// than this part of its space besides.
const MAX_WASTED_SHARE: u64 = 8;

/// The layout that a segment would have under another code, if its data can stay where it is.
pub fn changed_layout(allocator: &Allocator, segment: &Segment, spec: &Spec) -> Option<Layout> {
    let code = allocator.catalog.code(spec).ok().filter(|_| {
        spec != segment.spec() && !allocator.space.classes().is_remote(&segment.class)
    })?;
    let layout = segment.layout.with_layers_of(code)?;
    let (bytes, rewritten) =
        (layout.stored_bytes(segment.length), allocator.stored_bytes(spec, segment.length).ok()?);
    let is_lean = bytes <= rewritten + rewritten / MAX_WASTED_SHARE;
    (is_lean || bytes <= segment.layout.stored_bytes(segment.length)).then_some(layout)
}

/// Reads a segment's data once, and makes the second files of its `changed` description durable.
/// Returns new carriers for its parked columns. Gives up at the first stripe that is beyond the
/// code's reach, and returns its gaps instead.
pub fn write_lower_layers(
    store: &Store,
    segment: &Arc<Segment>,
    changed: &Segment,
    progress: Progress,
) -> io::Result<Result<Vec<Parked>, Gaps>> {
    let parked = changed.parked.iter().map(|it| it.column).collect_vec();
    let mut carriers = CarrierWriter::begin(store, changed, &parked)?;
    let mut shards = Vec::new();
    for (column, id) in changed.shards() {
        let mut shard = open(&store.disks, changed, (column, id), Opening::ReplaceSecond)?;
        shard.preallocate(0..changed.stripes());
        shards.push((changed.parts(column).remove(1).sectors, shard));
    }
    // Each disk gets its pieces in long runs, between which it is read.
    let stripe_bytes = changed.layout.second_file_sectors() * SECTOR_BYTES * shards.len();
    let run_stripes = (store.stripes.memory.job_window_bytes() as usize).max(IN_FLIGHT_BYTES) / 2;
    let run_stripes = (run_stripes / stripe_bytes.max(1)).max(1) as u64;

    let payload = segment.layout.payload_runs(0..segment.stripe_bytes() as usize);
    let mut writes = Replies::new();
    for sectors in store.stripes.read_whole(segment, &payload) {
        let index = sectors.stripe;
        if !sectors.has_all(&payload) {
            return explain_gap(&store.stripes, segment, index).map(Err);
        }
        let stripe = encode_again(&sectors, changed)?;
        let bytes_of = |run: &std::ops::Range<usize>| {
            &stripe[run.start * SECTOR_BYTES..run.end * SECTOR_BYTES]
        };
        for (run, shard) in &mut shards {
            let mut piece = Buffer::dirty(run.len() * SECTOR_BYTES);
            piece.copy_from_slice(bytes_of(run));
            shard.write(index, run.start, Bytes::from_owner(piece));
        }
        for &column in &parked {
            let parts = changed.parts(column);
            parts.iter().try_for_each(|part| carriers.write(column, bytes_of(&part.sectors)))?;
        }
        if (index + 1) % run_stripes == 0 {
            wait_until(&mut writes, 0)?;
            shards.iter_mut().for_each(|(_, shard)| shard.submit(&mut writes));
        }
        progress(segment.length_of(index))?;
    }
    for (_, shard) in &mut shards {
        shard.sync();
        shard.submit(&mut writes);
    }
    wait_until(&mut writes, 0)?;
    carriers.finish().map(Ok)
}

/// The stripe under the `changed` description.
fn encode_again(sectors: &Sectors, changed: &Segment) -> io::Result<Buffer> {
    let layout = &sectors.segment.layout;
    let is_genuine = |sector| sectors.get(sector).is_some_and(|it| sectors.is_genuine(sector, it));
    if !(0..layout.data_sectors()).all(|index| is_genuine(layout.data_sector(index))) {
        return Err(io::Error::other("some data does not match its checksum; a scrub mends that"));
    }
    Ok(sectors.encode_as(changed))
}
