//! One read of a shard, on its disk's own thread, and the verdict on what went wrong.
//!
//! A failure counts against the shard only if the disk is shown to work at that moment. Otherwise
//! it says nothing of the bytes, which may be read again when the disk is back.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::buffer::Buffer;
use crate::disk::{Disk, Io, Place, Priority, is_shortage, read_inline};
use crate::format::{BODY_BYTES, Checksums, DiskId, Layout, PayloadCodec, SECTOR_BYTES};
use crate::store::Segment;

/// A sector is unreadable if it fails so often on a disk that works between the tries.
const SECTOR_TRIES: usize = 3;

/// Some sectors of a shard.
pub struct Fetch {
    disk: DiskId,
    checksums: Checksums,
    stripe: u64,
    run: Range<usize>,
    /// If it tests the tags of an encrypted pool's data sectors too.
    tags: Option<(PayloadCodec, Layout)>,
    /// Finds out which of them the drive cannot read.
    one_by_one: bool,
    is_file_data: bool,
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
    pub fn new(segment: &Segment, stripe: u64, run: &Range<usize>, one_by_one: bool) -> Self {
        Self {
            disk: segment.disks[segment.layout.column_of(run.start)],
            checksums: segment.checksums_of(run.start),
            stripe,
            run: run.clone(),
            tags: None,
            one_by_one,
            is_file_data: !segment.is_checkpoint(),
        }
    }

    pub fn checking_tags(self, segment: &Segment) -> Self {
        let tags = || (segment.payload_codec(), segment.layout.clone());
        Self { tags: segment.layout.key.is_some().then(tags), ..self }
    }

    fn name(&self) -> &str {
        &self.checksums.part.name
    }

    /// The first sector's number in the file.
    fn first(&self) -> u64 {
        self.checksums.part.number(self.stripe, self.run.start)
    }

    fn offset(&self) -> u64 {
        self.first() * SECTOR_BYTES as u64
    }

    pub fn place(&self, priority: Priority) -> Place {
        let bytes = self.offset()..self.offset() + (self.run.len() * SECTOR_BYTES) as u64;
        Place { priority, file: self.checksums.part.seed(0), bytes }
    }

    /// On the caller's thread. None unless every sector has come within `wait`, and is right.
    pub fn run_inline(&self, disk: &Arc<Disk>, wait: Duration) -> Option<Buffer> {
        let bytes =
            read_inline(disk, self.name(), (self.offset(), self.run.len() * SECTOR_BYTES), wait);
        bytes.filter(|bytes| self.bad_sectors(bytes).is_empty())
    }

    /// An error means that the disk is not available.
    pub fn run(&self, io: &Io) -> io::Result<Fetched> {
        let mut bytes = Buffer::dirty(self.run.len() * SECTOR_BYTES);
        let read = match self.one_by_one {
            true => Ok(self.read_one_by_one(io, &mut bytes)?),
            false => io.read(self.name(), self.offset(), &mut bytes),
        };
        let len = match read {
            Ok(len) => len,
            Err(error) => return self.blame(io, error),
        };
        if self.is_file_data {
            io.disk().note_spinning();
        }
        let bad = self.bad_sectors(&bytes[..len]);
        if !bad.is_empty() {
            io.forget(self.name());
            io.check_works(self.disk)?;
            io.count_checksum_errors(bad.len());
        }
        Ok(Fetched::Sectors { is_cut: len < bytes.len(), bytes, bad })
    }

    fn bad_sectors(&self, bytes: &[u8]) -> Vec<usize> {
        let is_bad = |at: &usize| {
            let sector = bytes.get(at * SECTOR_BYTES..(at + 1) * SECTOR_BYTES);
            !sector.is_some_and(|it| self.is_right(self.run.start + at, it))
        };
        (0..self.run.len()).filter(is_bad).collect()
    }

    fn is_right(&self, sector: usize, bytes: &[u8]) -> bool {
        let has_its_tag = |(codec, layout): &(PayloadCodec, Layout)| {
            let number = layout.data_index(sector).map(|it| layout.data_number(self.stripe, it));
            number.is_none_or(|number| codec.is_genuine(number, &bytes[..BODY_BYTES]))
        };
        self.checksums.is_right(self.stripe, sector, bytes) && self.tags.iter().all(has_its_tag)
    }

    fn blame(&self, io: &Io, error: io::Error) -> io::Result<Fetched> {
        if is_shortage(&error) {
            return Err(error);
        }
        io.check_works(self.disk)?;
        match Io::is_about_the_file(&error) {
            true => Ok(Fetched::NoShard),
            // A store has no bad sectors, and has been asked again already.
            false if io.disk().is_bucket() => Err(error),
            false => Ok(Fetched::Failed),
        }
    }

    /// Leaves zeros, which fail their checksum, where a sector cannot be read.
    fn read_one_by_one(&self, io: &Io, bytes: &mut [u8]) -> io::Result<usize> {
        'sectors: for (number, sector) in (self.first()..).zip(bytes.chunks_mut(SECTOR_BYTES)) {
            for _ in 0..SECTOR_TRIES {
                match io.read(self.name(), number * SECTOR_BYTES as u64, sector) {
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
