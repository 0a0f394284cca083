//! Reads parked columns out of their carriers.
//!
//! A read that wants nothing else asks the carriers first. Any other decodes the column as if it
//! were lost, which reads no more and spares the disks a seek, and turns to the carriers only if the
//! disks do not suffice.

use std::ops::Range;

use itertools::Itertools;

use super::stripe::StripeRead;
use super::{ReadPolicy, Sectors, State, StripeReader};
use crate::buffer::Buffer;
use crate::disk::Priority;
use crate::format::{BODY_BYTES, SECTOR_BYTES};
use crate::store::Parked;

/// What a read of a segment with parked columns does besides asking that segment's disks.
pub struct ParkedRead {
    wanted: Vec<Range<usize>>,
    how: (ReadPolicy, Priority),
    first: Vec<CarrierRead>,
}

impl ParkedRead {
    /// Also returns what the segment's own disks are to be asked for first.
    pub fn start(
        reader: &StripeReader,
        sectors: &Sectors,
        wanted: Vec<Range<usize>>,
        how: (ReadPolicy, Priority),
    ) -> (Self, Vec<Range<usize>>) {
        let segment = &sectors.segment;
        let carrier_of = |run: &Range<usize>| {
            let column = segment.layout.column_of(run.start);
            segment.parked_at(column).filter(|_| !reader.damage.is_damaged(segment, column))
        };
        if !wanted.iter().all(|run| carrier_of(run).is_some()) {
            return (Self { wanted: wanted.clone(), how, first: Vec::new() }, wanted);
        }
        let start = |runs: &[Range<usize>]| {
            let parked = segment.parked_at(segment.layout.column_of(runs[0].start))?;
            Some(CarrierRead::start(reader, sectors, parked, runs.into(), how))
        };
        let column_of = |run: &Range<usize>| segment.layout.column_of(run.start);
        let first =
            wanted.chunk_by(|a, b| column_of(a) == column_of(b)).filter_map(start).collect();
        (Self { wanted, how, first }, Vec::new())
    }

    /// Adds to what the segment's own disks have given, until nothing that is wanted is lacking.
    pub fn finish(self, reader: &StripeReader, mut sectors: Sectors) -> Sectors {
        let Self { wanted, how, first } = self;
        let ask_disks = |mut sectors: Sectors| {
            let unanswered = sectors.states.iter_mut().filter(|state| **state == State::Asked);
            unanswered.for_each(|state| *state = State::Unasked);
            StripeRead::on_disks(reader, sectors, wanted.clone(), how).finish(reader, || ())
        };
        if !first.is_empty() {
            first.into_iter().for_each(|read| read.finish(reader, &mut sectors));
            sectors = if sectors.has_all(&wanted) { sectors } else { ask_disks(sectors) };
        }
        if sectors.has_all(&wanted) {
            return sectors;
        }
        read_all_carriers(reader, &mut sectors, how);
        ask_disks(sectors)
    }
}

fn read_all_carriers(reader: &StripeReader, sectors: &mut Sectors, how: (ReadPolicy, Priority)) {
    let start = |parked: &Parked| {
        let layout = &sectors.segment.layout;
        let runs = layout.runs(layout.sectors_of_column(parked.column));
        CarrierRead::start(reader, sectors, parked, runs, how)
    };
    let reads = sectors.segment.parked.iter().map(start).collect_vec();
    sectors.awaited.clear();
    reads.into_iter().for_each(|read| read.finish(reader, sectors));
}

/// Some runs of one parked column, in ascending order.
struct CarrierRead {
    runs: Vec<Range<usize>>,
    /// The carrier's stripes that hold them, each with the bytes of it that do.
    stripes: Vec<(StripeRead, Range<usize>)>,
}

impl CarrierRead {
    fn start(
        reader: &StripeReader,
        sectors: &Sectors,
        Parked { carrier, sectors: per_stripe, .. }: &Parked,
        runs: Vec<Range<usize>>,
        how: (ReadPolicy, Priority),
    ) -> Self {
        let offset = |sector: usize| {
            let index = sectors.segment.layout.stored_index(sector) as u64;
            (sectors.stripe * *per_stripe as u64 + index) * SECTOR_BYTES as u64
        };
        let start = offset(runs[0].start);
        let end = offset(runs[runs.len() - 1].end - 1) + SECTOR_BYTES as u64;
        let stripe_bytes = carrier.stripe_bytes();
        let read = |stripe: u64| {
            let within =
                |at: u64| at.saturating_sub(stripe * stripe_bytes).min(stripe_bytes) as usize;
            let bytes = within(start)..within(end);
            let wanted = carrier.layout.payload_runs(bytes.clone());
            let sectors = Sectors::new(carrier, stripe).checking_tags();
            (StripeRead::on_disks(reader, sectors, wanted, how), bytes)
        };
        Self {
            runs,
            stripes: (start / stripe_bytes..end.div_ceil(stripe_bytes)).map(read).collect(),
        }
    }

    /// Adds the sectors that are right, and reports the column if others are lost.
    fn finish(self, reader: &StripeReader, sectors: &mut Sectors) {
        let (bytes, awaits_disks) = gather(reader, self.stripes);
        let segment = sectors.segment.clone();
        let (layout, first) = (&segment.layout, self.runs[0].start);
        let at = |sector| (layout.stored_index(sector) - layout.stored_index(first)) * SECTOR_BYTES;
        let mut is_whole = true;
        for run in self.runs {
            let checksums = segment.checksums_of(run.start);
            let is_right = |&sector: &usize| {
                let bytes = &bytes[at(sector)..][..SECTOR_BYTES];
                checksums.is_right(sectors.stripe, sector, bytes)
                    && (layout.key.is_none() || sectors.is_genuine(sector, &bytes[..BODY_BYTES]))
            };
            let right = run.clone().filter(is_right).collect_vec();
            is_whole &= right.len() == run.len();
            for run in layout.runs(right) {
                let mut copy = Buffer::dirty(run.len() * SECTOR_BYTES);
                copy.copy_from_slice(&bytes[at(run.start)..][..run.len() * SECTOR_BYTES]);
                sectors.add(run.start, copy);
            }
        }
        match (is_whole, awaits_disks) {
            (true, _) => {}
            (false, true) => sectors.awaited.push(layout.column_of(first)),
            (false, false) => reader.damage.report_column(&segment, layout.column_of(first)),
        }
    }
}

/// The bytes of a carrier's stripes, with zeros where they cannot be had, and whether disks that may
/// return could give more.
fn gather(reader: &StripeReader, stripes: Vec<(StripeRead, Range<usize>)>) -> (Vec<u8>, bool) {
    let (mut bytes, mut awaits_disks) = (Vec::new(), false);
    for (read, Range { mut start, end }) in stripes {
        let found = read.finish(reader, || ());
        let each = found.segment.layout.sector_payload_bytes();
        while start < end {
            let (at, len) = (bytes.len(), (each - start % each).min(end - start));
            bytes.resize(at + len, 0);
            if found.copy_payload(start, &mut bytes[at..]).is_err() {
                let may_return = |&it: &usize| reader.disks.may_return(found.segment.disks[it]);
                awaits_disks |= found.unavailable.iter().any(may_return);
            }
            start += len;
        }
    }
    (bytes, awaits_disks)
}
