//! A file of pages, and their hashes. When the file takes no more writes, the pages move to the
//! system's temporary folder, and from there to memory.

use std::fs::File;
use std::io;
use std::sync::Arc;

use rustix::fs::MemfdFlags;

use super::hash_sum::{HashSum, UNWRITTEN};
use super::savepoint::{RedoLogs, Savepoint, SideFiles};
use crate::crypto::PoolKey;
use crate::disk::StateFile;
use crate::format::{Position, sector};

pub const PAGE_BYTES: usize = 4096;

pub type Page = [u8; PAGE_BYTES];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    /// In the state folder, with this device and inode.
    Named((u64, u64)),
    Temporary,
    Memory,
}

pub struct PageFile {
    file: StateFile,
    place: Place,
    hashes: Vec<u64>,
    hash_sum: HashSum,
    /// Only the copy in the state folder has savepoints.
    logs: Option<RedoLogs>,
    /// What has last gone wrong, until someone takes it.
    pub failure: Option<String>,
}

fn hash(number: usize, page: &Page) -> u64 {
    sector::hash(number as u64, page).max(UNWRITTEN + 1)
}

pub fn offset(number: usize) -> u64 {
    (number * PAGE_BYTES) as u64
}

impl PageFile {
    fn at(file: StateFile, place: Place, key: Option<Arc<PoolKey>>) -> Self {
        Self {
            file,
            place,
            hashes: Vec::new(),
            hash_sum: HashSum::of(&[], key),
            logs: None,
            failure: None,
        }
    }

    /// `identity` is the file's device and inode.
    pub fn empty(file: StateFile, identity: (u64, u64), key: Option<Arc<PoolKey>>) -> Self {
        Self::at(file, Place::Named(identity), key)
    }

    /// The pages of the last savepoint, and the commit that they show. Unless it `is_writable`,
    /// changes go to a temporary file.
    pub fn resume(
        file: StateFile,
        identity: (u64, u64),
        side_files: SideFiles,
        is_writable: bool,
        key: Option<Arc<PoolKey>>,
    ) -> Option<(Self, Position)> {
        let (mut logs, shows, hashes, hash_sum) = RedoLogs::load(&file, side_files, key)?;
        if !is_writable {
            logs.divert_to(Self::temporary(None).ok()?.file);
        }
        Some((
            Self { hashes, hash_sum, logs: Some(logs), ..Self::empty(file, identity, None) },
            shows,
        ))
    }

    /// An empty one that has no name.
    pub fn temporary(key: Option<Arc<PoolKey>>) -> io::Result<Self> {
        match tempfile::tempfile() {
            Ok(file) => Ok(Self::at(Arc::new(file), Place::Temporary, key)),
            Err(_) => Self::in_memory(key),
        }
    }

    fn in_memory(key: Option<Arc<PoolKey>>) -> io::Result<Self> {
        let file = File::from(rustix::fs::memfd_create("working-copy", MemfdFlags::CLOEXEC)?);
        Ok(Self::at(Arc::new(file), Place::Memory, key))
    }

    /// What its pages are encrypted with before they get here.
    pub fn key(&self) -> Option<Arc<PoolKey>> {
        self.hash_sum.key()
    }

    pub fn len(&self) -> usize {
        self.hashes.len()
    }

    /// None for a file that never had a name.
    pub fn identity(&self) -> Option<(u64, u64)> {
        if let Place::Named(identity) = self.place { Some(identity) } else { None }
    }

    /// From now on it can have savepoints.
    pub fn keep_savepoints_in(&mut self, side_files: SideFiles) {
        self.logs = Some(RedoLogs::new(side_files));
    }

    /// Has the pages as they are now become a savepoint, unless another is still pending.
    pub fn cut(&mut self, shows: Position) {
        if let Some(logs) = &mut self.logs {
            logs.cut(&self.file, &self.hashes, &self.hash_sum, shows);
        }
    }

    pub fn pending_savepoint(&self) -> Option<Arc<Savepoint>> {
        self.logs.as_ref()?.pending.clone()
    }

