//! Reads for background work: each stripe is asked once, and the cache is left alone.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use super::part::Part;
use super::{Sectors, StripeReader};
use crate::format::Address;
use crate::store::Segment;
use crate::store::catalog::Catalog;

/// Reading through a gap this short is cheaper than another call to the disk.
const MAX_GAP_SECTORS: usize = 8;

/// Fills each buffer from its address, which must be in a segment.
pub fn read_scattered(
    reader: &StripeReader,
    catalog: &Catalog,
    mut reads: Vec<(Address, &mut [u8])>,
) -> io::Result<()> {
    reads.sort_by_key(|(address, _)| *address);
    let mut parts = Vec::new();
    reads.into_iter().try_for_each(|read| Part::split(catalog, read, &mut parts))?;
    let stripes: Vec<_> = parts.chunk_by_mut(|a, b| a.0.id() == b.0.id()).collect();
    let wanted: Vec<_> = stripes.iter().map(|parts| wanted_of(parts)).collect();
    let wanted = wanted.into_iter().map(|(segment, at, runs)| (Sectors::new(&segment, at), runs));
    for (sectors, parts) in reader.read_all(wanted).zip(stripes) {
        parts.iter_mut().try_for_each(|(it, into)| sectors.copy_payload(it.bytes.start, into))?;
    }
    Ok(())
}

fn wanted_of(parts: &[(Part, &mut [u8])]) -> (Arc<Segment>, u64, Vec<Range<usize>>) {
    let (Part { segment, stripe, .. }, mut data) = (&parts[0].0, Vec::new());
    let each = segment.layout.sector_payload_bytes();
    for (Part { bytes, .. }, _) in parts {
        let (first, next) = (bytes.start / each, data.last().map(|last| last + 1));
        let first = next.filter(|next| first <= next + MAX_GAP_SECTORS).unwrap_or(first);
        data.extend(first..bytes.end.div_ceil(each));
    }
    let sectors = data.into_iter().map(|index| segment.layout.data_sector(index));
    (segment.clone(), *stripe, segment.layout.runs(sectors))
}

/// A whole segment's payload, from front to back.
pub fn read_segment(reader: &StripeReader, segment: &Arc<Segment>) -> impl Read {
    let payload = |at| segment.layout.payload_runs(0..segment.length_of(at) as usize);
    let stripes = (0..segment.stripes()).map(move |at| (Sectors::new(segment, at), payload(at)));
    Payload { stripes: reader.read_all(stripes).peekable(), offset: 0 }
}

struct Payload<I: Iterator> {
    stripes: std::iter::Peekable<I>,
    /// Within the first of them.
    offset: usize,
}

impl<I: Iterator<Item = Sectors>> Read for Payload<I> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let Some(sectors) = self.stripes.peek() else { return Ok(0) };
        let left = sectors.segment.length_of(sectors.stripe) as usize - self.offset;
        let count = left.min(into.len());
        sectors.copy_payload(self.offset, &mut into[..count])?;
        self.offset += count;
        if count == left {
            self.stripes.next();
            self.offset = 0;
        }
        Ok(count)
    }
}
