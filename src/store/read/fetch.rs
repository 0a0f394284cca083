//! One read of a shard, on its disk's own thread, and the verdict on what went wrong.
//!
//! A failure counts against the shard only if the disk is shown to work at that moment. Otherwise
//! it says nothing of the bytes, which may be read again when the disk is back.

use std::io;

use crate::buffer::Buffer;
use crate::disk::{Io, is_shortage};
use crate::format::{DiskId, SECTOR_BYTES, sector};

/// A sector is unreadable if it fails so often on a disk that works between the tries.
const SECTOR_TRIES: usize = 3;

/// Some sectors of a shard.
pub struct Fetch {
    pub disk: DiskId,
    pub name: String,
    /// Of the shard's column.
    pub seed: u64,
    pub first: u64,
    pub count: usize,
    /// Finds out which of them the drive cannot read.
    pub one_by_one: bool,
}

/// What a disk that works has said.
pub enum Fetched {
    Sectors {
        bytes: Buffer,
        /// Those that are wrong or unreadable, counted from the first.
        bad: Vec<usize>,
        /// The file is too short.
        is_cut: bool,
    },
    NoShard,
    /// It failed the read as a whole, and some of the sectors may be sound.
    Failed,
}

impl Fetch {
    /// An error means that the disk is not available.
    pub fn run(&self, io: &Io) -> io::Result<Fetched> {
        let mut bytes = Buffer::dirty(self.count * SECTOR_BYTES);
        let read = match self.one_by_one {
            true => Ok(self.read_one_by_one(io, &mut bytes)?),
            false => io.read(&self.name, self.first * SECTOR_BYTES as u64, &mut bytes),
        };
        let len = match read {
            Ok(len) => len,
            Err(error) => return self.blame(io, error),
        };
        let is_bad = |at: &usize| {
            let sector = bytes[..len].get(at * SECTOR_BYTES..(at + 1) * SECTOR_BYTES);
            let seed = self.seed.wrapping_add(self.first + *at as u64);
            !sector.is_some_and(|it| sector::has_checksum(it, seed))
        };
        let bad: Vec<usize> = (0..self.count).filter(is_bad).collect();
        if !bad.is_empty() {
            io.forget(&self.name);
            io.check_works(self.disk)?;
            io.count_checksum_errors(bad.len());
        }
        Ok(Fetched::Sectors { is_cut: len < bytes.len(), bytes, bad })
    }

    fn blame(&self, io: &Io, error: io::Error) -> io::Result<Fetched> {
        if is_shortage(&error) {
            return Err(error);
        }
        io.check_works(self.disk)?;
        Ok(if Io::is_about_the_file(&error) { Fetched::NoShard } else { Fetched::Failed })
    }

    /// Leaves zeros, which fail their checksum, where a sector cannot be read.
    fn read_one_by_one(&self, io: &Io, bytes: &mut [u8]) -> io::Result<usize> {
        'sectors: for (number, sector) in (self.first..).zip(bytes.chunks_mut(SECTOR_BYTES)) {
            for _ in 0..SECTOR_TRIES {
                match io.read(&self.name, number * SECTOR_BYTES as u64, sector) {
                    Ok(SECTOR_BYTES) => continue 'sectors,
                    Ok(_) => break,
                    Err(error) => drop(self.blame(io, error)?),
                }
            }
            sector.fill(0);
        }
        Ok(bytes.len())
    }
}
