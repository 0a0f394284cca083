//! A file of pages, and their hashes. When the file takes no more writes, the pages move to the
//! system's temporary folder, and from there to memory.

use std::fs::File;
use std::io;

use rustix::fs::MemfdFlags;

use crate::disk::StateFile;
use crate::format::sector;

pub const PAGE_BYTES: usize = 4096;
/// In place of the hash of a page that SQLite has skipped so far.
const UNWRITTEN: u64 = 0;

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
    /// What has last gone wrong, until someone takes it.
    pub failure: Option<String>,
}

fn hash(number: usize, page: &Page) -> u64 {
    sector::hash(number as u64, page).max(UNWRITTEN + 1)
}

fn offset(number: usize) -> u64 {
    (number * PAGE_BYTES) as u64
}

impl PageFile {
    fn at(file: StateFile, place: Place) -> Self {
        Self { file, place, hashes: Vec::new(), failure: None }
    }

    /// `identity` is the file's device and inode.
    pub fn empty(file: StateFile, identity: (u64, u64)) -> Self {
        Self::at(file, Place::Named(identity))
    }

    /// Takes the pages of a file as they are. Only their [`Self::digest`] can vouch for them.
    pub fn scan(file: StateFile, identity: (u64, u64), bytes: u64) -> io::Result<Self> {
        const PAGES_PER_READ: usize = 256;
        let (mut pages, len) = (Self::empty(file, identity), bytes.div_ceil(PAGE_BYTES as u64));
        let mut chunk = vec![[0; PAGE_BYTES]; PAGES_PER_READ];
        for first in (0..len as usize).step_by(PAGES_PER_READ) {
            let chunk = &mut chunk[..PAGES_PER_READ.min(len as usize - first)];
            pages.file.read_exact_at(chunk.as_flattened_mut(), offset(first))?;
            pages.hashes.extend((first..).zip(&*chunk).map(|(number, page)| hash(number, page)));
        }
        Ok(pages)
    }

    /// An empty one that has no name.
    pub fn temporary() -> io::Result<Self> {
        let file = tempfile::tempfile().map(|file| Self::at(Box::new(file), Place::Temporary));
        file.or_else(|_| Self::in_memory())
    }

    fn in_memory() -> io::Result<Self> {
        let file = File::from(rustix::fs::memfd_create("working-copy", MemfdFlags::CLOEXEC)?);
        Ok(Self::at(Box::new(file), Place::Memory))
    }

    pub fn len(&self) -> usize {
        self.hashes.len()
    }

    /// None for a file that never had a name.
    pub fn identity(&self) -> Option<(u64, u64)> {
        if let Place::Named(identity) = self.place { Some(identity) } else { None }
    }

    /// One hash of all that was written.
    pub fn digest(&self) -> u64 {
        let written = |(number, page_hash): (usize, &u64)| match *page_hash {
            UNWRITTEN => hash(number, &[0; PAGE_BYTES]),
            page_hash => page_hash,
        };
        self.hashes.iter().enumerate().map(written).fold(0, |all, it| sector::seed(&[all, it]))
    }

    pub fn read(&mut self, number: usize, into: &mut Page) -> io::Result<()> {
        let Some(&expected) = self.hashes.get(number).filter(|it| **it != UNWRITTEN) else {
            into.fill(0);
            return Ok(());
        };
        let why = match self.file.read_exact_at(into, offset(number)) {
            Ok(()) if hash(number, into) == expected => return Ok(()),
            Ok(()) => format!("page {number} is not as it was written"),
            Err(error) => format!("page {number} cannot be read: {error}"),
        };
        Err(io::Error::other(self.failure.insert(why).clone()))
    }

    pub fn write(&mut self, number: usize, page: &Page) -> io::Result<()> {
        self.hashes.resize(self.len().max(number + 1), UNWRITTEN);
        self.hashes[number] = UNWRITTEN;
        while let Err(error) = self.file.write_all_at(page, offset(number)) {
            let why = format!("it cannot be written: {error}");
            self.failure = Some(why.clone());
            self.move_to(match self.place {
                Place::Named(_) => Self::temporary()?,
                Place::Temporary => Self::in_memory()?,
                Place::Memory => return Err(error),
            })?;
            self.failure = Some(why);
        }
        self.hashes[number] = hash(number, page);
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

    #[test]
    fn pages_that_find_no_room_move_and_say_why() {
        let mut pages =
            PageFile::empty(Box::new(Cramped(tempfile::tempfile().unwrap(), 3)), (1, 2));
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
