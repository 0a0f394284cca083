//! A file that only holds space, so that deletes can commit when other programs have filled a disk.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::sector;
use super::{Buffer, Disk, Io};

const RESERVE_FILE: &str = "reserve";
const RESERVE_BYTES: usize = 1 << 20;

impl Disk {
    /// Whether its reserve should be looked for, or made again now that there is room to spare.
    pub fn wants_reserve(&self) -> bool {
        let has_room = self.site().free_bytes > 2 * RESERVE_BYTES as u64;
        !self.has_reserve.load(Relaxed) && has_room && self.trouble().is_none()
    }
}

impl Io<'_> {
    pub fn keep_reserve(&self) -> io::Result<()> {
        if !self.list("")?.iter().any(|name| name == RESERVE_FILE) {
            // Zeros would take no space on a file system that compresses.
            let mut noise = Buffer::dirty(RESERVE_BYTES);
            for (at, word) in noise.chunks_mut(8).enumerate() {
                word.copy_from_slice(&sector::seed(&[at as u64]).to_le_bytes());
            }
            let file = self.create(RESERVE_FILE)?;
            let written = self.write(&*file, 0, &noise).and_then(|()| self.sync(&*file));
            written.inspect_err(|_| drop(self.remove(RESERVE_FILE)))?;
        }
        self.disk().has_reserve.store(true, Relaxed);
        Ok(())
    }

    pub fn spend_reserve(&self) -> io::Result<()> {
        self.disk().has_reserve.store(false, Relaxed);
        self.remove(RESERVE_FILE)
    }
}
