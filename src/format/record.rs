//! A journal record, and the sectors that it is written as.
//!
//! Every sector names its record and its place in it, so that a scan can pick up after damage, and
//! no bytes of a user's can ever pass for a record. In an encrypted pool, each is in an envelope of
//! its own, so that not even a scan believes one that was changed.

use std::borrow::Cow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{BODY_BYTES, SECTOR_BYTES, sector};
use crate::buffer::Buffer;
use crate::crypto::{Envelope, PoolKey, TRAILER_BYTES};

const SECTOR_HEAD_BYTES: usize = 16;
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
    /// With the sector's head.
    bytes: Cow<'a, [u8]>,
}

/// What makes one pool's records, and tells them from all else.
#[derive(Clone)]
pub struct RecordCodec {
    seed: u64,
    key: Option<Arc<PoolKey>>,
}

impl RecordCodec {
    pub fn new(pool: Uuid, key: Option<Arc<PoolKey>>) -> Self {
        Self { seed: pool_seed(pool), key }
    }

    /// How much of a record a sector holds.
    fn piece_bytes(&self) -> usize {
        BODY_BYTES - SECTOR_HEAD_BYTES - self.key.as_ref().map_or(0, |_| TRAILER_BYTES)
    }

    /// Whether a sector that is no fragment has been made to look like one.
    pub fn is_forgery(&self, sector: &[u8]) -> bool {
        self.key.is_some() && sector::has_checksum(sector, self.seed)
    }
}

pub fn pool_seed(pool: Uuid) -> u64 {
    sector::hash(0, pool.as_bytes())
}

impl Record {
    pub fn new(codec: &RecordCodec, epoch: u32, after: Position, sum: u64, changes: &[u8]) -> Self {
        let fields = [epoch.into(), after.number + 1, after.hash, sum];
        let bytes = [fields.map(u64::to_le_bytes).as_flattened(), changes].concat();
        let head =
            Head::parse(sector::hash(codec.seed, &bytes), &bytes).expect("it was just written");
        Self { head, bytes }
    }

    pub fn changes(&self) -> &[u8] {
        &self.bytes[HEAD_BYTES..]
    }

    pub fn to_sectors(&self, codec: &RecordCodec) -> Buffer {
        let len = u32::try_from(self.bytes.len()).expect("commits are forced long before 4 GiB");
        let pieces = self.bytes.chunks(codec.piece_bytes());
        let mut sectors = Buffer::zeroed(pieces.len() * SECTOR_BYTES);
        for (index, (sector, piece)) in sectors.chunks_mut(SECTOR_BYTES).zip(pieces).enumerate() {
            sector[..8].copy_from_slice(&self.head.position.hash.to_le_bytes());
            sector[8..12].copy_from_slice(&(index as u32).to_le_bytes());
            sector[12..16].copy_from_slice(&len.to_le_bytes());
            sector[SECTOR_HEAD_BYTES..][..piece.len()].copy_from_slice(piece);
            if let Some(key) = &codec.key {
                key.seal(Envelope::Journal, &[], &mut sector[..BODY_BYTES]);
            }
            sector::set_checksum(sector, codec.seed);
        }
        sectors
    }

    pub fn from_sectors(codec: &RecordCodec, sectors: &[u8]) -> Option<Self> {
        let first = Fragment::parse(codec, sectors.get(..SECTOR_BYTES)?)?;
        let mut bytes = Vec::with_capacity(sectors.len());
        for sector in sectors.chunks(SECTOR_BYTES) {
            bytes.extend_from_slice(Fragment::parse(codec, sector)?.piece());
        }
        bytes.truncate(first.record_bytes);
        let head = Head::parse(first.hash, &bytes)?;
        (sector::hash(codec.seed, &bytes) == first.hash).then_some(Self { head, bytes })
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
    pub fn parse(codec: &RecordCodec, sector: &'a [u8]) -> Option<Self> {
        if sector.len() != SECTOR_BYTES || !sector::has_checksum(sector, codec.seed) {
            return None;
        }
        let mut bytes = Cow::Borrowed(&sector[..BODY_BYTES]);
        if let Some(key) = &codec.key {
            let len = key.open(Envelope::Journal, &[], bytes.to_mut())?.len();
            bytes.to_mut().truncate(len);
        }
        let (hash, rest) = bytes.split_first_chunk()?;
        let (index, rest) = rest.split_first_chunk()?;
        Some(Self {
            hash: u64::from_le_bytes(*hash),
            index: u32::from_le_bytes(*index) as usize,
            record_bytes: u32::from_le_bytes(*rest.first_chunk()?) as usize,
            bytes,
        })
    }

    fn piece(&self) -> &[u8] {
        &self.bytes[SECTOR_HEAD_BYTES..]
    }

    /// The record's head, in its first fragment.
    pub fn head(&self) -> Option<Head> {
        Head::parse(self.hash, self.piece()).filter(|_| self.index == 0)
    }

    pub fn is_last(&self) -> bool {
        self.index + 1 == self.record_bytes.div_ceil(self.piece().len())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::crypto::Cipher;
    use crate::testing::{damage, seeded};

    fn codec(pool: u128, key: Option<u8>) -> RecordCodec {
        let pool = Uuid::from_u128(pool);
        RecordCodec::new(pool, key.map(|it| PoolKey::known(pool, Cipher::Aes256Gcm, [it; 32])))
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_damaged_record_is_never_believed(len in 0..9000usize, damage in damage(), is_checksummed: bool, key: Option<u8>) {
            let (ours, other) = (codec(7, key), codec(8, key));
            let record = Record::new(&ours, 3, Position::default(), 5, &vec![0xAB; len]);
            let sectors = record.to_sectors(&ours);
            prop_assert_eq!(Record::from_sectors(&ours, &sectors), Some(record.clone()));
            prop_assert_eq!(Record::from_sectors(&other, &sectors), None);

            let mut damaged = damage.of(&sectors);
            if is_checksummed {
                damaged.chunks_exact_mut(SECTOR_BYTES).for_each(|sector| sector::set_checksum(sector, ours.seed));
            }
            prop_assert!(Record::from_sectors(&ours, &damaged).is_none_or(|found| found == record));
        }
    }

    #[test]
    fn an_encrypted_pool_takes_no_record_that_was_made_without_its_key() {
        for forger in [codec(7, None), codec(7, Some(2))] {
            let sectors = Record::new(&forger, 3, Position::default(), 5, &[]).to_sectors(&forger);
            assert!(Fragment::parse(&codec(7, Some(1)), &sectors).is_none());
            assert!(codec(7, Some(1)).is_forgery(&sectors));
        }
    }
}
