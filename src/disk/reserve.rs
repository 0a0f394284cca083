//! Files that only hold space, so that deletes can commit when other programs have filled a disk.
//!
//! One makes room for journal records. The others make room for a shard of a checkpoint, which
//! takes the place of a record that does not fit, and frees the journal and the checkpoint before.

use std::io;

use super::{Disk, Io};
use crate::buffer::Buffer;
use crate::format::{LABEL_FILE, sector};

const JOURNAL_FILE: &str = "reserve";
const JOURNAL_BYTES: u64 = 1 << 20;
const NOISE_BYTES: u64 = 1 << 20;
/// So much is written at a time, since probes wait in the same queue.
const STEP_BYTES: u64 = 16 << 20;

/// What a disk is known to have.
#[derive(Clone, Copy, Default)]
pub(super) struct Reserves {
    has_journal_file: bool,
    /// None until they have been counted.
    checkpoint_files: Option<usize>,
}

fn checkpoint_file(index: usize) -> String {
    format!("{JOURNAL_FILE}.{index}")
}

/// They grow in length, so that a small pool sets little aside and a large one has few.
fn checkpoint_file_bytes(index: usize) -> u64 {
    ((64 << 10) << (index / 2).min(16)).min(STEP_BYTES)
}

fn checkpoint_files_for(mut bytes: u64) -> usize {
    let is_needed = |&index: &usize| {
        let left = bytes.saturating_sub(checkpoint_file_bytes(index));
        std::mem::replace(&mut bytes, left) > 0
    };
    (0..).take_while(is_needed).count()
}

/// A few too many are kept, so that metadata which hovers around one size writes nothing.
fn is_too_many(files: usize, wanted: usize) -> bool {
    files > wanted + 2
}

impl Disk {
    /// Whether its free space may be little more than its reserves took, if they have been spent.
    pub fn is_nearly_full(&self, checkpoint_bytes: u64) -> bool {
        self.fs_info().free_bytes < 4 * (checkpoint_bytes + JOURNAL_BYTES)
    }

    /// Whether its reserves should be looked for, resized, or made again now that there is room.
    pub fn wants_reserves(&self, checkpoint_bytes: u64) -> bool {
        let (Reserves { has_journal_file, checkpoint_files }, free) =
            (*self.reserves.lock(), self.fs_info().free_bytes);
        let wanted = checkpoint_files_for(checkpoint_bytes);
        checkpoint_files.is_none_or(|files| {
            is_too_many(files, wanted)
                || (files < wanted && free >= checkpoint_file_bytes(files))
                || (!has_journal_file && free > 2 * JOURNAL_BYTES)
        })
    }
}

impl Io<'_> {
    /// Does a step towards what [`Disk::wants_reserves`] asks for.
    pub fn keep_reserves(&self, checkpoint_bytes: u64) -> io::Result<()> {
        let names = self.list("")?;
        let mut files = (0..).take_while(|&index| names.contains(&checkpoint_file(index))).count();
        let (wanted, mut written) = (checkpoint_files_for(checkpoint_bytes), 0);
        while is_too_many(files, wanted) {
            files -= 1;
            self.remove(&checkpoint_file(files))?;
        }
        while files < wanted
            && written < STEP_BYTES
            && self.statfs()?.free_bytes >= checkpoint_file_bytes(files)
        {
            self.fill_with_noise(&checkpoint_file(files), checkpoint_file_bytes(files))?;
            written += checkpoint_file_bytes(files);
            files += 1;
        }
        let mut has_journal_file = names.iter().any(|name| name == JOURNAL_FILE);
        if !has_journal_file && self.statfs()?.free_bytes > 2 * JOURNAL_BYTES {
            self.fill_with_noise(JOURNAL_FILE, JOURNAL_BYTES)?;
            has_journal_file = true;
        }
        *self.disk().reserves.lock() = Reserves { has_journal_file, checkpoint_files: Some(files) };
        self.statfs().map(drop)
    }

    /// Zeros would take no space on a file system that compresses.
    fn fill_with_noise(&self, name: &str, bytes: u64) -> io::Result<()> {
        let file = self.create(name)?;
        let write = |offset: u64| {
            let mut noise = Buffer::dirty((bytes - offset).min(NOISE_BYTES) as usize);
            for (at, word) in (offset / 8..).zip(noise.chunks_mut(8)) {
                word.copy_from_slice(&sector::seed(&[at]).to_le_bytes());
            }
            self.write(&*file, offset, &noise)
        };
        let written = (0..bytes).step_by(NOISE_BYTES as usize).try_for_each(write);
        written.and_then(|()| self.sync(&*file)).inspect_err(|_| drop(self.remove(name)))
    }

    pub(super) fn spend_journal_reserve(&self) -> io::Result<()> {
        self.disk().reserves.lock().has_journal_file = false;
        self.remove(JOURNAL_FILE)
    }

    pub fn spend_reserves(&self) -> io::Result<()> {
        *self.disk().reserves.lock() = Reserves::default();
        let names = self.list("")?;
        let mut reserves = names.iter().filter(|name| name.starts_with(JOURNAL_FILE));
        reserves.try_for_each(|name| self.remove(name))?;
        // A file system with a journal may hand the space out only after its next commit.
        self.sync(&*self.open_writable(LABEL_FILE)?)?;
        self.statfs().map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_files_hold_what_is_asked_for_and_at_most_twice_that() {
        for bytes in (17..36).flat_map(|bits| [1 << bits, (1 << bits) + 1, 3 << bits]) {
            let held: u64 = (0..checkpoint_files_for(bytes)).map(checkpoint_file_bytes).sum();
            assert!((bytes..=2 * bytes).contains(&held), "{held} for {bytes}");
        }
    }
}