    /// Takes in what became of writing a savepoint. After a failure, the pages leave the file.
    pub fn conclude(
        &mut self,
        savepoint: &Arc<Savepoint>,
        outcome: io::Result<()>,
    ) -> io::Result<()> {
        if self.pending_savepoint().is_none_or(|it| !Arc::ptr_eq(&it, savepoint)) {
            return Ok(());
        }
        outcome.or_else(|error| self.evacuate(error))?;
        self.logs.iter_mut().for_each(|logs| logs.pending = None);
        Ok(())
    }

    /// Reads its first so many pages.
    pub fn verify(&mut self, pages: usize) -> io::Result<()> {
        let mut page = [0; PAGE_BYTES];
        (0..pages.min(self.len())).try_for_each(|number| self.read(number, &mut page))
    }

    /// Where a page is now.
    pub fn locate(&self, number: usize) -> (&StateFile, u64) {
        let logged = self.logs.as_ref().and_then(|logs| logs.find(number));
        logged.unwrap_or((&self.file, offset(number)))
    }

    pub fn read(&mut self, number: usize, into: &mut Page) -> io::Result<()> {
        let Some(&expected) = self.hashes.get(number).filter(|it| **it != UNWRITTEN) else {
            into.fill(0);
            return Ok(());
        };
        let (file, at) = self.locate(number);
        let why = match file.read_exact_at(into, at) {
            Ok(()) if hash(number, into) == expected => return Ok(()),
            Ok(()) => format!("page {number} is not as it was written"),
            Err(error) => format!("page {number} cannot be read: {error}"),
        };
        Err(io::Error::other(self.failure.insert(why).clone()))
    }

    pub fn write(&mut self, number: usize, page: &Page) -> io::Result<()> {
        self.hashes.resize(self.len().max(number + 1), UNWRITTEN);
        self.set_hash(number, UNWRITTEN);
        loop {
            let logged = self.logs.as_mut().and_then(|logs| logs.place(number));
            let (file, at) = logged.unwrap_or((&self.file, offset(number)));
            let Err(error) = file.write_all_at(page, at) else { break };
            self.evacuate(error)?;
        }
        self.set_hash(number, hash(number, page));
        Ok(())
    }

    fn set_hash(&mut self, number: usize, hash: u64) {
        let old = std::mem::replace(&mut self.hashes[number], hash);
        self.hash_sum.replace(number, old, hash);
    }

    /// Moves the pages out of a file that has failed a write.
    fn evacuate(&mut self, error: io::Error) -> io::Result<()> {
        let why = format!("it cannot be written: {error}");
        self.failure = Some(why.clone());
        self.move_to(match self.place {
            Place::Named(_) => Self::temporary(self.key())?,
            Place::Temporary => Self::in_memory(self.key())?,
            Place::Memory => return Err(error),
        })?;
        self.failure = Some(why);
        Ok(())
    }

    /// Copies the pages to an empty file, and goes on there, or wherever that one has to move.
    pub fn move_to(&mut self, mut other: Self) -> io::Result<()> {
        let mut page = [0; PAGE_BYTES];
        for number in 0..self.len() {
            self.read(number, &mut page)?;
            other.write(number, &page)?;
        }
        *self = other;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    /// A file on a disk with room for so many pages.
    struct Cramped(File, usize);

    impl FileExt for Cramped {
        fn read_at(&self, into: &mut [u8], at: u64) -> io::Result<usize> {
            self.0.read_at(into, at)
        }

        fn write_at(&self, bytes: &[u8], at: u64) -> io::Result<usize> {
            if at >= offset(self.1) {
                return Err(io::ErrorKind::StorageFull.into());
            }
            self.0.write_at(bytes, at)
        }
    }

    impl crate::disk::LocalFile for Cramped {
        fn sync(&self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn pages_that_find_no_room_move_and_say_why() {
        let mut pages =
            PageFile::empty(Arc::new(Cramped(tempfile::tempfile().unwrap(), 3)), (1, 2), None);
        (0..9).for_each(|number| pages.write(number, &[number as u8; PAGE_BYTES]).unwrap());
        assert_eq!(pages.identity(), None);
        assert!(pages.failure.take().unwrap().contains("cannot be written"));
        let mut page = [0; PAGE_BYTES];
        for number in 0..9 {
            pages.read(number, &mut page).unwrap();
            assert_eq!(page, [number as u8; PAGE_BYTES]);
        }
    }
}
