//! The one number by which a savepoint vouches for the hashes of all its pages.
//!
//! In an encrypted copy it takes the key to work out. Otherwise pages of different times, each of
//! them genuine, could be put together to a copy that never was.

use std::sync::Arc;

use crate::crypto::PoolKey;
use crate::format::{Position, encode};

/// In place of the hash of a page that SQLite has skipped so far.
pub const UNWRITTEN: u64 = 0;

#[derive(Clone)]
pub struct HashSum {
    key: Option<Arc<PoolKey>>,
    sum: u64,
}

impl HashSum {
    pub fn of(hashes: &[u64], key: Option<Arc<PoolKey>>) -> Self {
        let mut sum = Self { key, sum: 0 };
        hashes.iter().enumerate().for_each(|(number, hash)| sum.replace(number, UNWRITTEN, *hash));
        sum
    }

    pub fn key(&self) -> Option<Arc<PoolKey>> {
        self.key.clone()
    }

    pub fn replace(&mut self, number: usize, old: u64, new: u64) {
        let term = |hash: u64| match &self.key {
            Some(key) if hash != UNWRITTEN => {
                key.digest([0, number as u64, hash].map(u64::to_le_bytes).as_flattened())
            }
            _ => hash,
        };
        self.sum = self.sum.wrapping_sub(term(old)).wrapping_add(term(new));
    }

    /// Hides a commit's hash, which would let a guess at its rows be tested, or shows it again.
    pub fn toggle_mask(&self, commit: Position) -> Position {
        let mask =
            self.key.as_ref().map(|key| key.digest(&encode(&(2u8, commit.epoch, commit.number))));
        Position { hash: commit.hash ^ mask.unwrap_or(0), ..commit }
    }

    /// What the header of a savepoint with so many pages says of it.
    pub fn for_header(&self, shows: Position, pages: usize) -> u64 {
        let digest = |key: &Arc<PoolKey>| key.digest(&encode(&(1u8, shows, pages, self.sum)));
        self.key.as_ref().map_or(self.sum, digest)
    }
}
