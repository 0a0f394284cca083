//! Cuts stretches of addresses at the boundaries of stripes.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::Sectors;
use crate::format::Address;
use crate::store::Segment;
use crate::store::catalog::Catalog;

/// A segment's id, and a stripe's index.
pub type StripeId = (u64, u64);

/// Some of one stripe's payload.
pub struct Part {
    pub segment: Arc<Segment>,
    pub stripe: u64,
    pub bytes: Range<usize>,
}

impl Part {
    /// As much of a stretch as lies in its first stripe.
    pub fn first(catalog: &Catalog, address: Address, len: u64) -> Option<Self> {
        let segment = catalog.find(address).filter(|_| len > 0)?;
        let (offsets, stripe_bytes) = (segment.offsets(), segment.stripe_bytes());
        let offset = address.offset - offsets.start;
        let (stripe, start) = (offset / stripe_bytes, offset % stripe_bytes);
        let len = len.min(stripe_bytes - start).min(offsets.end - address.offset);
        Some(Self { segment, stripe, bytes: start as usize..(start + len) as usize })
    }

    /// Adds the parts that fill a buffer from an address, each with its piece of the buffer.
    pub fn split<'a>(
        catalog: &Catalog,
        (mut address, mut into): (Address, &'a mut [u8]),
        parts: &mut Vec<(Self, &'a mut [u8])>,
    ) -> io::Result<()> {
        while !into.is_empty() {
            let part = Self::first(catalog, address, into.len() as u64);
            let part = part.ok_or_else(|| nowhere(address))?;
            let (piece, rest) = into.split_at_mut(part.bytes.len());
            (address, into) = (address.plus(piece.len() as u64), rest);
            parts.push((part, piece));
        }
        Ok(())
    }

    /// What a read of some of its stripe's payload starts with, and the runs that it wants.
    pub fn sectors(&self, bytes: Range<usize>) -> (Sectors, Vec<Range<usize>>) {
        (Sectors::new(&self.segment, self.stripe), self.segment.layout.payload_runs(bytes))
    }

    pub fn id(&self) -> StripeId {
        (self.segment.id, self.stripe)
    }
}

pub fn nowhere(address: Address) -> io::Error {
    io::Error::other(format!(
        "no segment holds byte {} of span {:016x}",
        address.offset, address.span
    ))
}
