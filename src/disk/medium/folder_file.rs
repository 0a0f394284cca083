//! An open file of a real disk, which its folder can close from under its users.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use rustix::fs::{Advice, OFlags};

use super::DiskFile;
use crate::format::SECTOR_BYTES;

pub struct FolderFile {
    file: Mutex<Option<Arc<File>>>,
    identity: (u64, u64),
    path: PathBuf,
    unsynced_name: AtomicBool,
    /// How many folders lie between the file and the disk's path.
    depth: usize,
}

impl FolderFile {
    /// Takes up a file that has been opened as `name` in the folder `root`.
    pub fn new(file: File, root: &Path, name: &str, writable: bool) -> io::Result<Self> {
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(io::Error::new(ErrorKind::InvalidData, "not a regular file"));
        }
        if rustix::fs::fcntl_setfl(&file, OFlags::DIRECT).is_err() {
            rustix::fs::fcntl_setfl(&file, OFlags::empty())?;
        }
        // Where the page cache is in the way after all, it must not fetch the rows that we skip.
        let _ = rustix::fs::fadvise(&file, 0, None, Advice::Random);
        Ok(Self {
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

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.direct_or_cached(|file| file.write_all_at(bytes, offset))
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

pub fn identity(metadata: &fs::Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

pub fn sync_folders_above(path: &Path, count: usize) -> io::Result<()> {
    path.ancestors().skip(1).take(count).try_for_each(|folder| File::open(folder)?.sync_all())
}
