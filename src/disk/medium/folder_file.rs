//! An open file of a real disk, which its folder can close from under its users.

use std::fs::{self, File};
use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::{Advice, FallocateFlags, OFlags};

use super::{Attempt, DiskFile, ring};
use crate::format::SECTOR_BYTES;

/// What a file system may count towards a file beyond its bytes.
const BOOKKEEPING_BYTES: u64 = 64 << 10;

pub struct FolderFile {
    file: Mutex<Option<Arc<File>>>,
    identity: (u64, u64),
    path: PathBuf,
    unsynced_name: AtomicBool,
    /// How many folders lie between the file and the disk's path.
    depth: usize,
    /// Whether its file system starts a read without waiting for the drive.
    is_asynchronous: bool,
}

impl FolderFile {
    /// Takes up a file that has been opened as `name` in the folder `root`.
    pub fn new(file: File, root: &Path, name: &str, writable: bool) -> io::Result<Self> {
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(io::Error::new(ErrorKind::InvalidData, "not a regular file"));
        }
        // A new access time would wake the drive again later. Only the file's owner may forgo it.
        let set = |flags| rustix::fs::fcntl_setfl(&file, flags);
        set(OFlags::DIRECT | OFlags::NOATIME)
            .or_else(|_| set(OFlags::DIRECT))
            .or_else(|_| set(OFlags::empty()))?;
        // Where the page cache is in the way after all, it must not fetch the rows that we skip.
        let _ = rustix::fs::fadvise(&file, 0, None, Advice::Random);
        Ok(Self {
            is_asynchronous: !writable && is_asynchronous(&file),
            file: Mutex::new(Some(file.into())),
            identity: identity(&metadata),
            path: root.join(name),
            // A file that exists may have been made by a daemon that was killed before its sync.
            unsynced_name: AtomicBool::new(writable),
            depth: name.split('/').count(),
        })
    }

    /// Calls that are under way end first; later ones fail.
    pub fn close(&self) {
        let file = self.file.lock().take();
        drop(file);
    }

    fn file(&self) -> io::Result<Arc<File>> {
        self.file.lock().clone().ok_or_else(|| io::Error::other("the disk was let go"))
    }

    /// Some file systems accept direct I/O at `open`, and then refuse our alignment.
    fn direct_or_cached<T>(&self, mut call: impl FnMut(&File) -> io::Result<T>) -> io::Result<T> {
        let file = self.file()?;
        match call(&file) {
            Err(error) if error.kind() == ErrorKind::InvalidInput => {
                rustix::fs::fcntl_setfl(&file, OFlags::empty())?;
                call(&file)
            }
            result => result,
        }
    }
}

impl DiskFile for FolderFile {
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let mut done = 0;
        while done < into.len() && done % SECTOR_BYTES == 0 {
            let at = offset + done as u64;
            match self.direct_or_cached(|file| file.read_at(&mut into[done..], at)) {
                Ok(0) => break,
                Ok(count) => done += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }

    fn read_within(&self, offset: u64, len: usize, wait: Duration) -> Attempt {
        // ext4 waits for the drive if it has to fetch a block of the file's map. A file that takes
        // no more than its length has none.
        let has_no_map =
            |file: &Arc<File>| file.metadata().is_ok_and(|it| it.blocks() * 512 <= it.len());
        match self.file().ok().filter(|file| self.is_asynchronous && has_no_map(file)) {
            Some(file) => ring::read(&file, offset, len, wait),
            None => Attempt::Declined,
        }
    }

    fn write_at(&self, mut offset: u64, pieces: &[&[u8]]) -> io::Result<()> {
        let mut slices: Vec<_> = pieces.iter().map(|piece| IoSlice::new(piece)).collect();
        let mut left = &mut slices[..];
        while !left.is_empty() {
            match self.direct_or_cached(|file| Ok(rustix::io::pwritev(file, left, offset)?)) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(count) => {
                    IoSlice::advance_slices(&mut left, count);
                    offset += count as u64;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn preallocate(&self, Range { start, end }: Range<u64>) -> io::Result<()> {
        Ok(rustix::fs::fallocate(self.file()?, FallocateFlags::KEEP_SIZE, start, end - start)?)
    }

    fn trim(&self) -> io::Result<()> {
        let file = self.file()?;
        let metadata = file.metadata()?;
        if metadata.blocks() * 512 > metadata.len() + metadata.len() / 256 + BOOKKEEPING_BYTES {
            // btrfs ignores a truncation to the length that a file has.
            file.set_len(metadata.len() + SECTOR_BYTES as u64)?;
            file.set_len(metadata.len())?;
        }
        Ok(())
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.file()?.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.file()?.sync_data()?;
        if self.unsynced_name.load(Relaxed) {
            sync_folders_above(&self.path, self.depth)?;
            self.unsynced_name.store(false, Relaxed);
        }
        // Writes to a file that someone unlinked succeed, and are gone at the next mount.
        if identity(&fs::symlink_metadata(&self.path)?) != self.identity {
            return Err(io::Error::new(ErrorKind::NotFound, "another file took its place"));
        }
        Ok(())
    }
}

fn is_asynchronous(file: &File) -> bool {
    let kinds = [libc::EXT4_SUPER_MAGIC, libc::XFS_SUPER_MAGIC].map(|it| it as rustix::fs::FsWord);
    rustix::fs::fstatfs(file).is_ok_and(|it| kinds.contains(&it.f_type))
}

pub fn identity(metadata: &fs::Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

pub fn sync_folders_above(path: &Path, count: usize) -> io::Result<()> {
    path.ancestors().skip(1).take(count).try_for_each(|folder| File::open(folder)?.sync_all())
}
