//! What names stored bytes: addresses, segments, and the heads and seeds that follow from them.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::DiskId;
use super::sector::{self, Magic};
use crate::buffer::Buffer;

/// Set in a checkpoint's id, so that what is left of one is known by its name.
pub const CHECKPOINT_ID_BIT: u64 = 1 << 31;
/// No span is nearly so long, and sums of such lengths cannot overflow.
pub const MAX_SPAN_OFFSET: u64 = 1 << 44;
const SHARD_MAGIC: &Magic = b"FLEXSHRD";
/// Stands for the column in the seed of payload hashes.
const PAYLOAD: u64 = u64::MAX;

/// Where a byte was appended. It stays the byte's name when segments are replaced beneath it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Address {
    pub span: u64,
    pub offset: u64,
}

impl Address {
    pub fn plus(self, bytes: u64) -> Self {
        Self { offset: self.offset + bytes, ..self }
    }
}

/// A run of stripes that holds a stretch of one span, as one shard on each of its disks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SegmentInfo {
    /// The epoch in the upper half, and a counter in the lower.
    pub id: u64,
    /// Random, so that not even a copy of the pool has sectors that pass for this segment's,
    /// or a segment with the same key.
    pub salt: u64,
    pub start: Address,
    /// Payload bytes that are durable on every column.
    pub length: u64,
    /// As [`Layout::code_field`](super::Layout::code_field) writes it.
    pub code: String,
    /// Sectors in each of the code's symbols.
    pub slices: u32,
    /// By column.
    pub disks: Vec<DiskId>,
}

/// A column that is kept as the payload of another segment, its carrier, for lack of a disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ParkedInfo {
    pub column: u32,
    /// How many the carrier holds of each stripe. Those of a layer that was shed since count too.
    pub sectors: u32,
    pub carrier: SegmentInfo,
}

impl SegmentInfo {
    pub fn offsets(&self) -> Range<u64> {
        self.start.offset..self.start.offset + self.length
    }

    pub fn is_checkpoint(&self) -> bool {
        self.id & CHECKPOINT_ID_BIT != 0
    }

    /// The sector with which each of a shard's files begins.
    pub fn shard_head(&self, column: usize) -> Buffer {
        let head = (self.id, self.salt, self.start, &self.code, self.slices, column as u32);
        sector::frame(SHARD_MAGIC, &postcard::to_stdvec(&head).expect("heads serialise"))
    }

    /// Whether a sector is a head of this column. A file outlasts a change of the lower layers, so
    /// its head may have another code and other slices.
    pub fn is_shard_head(&self, column: usize, sector: &[u8]) -> bool {
        let parse = |body| postcard::from_bytes::<(u64, u64, Address, &str, u32, u32)>(body).ok();
        sector::unframe(SHARD_MAGIC, sector).and_then(parse).is_some_and(|head| {
            let (id, salt, start, _code, _slices, its_column) = head;
            (id, salt, start, its_column) == (self.id, self.salt, self.start, column as u32)
        })
    }

    /// The seed of a payload hash is this plus the number of the data sector in the segment.
    pub(super) fn payload_seed(&self) -> u64 {
        sector::seed(&[self.id, self.salt, PAYLOAD])
    }
}
