//! Reads many scattered pieces for a rewrite: each stripe is asked once, and the cache is left alone.

use std::collections::VecDeque;
use std::io;

use itertools::Itertools;

use super::gather::Gather;
use super::layout::PAYLOAD_BYTES;
use super::read::{Part, nowhere};
use super::{Address, Store};

/// Reading through a gap this short is cheaper than another call to the disk.
const MAX_GAP_SECTORS: usize = 8;
const STRIPES_AT_ONCE_BYTES: u64 = 12 << 20;

impl Store {
    /// Fills each buffer from its address, which must be in a segment.
    pub fn sift(&self, mut reads: Vec<(Address, &mut [u8])>) -> io::Result<()> {
        reads.sort_by_key(|(address, _)| *address);
        let mut parts = Vec::new();
        for (mut address, mut into) in reads {
            while !into.is_empty() {
                let part =
                    self.first_part(address, into.len() as u64).ok_or_else(|| nowhere(address))?;
                let (piece, rest) = into.split_at_mut(part.bytes.len());
                (address, into) = (address.plus(piece.len() as u64), rest);
                parts.push((part, piece));
            }
        }
        let complete = |(gather, parts): (Gather, Vec<(Part, &mut [u8])>)| {
            let sectors = gather.finish(self);
            parts
                .into_iter()
                .try_for_each(|(part, into)| sectors.copy_payload(part.bytes.start, into))
        };
        let mut under_way = VecDeque::new();
        for (_, parts) in &parts.into_iter().chunk_by(|(part, _)| part.id()) {
            let parts: Vec<_> = parts.collect();
            let stripe_bytes = parts[0].0.stored.stripe_bytes();
            under_way.push_back((self.gather_parts(&parts), parts));
            if under_way.len() as u64 * stripe_bytes > STRIPES_AT_ONCE_BYTES {
                under_way.pop_front().map_or(Ok(()), complete)?;
            }
        }
        under_way.into_iter().try_for_each(complete)
    }

    fn gather_parts(&self, parts: &[(Part, &mut [u8])]) -> Gather {
        let Part { stored, stripe, .. } = &parts[0].0;
        let mut data = Vec::new();
        for (Part { bytes, .. }, _) in parts {
            let (first, next) = (bytes.start / PAYLOAD_BYTES, data.last().map(|last| last + 1));
            let first = next.filter(|next| first <= next + MAX_GAP_SECTORS).unwrap_or(first);
            data.extend(first..bytes.end.div_ceil(PAYLOAD_BYTES));
        }
        let wanted =
            stored.layout.runs(data.into_iter().map(|index| stored.layout.data_sector(index)));
        Gather::start(self, stored, *stripe, wanted, &[])
    }
}
