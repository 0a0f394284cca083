//! Parks columns: stores each, sector for sector, as the payload of a new segment, its carrier.
//!
//! The carrier bears as many lost disks as the segment does. After that many further losses it so
//! gives the column back, and the segment lacks no more than it can do without.

use std::io::{self, Write};
use std::sync::Arc;

use flexfs::code::Spec;
use itertools::Itertools;

use super::rebuild::explain_gap;
use super::verify::Progress;
use super::{Gaps, has_its_head};
use crate::disk::{Disks, Lane, Priority, Replies};
use crate::format::{Address, SECTOR_BYTES};
use crate::store::placement::Allocator;
use crate::store::read::{Fetch, Fetched};
use crate::store::{Parked, Purpose, Segment, SegmentStream, Store, Target};

/// So many stripes of a returned disk's shard are being read at a time.
const STRIPES_IN_FLIGHT: usize = 16;

/// The code of a carrier on so many disks. None if they are too few to protect it as well.
fn carrier_spec(of: &Spec, disks: usize) -> Option<Spec> {
    let nodes = disks.min(of.nodes());
    match nodes.checked_sub(of.tolerance())? {
        0 => None,
        _ if of.spare_cells() > 0 => Some(of.narrowed(nodes)),
        // One layer pads least, and is one file on each disk.
        dimension => format!("mds:n={nodes},k={dimension}").parse().ok(),
    }
}

fn payload_bytes(segment: &Segment) -> u64 {
    segment.stripes() * segment.layout.column_bytes() as u64
}

/// What one of a segment's columns would take, if it can be parked on so many disks.
pub fn carrier_bytes(allocator: &Allocator, segment: &Segment, disks: usize) -> Option<u64> {
    allocator.stored_bytes(&carrier_spec(segment.spec(), disks)?, payload_bytes(segment)).ok()
}

/// Writes the carriers of some columns. Dropping it deletes what it wrote.
pub(super) struct CarrierWriter<'a> {
    store: &'a Store,
    sectors: usize,
    streams: Vec<(usize, SegmentStream)>,
}

impl<'a> CarrierWriter<'a> {
    pub fn begin(store: &'a Store, segment: &Segment, columns: &[usize]) -> io::Result<Self> {
        let too_few = || io::Error::other("too few disks take writes to protect a parked column");
        let begin = |&column: &usize| {
            let spec =
                carrier_spec(segment.spec(), store.space.candidates_in(&segment.class).len());
            let start = Address { span: store.allocator.new_id(), offset: 0 };
            let (spec, bytes) = (spec.ok_or_else(too_few)?, payload_bytes(segment));
            let target = Target::only(segment.policy.clone(), segment.class.clone(), spec);
            let stream =
                SegmentStream::begin(&store.allocator, start, &target, bytes, Purpose::Job)?;
            // Disks may have gone since they were counted.
            let is_enough = stream.segment().spec().tolerance() >= segment.spec().tolerance();
            if is_enough { Ok((column, stream)) } else { Err(too_few()) }
        };
        let streams = columns.iter().map(begin).try_collect()?;
        Ok(Self { store, sectors: segment.layout.stored_sectors(), streams })
    }

    /// Adds a column's next sectors, as its shard would hold them.
    pub fn write(&mut self, column: usize, sectors: &[u8]) -> io::Result<()> {
        let stream = self.streams.iter_mut().find(|it| it.0 == column);
        stream.expect("it is one of the columns").1.write_all(sectors)
    }

    /// Makes the carriers durable.
    pub fn finish(self) -> io::Result<Vec<Parked>> {
        let mut parked: Vec<Parked> = Vec::new();
        for (column, stream) in self.streams {
            let discard = |_: &_| parked.iter().for_each(|it| self.store.discard(&it.carrier));
            let carrier = stream.finish().inspect_err(discard)?;
            parked.push(Parked { column, sectors: self.sectors, carrier });
        }
        Ok(parked)
    }
}

/// Rebuilds some columns, in ascending order, into new carriers. Gives up at the first stripe that is
/// beyond the code's reach, and returns its gaps instead.
pub fn park_columns(
    store: &Store,
    segment: &Arc<Segment>,
    columns: &[usize],
    progress: Progress,
) -> io::Result<Result<Vec<Parked>, Gaps>> {
    let (layout, mut carriers) = (&segment.layout, CarrierWriter::begin(store, segment, columns)?);
    let wanted = layout.runs(columns.iter().flat_map(|&column| layout.sectors_of_column(column)));
    for sectors in store.stripes.read_whole(segment, &wanted) {
        if !sectors.has_all(&wanted) {
            return explain_gap(&store.stripes, segment, sectors.stripe).map(Err);
        }
        for run in &wanted {
            carriers.write(layout.column_of(run.start), &sectors.as_stored(run.clone()))?;
        }
        progress(segment.length_of(sectors.stripe))?;
    }
    carriers.finish().map(Ok)
}

/// Whether a parked column's old disk holds all of it, durably. It reads the whole shard, since the
/// disk has been away.
pub fn is_whole_at_home(
    disks: &Disks,
    segment: &Segment,
    column: usize,
    progress: Progress,
) -> io::Result<bool> {
    let (id, layout) = (segment.disks[column], &segment.layout);
    let away = || io::Error::other("a disk that was back cannot be read");
    let disk = disks.get(id).ok_or_else(away)?;
    if !has_its_head(disks, segment, column).ok_or_else(away)? {
        return Ok(false);
    }
    let parts = segment.parts(column);
    for (part, stripes) in parts
        .iter()
        .cartesian_product(Vec::from_iter((0..segment.stripes()).step_by(STRIPES_IN_FLIGHT)))
    {
        let (mut replies, mut bytes) = (Replies::new(), 0);
        for stripe in (stripes..segment.stripes()).take(STRIPES_IN_FLIGHT) {
            let fetch = Fetch::new(segment, stripe, &part.sectors, false).checking_tags(segment);
            replies.ask_at(&disk, Lane::Read, fetch.place(Priority::Job), move |io| {
                Ok(matches!(fetch.run(io)?, Fetched::Sectors { bad, .. } if bad.is_empty()))
            });
            let part_bytes = (part.sectors.len() * SECTOR_BYTES) as u64;
            bytes += segment.length_of(stripe) * part_bytes / layout.column_bytes() as u64;
        }
        for reply in replies.wait_for_all() {
            if !reply.result? {
                return Ok(false);
            }
        }
        progress(bytes)?;
    }
    // A rebuild that was cut off may have left it in a cache alone.
    Replies::call(&disk, Lane::Write, move |io| {
        io.expect(id)?;
        parts.iter().try_for_each(|part| io.sync(&*io.open_writable(&part.name)?))?;
        io.expect(id)
    })
    .inspect_err(|error| disk.note_write_error(error))?;
    Ok(true)
}
