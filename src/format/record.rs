//! A journal record, and the sectors that it is written as.
//!
//! Every sector names its record and its place in it, so that a scan can pick up after damage, and
//! no bytes of a user's can ever pass for a record.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{BODY_BYTES, SECTOR_BYTES, sector};
use crate::buffer::Buffer;

const SECTOR_HEAD_BYTES: usize = 16;
const BYTES_PER_SECTOR: usize = BODY_BYTES - SECTOR_HEAD_BYTES;
const HEAD_BYTES: usize = 32;

/// A commit's place in history. Later commits compare greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub epoch: u32,
    pub number: u64,
    pub hash: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    pub position: Position,
    /// The hash of the record before.
    pub previous: u64,
    /// The sum of all rows once the changes are applied.
    pub sum: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub head: Head,
    bytes: Vec<u8>,
}

/// One sector of a record.
pub struct Fragment<'a> {
    pub hash: u64,
    pub index: usize,
    record_bytes: usize,
    bytes: &'a [u8],
}

pub fn pool_seed(pool: Uuid) -> u64 {
    sector::hash(0, pool.as_bytes())
}

impl Record {
    pub fn new(seed: u64, epoch: u32, after: Position, sum: u64, changes: &[u8]) -> Self {
        let fields = [epoch.into(), after.number + 1, after.hash, sum];
        let bytes = [fields.map(u64::to_le_bytes).as_flattened(), changes].concat();
        let head = Head::parse(sector::hash(seed, &bytes), &bytes).expect("it was just written");
        Self { head, bytes }
    }

    pub fn changes(&self) -> &[u8] {
        &self.bytes[HEAD_BYTES..]
    }

    pub fn to_sectors(&self, seed: u64) -> Buffer {
        let len = u32::try_from(self.bytes.len()).expect("commits are forced long before 4 GiB");
        let pieces = self.bytes.chunks(BYTES_PER_SECTOR);
        let mut sectors = Buffer::zeroed(pieces.len() * SECTOR_BYTES);
        for (index, (sector, piece)) in sectors.chunks_mut(SECTOR_BYTES).zip(pieces).enumerate() {
            sector[..8].copy_from_slice(&self.head.position.hash.to_le_bytes());
            sector[8..12].copy_from_slice(&(index as u32).to_le_bytes());
            sector[12..16].copy_from_slice(&len.to_le_bytes());
            sector[SECTOR_HEAD_BYTES..][..piece.len()].copy_from_slice(piece);
            sector::set_checksum(sector, seed);
        }
        sectors
    }

    pub fn from_sectors(seed: u64, sectors: &[u8]) -> Option<Self> {
        let first = Fragment::parse(seed, sectors.get(..SECTOR_BYTES)?)?;
        let mut bytes = Vec::with_capacity(sectors.len());
        for sector in sectors.chunks(SECTOR_BYTES) {
            bytes.extend_from_slice(Fragment::parse(seed, sector)?.bytes);
        }
        bytes.truncate(first.record_bytes);
        let head = Head::parse(first.hash, &bytes)?;
        (sector::hash(seed, &bytes) == first.hash).then_some(Self { head, bytes })
    }
}

impl Head {
    fn parse(hash: u64, bytes: &[u8]) -> Option<Self> {
        let (fields, _) = bytes.first_chunk::<HEAD_BYTES>()?.as_chunks();
        let [epoch, number, previous, sum] = [0, 1, 2, 3].map(|at| u64::from_le_bytes(fields[at]));
        Some(Self {
            position: Position { epoch: epoch.try_into().ok()?, number, hash },
            previous,
            sum,
        })
    }
}

impl<'a> Fragment<'a> {
    pub fn parse(seed: u64, sector: &'a [u8]) -> Option<Self> {
        if sector.len() != SECTOR_BYTES || !sector::has_checksum(sector, seed) {
            return None;
        }
        let (hash, rest) = sector[..BODY_BYTES].split_first_chunk()?;
        let (index, rest) = rest.split_first_chunk()?;
        let (record_bytes, bytes) = rest.split_first_chunk()?;
        Some(Self {
            hash: u64::from_le_bytes(*hash),
            index: u32::from_le_bytes(*index) as usize,
            record_bytes: u32::from_le_bytes(*record_bytes) as usize,
            bytes,
        })
    }

    /// The record's head, in its first fragment.
    pub fn head(&self) -> Option<Head> {
        Head::parse(self.hash, self.bytes).filter(|_| self.index == 0)
    }

    pub fn is_last(&self) -> bool {
        self.index + 1 == self.record_bytes.div_ceil(BYTES_PER_SECTOR)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{damage, seeded};

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_damaged_record_is_never_believed(len in 0..9000usize, damage in damage(), is_checksummed: bool) {
            let record = Record::new(7, 3, Position::default(), 5, &vec![0xAB; len]);
            let sectors = record.to_sectors(7);
            prop_assert_eq!(Record::from_sectors(7, &sectors), Some(record.clone()));
            prop_assert_eq!(Record::from_sectors(8, &sectors), None);

            let mut damaged = damage.of(&sectors);
            if is_checksummed {
                damaged.chunks_exact_mut(SECTOR_BYTES).for_each(|sector| sector::set_checksum(sector, 7));
            }
            prop_assert!(Record::from_sectors(7, &damaged).is_none_or(|found| found == record));
        }
    }
}
