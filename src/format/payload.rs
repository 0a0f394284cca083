//! What a data sector holds: some payload, and the proof that it is the one that was written there.
//!
//! The proof is a checksum. In an encrypted pool it is a tag, and the payload is ciphertext.

use std::sync::Arc;

use super::sector::{self, HASH_BYTES};
use super::{BODY_BYTES, SegmentInfo};
use crate::crypto::{Nonce, PoolKey, Subkey, TAG_BYTES};

const ENCRYPTED_BYTES: usize = BODY_BYTES - TAG_BYTES;

/// Users' bytes in a data sector.
pub const fn sector_payload_bytes(is_encrypted: bool) -> usize {
    if is_encrypted { ENCRYPTED_BYTES } else { BODY_BYTES - HASH_BYTES }
}

/// For the data sectors of one segment, which are numbered through all its stripes.
pub enum PayloadCodec {
    Plain { first_seed: u64 },
    Encrypted(Arc<Subkey>),
}

impl PayloadCodec {
    pub fn of(segment: &SegmentInfo, key: Option<&PoolKey>) -> Self {
        match key {
            Some(key) => Self::Encrypted(key.for_data(segment.id, segment.salt)),
            None => Self::Plain { first_seed: segment.payload_seed() },
        }
    }

    /// Turns a body that begins with the payload into what is stored. It is done once for a sector.
    pub fn seal(&self, number: u64, body: &mut [u8]) {
        match self {
            Self::Plain { first_seed } => {
                sector::set_checksum(body, first_seed.wrapping_add(number))
            }
            Self::Encrypted(key) => {
                let (text, tag) = body.split_at_mut(ENCRYPTED_BYTES);
                tag.copy_from_slice(&key.seal(nonce(number, 0), &[], text));
            }
        }
    }

    pub fn is_genuine(&self, number: u64, body: &[u8]) -> bool {
        match self {
            Self::Plain { first_seed } => {
                sector::has_checksum(body, first_seed.wrapping_add(number))
            }
            Self::Encrypted(_) => self.copy(number, body, 0, &mut [0; ENCRYPTED_BYTES]),
        }
    }

    /// Copies payload from `at` on. Returns false if decrypting shows that it is not genuine.
    #[must_use]
    pub fn copy(&self, number: u64, body: &[u8], at: usize, into: &mut [u8]) -> bool {
        let Self::Encrypted(key) = self else {
            into.copy_from_slice(&body[at..][..into.len()]);
            return true;
        };
        let (text, tag) = body.split_at(ENCRYPTED_BYTES);
        if into.len() == ENCRYPTED_BYTES {
            return key.open_into(nonce(number, 0), text, tag, into);
        }
        let mut whole = [0; ENCRYPTED_BYTES];
        let is_genuine = key.open_into(nonce(number, 0), text, tag, &mut whole);
        into.copy_from_slice(&whole[at..][..into.len()]);
        is_genuine
    }
}

pub(super) fn nonce(number: u64, column: u32) -> Nonce {
    let mut nonce = Nonce::default();
    nonce[..8].copy_from_slice(&number.to_le_bytes());
    nonce[8..].copy_from_slice(&column.to_le_bytes());
    nonce
}
