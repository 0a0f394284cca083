//! The unit of all that is stored: 4,096 bytes that end in a checksum, a seeded hash of the rest.
//!
//! The seed says where the sector belongs, so a torn, rotten, stale or misplaced one fails alike.

use twox_hash::XxHash3_64;

use crate::buffer::Buffer;

pub const SECTOR_BYTES: usize = 4096;
pub const HASH_BYTES: usize = 8;
/// What the hash at a sector's end covers.
pub const BODY_BYTES: usize = SECTOR_BYTES - HASH_BYTES;

const FRAME_HEAD_BYTES: usize = 12;

/// Tells the kinds of framed documents apart.
pub type Magic = [u8; 8];

pub fn hash(seed: u64, bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(seed, bytes)
}

/// Folds numbers into one seed.
pub fn seed(parts: &[u64]) -> u64 {
    parts.iter().fold(0, |seed, part| hash(seed, &part.to_le_bytes()))
}

/// Replaces the last eight bytes by the hash of those before them.
pub fn set_checksum(bytes: &mut [u8], seed: u64) {
    let (body, tail) = bytes.split_at_mut(bytes.len() - HASH_BYTES);
    tail.copy_from_slice(&hash(seed, body).to_le_bytes());
}

pub fn has_checksum(bytes: &[u8], seed: u64) -> bool {
    bytes
        .split_last_chunk()
        .is_some_and(|(body, tail)| u64::from_le_bytes(*tail) == hash(seed, body))
}

/// Whole sectors under one checksum that hold a short document: a label, a root or a shard's head.
pub fn frame(magic: &Magic, body: &[u8]) -> Buffer {
    let mut frame = Buffer::zeroed(frame_bytes(body.len()));
    frame[..8].copy_from_slice(magic);
    frame[8..FRAME_HEAD_BYTES].copy_from_slice(&(body.len() as u32).to_le_bytes());
    frame[FRAME_HEAD_BYTES..][..body.len()].copy_from_slice(body);
    set_checksum(&mut frame, 0);
    frame
}

/// How long a frame claims to be, by its first sector.
pub fn claimed_frame_bytes(magic: &Magic, start: &[u8]) -> Option<usize> {
    body_bytes(magic, start).map(frame_bytes)
}

/// The document in a frame, if it is whole and of this kind.
pub fn unframe<'a>(magic: &Magic, frame: &'a [u8]) -> Option<&'a [u8]> {
    let len = body_bytes(magic, frame)?;
    (frame.len() == frame_bytes(len) && has_checksum(frame, 0))
        .then(|| &frame[FRAME_HEAD_BYTES..][..len])
}

fn body_bytes(magic: &Magic, start: &[u8]) -> Option<usize> {
    Some(u32::from_le_bytes(*start.strip_prefix(magic)?.first_chunk()?) as usize)
}

fn frame_bytes(body_bytes: usize) -> usize {
    (FRAME_HEAD_BYTES + body_bytes + HASH_BYTES).next_multiple_of(SECTOR_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_flipped_bit_or_other_seed_fails_the_checksum() {
        let mut sector = frame(b"EXAMPLE1", b"body");
        assert_eq!(unframe(b"EXAMPLE1", &sector), Some(&b"body"[..]));
        assert_eq!(unframe(b"EXAMPLE2", &sector), None);
        assert!(!has_checksum(&sector, 1));
        for bit in 0..SECTOR_BYTES * 8 {
            sector[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(unframe(b"EXAMPLE1", &sector), None);
            sector[bit / 8] ^= 1 << (bit % 8);
        }
    }

    #[test]
    fn a_sector_of_zeros_never_has_a_checksum() {
        assert!((0..1000).all(|seed| !has_checksum(&[0; SECTOR_BYTES], seed)));
    }
}
