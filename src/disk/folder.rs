//! A real disk: the folder `flexfs/` inside the path that the user named.
//!
//! Files are opened for direct I/O where the file system allows, so that no byte is cached twice
//! and a read tells what the disk holds.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::RwLock;
use rustix::fs::{Advice, AtFlags, Dir, FlockOperation, Gid, Mode, OFlags, Uid};
use rustix::io::Errno;

use super::sector::{self, SECTOR_BYTES};
use super::{DiskFile, Medium, Site};

pub struct Folder {
    root: PathBuf,
    claimed: RwLock<Option<Arc<File>>>,
    /// How many folders, from the root up, the last claim made.
    new_folders: AtomicUsize,
}

impl Folder {
    pub fn at(disk: &Path) -> Arc<dyn Medium> {
        Arc::new(Self {
            root: disk.join("flexfs"),
            claimed: RwLock::new(None),
            new_folders: 0.into(),
        })
    }

    fn claimed(&self) -> io::Result<Arc<File>> {
        self.claimed.read().clone().ok_or_else(|| io::Error::other("the disk is not attached"))
    }

    fn open_file(&self, name: &str, flags: OFlags) -> io::Result<Arc<dyn DiskFile>> {
        let top = self.claimed()?;
        // Without NONBLOCK, a FIFO in a shard's place would hang the open.
        let all_flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let file = File::from(rustix::fs::openat(&*top, name, all_flags, Mode::RUSR | Mode::WUSR)?);
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(io::Error::new(ErrorKind::InvalidData, "not a regular file"));
        }
        if rustix::fs::fcntl_setfl(&file, OFlags::DIRECT).is_err() {
            rustix::fs::fcntl_setfl(&file, OFlags::empty())?;
        }
        // Where the page cache is in the way after all, it must not fetch the rows that we skip.
        let _ = rustix::fs::fadvise(&file, 0, None, Advice::Random);
        Ok(Arc::new(FolderFile {
            file,
            identity: identity(&metadata),
            path: self.root.join(name),
            // A file that exists may have been made by a daemon that was killed before its sync.
            unsynced_name: AtomicBool::new(flags.contains(OFlags::RDWR)),
            depth: name.split('/').count(),
        }))
    }
}

impl Medium for Folder {
    fn site(&self) -> io::Result<Site> {
        let mut known = self.root.ancestors().map(|path| (path, fs::metadata(path)));
        let absent = |error: &io::Error| error.kind() == ErrorKind::NotFound;
        let (path, metadata) = known
            .find(|(_, metadata)| !metadata.as_ref().is_err_and(absent))
            .ok_or(ErrorKind::NotFound)?;
        let device = metadata?.dev();
        let mount_point = known
            .take_while(|(_, metadata)| metadata.as_ref().is_ok_and(|above| above.dev() == device))
            .last()
            .map_or(path, |(path, _)| path);
        let stats = rustix::fs::statvfs(path)?;
        Ok(Site {
            // Some file systems report no id, so the mount point is part of it.
            file_system: sector::hash(stats.f_fsid, mount_point.as_os_str().as_bytes()) >> 1,
            has_folder: self.root.parent().is_some_and(|disk| path.starts_with(disk)),
            is_system: mount_point == Path::new("/"),
            total_bytes: stats.f_blocks.saturating_mul(stats.f_frsize),
            free_bytes: stats.f_bavail.saturating_mul(stats.f_frsize),
        })
    }

    fn claim(&self, create: bool) -> io::Result<()> {
        // A claim that still holds is kept, so that no one else gets in between.
        if self.confirm(".").is_ok() {
            return Ok(());
        }
        self.release();
        let absent = self.root.ancestors().take_while(|path| !path.exists());
        let new_folders = if create { absent.count() } else { 0 };
        self.new_folders.store(0, Relaxed);
        if new_folders > 0 {
            fs::create_dir_all(self.root.parent().ok_or(ErrorKind::NotFound)?)?;
            // Shards hold every user's bytes, whatever the files' modes say.
            fs::DirBuilder::new().mode(0o700).create(&self.root)?;
            self.new_folders.store(new_folders, Relaxed);
            sync_folders_above(&self.root, new_folders)?;
        }
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let top = File::from(rustix::fs::open(&self.root, flags, Mode::empty())?);
        rustix::fs::flock(&top, FlockOperation::NonBlockingLockExclusive)?;
        *self.claimed.write() = Some(Arc::new(top));
        Ok(())
    }

    fn release(&self) {
        let claimed = self.claimed.write().take();
        if let Some(top) = claimed {
            // A thread that is stuck in a call may keep the folder open for ever.
            let _ = rustix::fs::flock(&*top, FlockOperation::Unlock);
        }
    }

    fn abandon(&self) -> io::Result<()> {
        let mut made = self.root.ancestors().take(self.new_folders.swap(0, Relaxed));
        // Without the lock, what is in the folder may be another mount's.
        let remove = if self.confirm(".").is_ok() { fs::remove_dir_all } else { fs::remove_dir };
        made.next().map_or(Ok(()), remove)?;
        made.try_for_each(fs::remove_dir)
    }

    fn confirm(&self, name: &str) -> io::Result<()> {
        let top = self.claimed()?;
        rustix::fs::statat(&*top, name, AtFlags::SYMLINK_NOFOLLOW)?;
        let here = fs::metadata(&self.root).map_err(io::Error::other)?;
        if identity(&here) != identity(&top.metadata()?) {
            return Err(io::Error::other("another folder took its place"));
        }
        Ok(())
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let top = self.claimed()?;
        for (end, _) in name.match_indices('/') {
            match rustix::fs::mkdirat(&*top, &name[..end], Mode::RWXU) {
                Ok(()) => hand_over(&top, &name[..end])?,
                Err(Errno::EXIST) => {}
                Err(error) => return Err(error.into()),
            }
        }
        self.remove(name)?;
        let file = self.open_file(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)?;
        hand_over(&top, name).map(|()| file)
    }

    fn open(&self, name: &str, writable: bool) -> io::Result<Arc<dyn DiskFile>> {
        self.open_file(name, if writable { OFlags::RDWR } else { OFlags::RDONLY })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let top = self.claimed()?;
        match rustix::fs::unlinkat(&*top, name, AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(Errno::ISDIR) => Ok(rustix::fs::unlinkat(&*top, name, AtFlags::REMOVEDIR)?),
            Err(error) => Err(error.into()),
        }
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let path = Path::new(".").join(folder);
        let entries = match rustix::fs::openat(&*self.claimed()?, path, flags, Mode::empty()) {
            Err(Errno::NOENT) => return Ok(Vec::new()),
            opened => Dir::new(opened?)?,
        };
        let mut names = Vec::new();
        for entry in entries {
            names.push(entry?.file_name().to_string_lossy().into_owned());
        }
        names.retain(|name| name != "." && name != "..");
        Ok(names)
    }
}

struct FolderFile {
    file: File,
    identity: (u64, u64),
    path: PathBuf,
    unsynced_name: AtomicBool,
    /// How many folders lie between the file and the disk's path.
    depth: usize,
}

impl FolderFile {
    /// Some file systems accept direct I/O at `open`, and then refuse our alignment.
    fn direct_or_cached<T>(&self, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        match call() {
            Err(error) if error.kind() == ErrorKind::InvalidInput => {
                rustix::fs::fcntl_setfl(&self.file, OFlags::empty())?;
                call()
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
            match self.direct_or_cached(|| self.file.read_at(&mut into[done..], at)) {
                Ok(0) => break,
                Ok(count) => done += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.direct_or_cached(|| self.file.write_all_at(bytes, offset))
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()?;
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

/// What root makes in a user's pool becomes that user's, who could not mount it otherwise.
fn hand_over(top: &File, name: &str) -> io::Result<()> {
    let owner = rustix::fs::fstat(top)?;
    if owner.st_uid != 0 && rustix::process::geteuid().is_root() {
        let (uid, gid) = (Uid::from_raw(owner.st_uid), Gid::from_raw(owner.st_gid));
        // Some file systems give everything one owner, and refuse this.
        let _ = rustix::fs::chownat(top, name, Some(uid), Some(gid), AtFlags::SYMLINK_NOFOLLOW);
    }
    Ok(())
}

fn identity(metadata: &fs::Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

fn sync_folders_above(path: &Path, count: usize) -> io::Result<()> {
    path.ancestors().skip(1).take(count).try_for_each(|folder| File::open(folder)?.sync_all())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::Buffer;

    fn claimed(disk: &Path) -> Arc<dyn Medium> {
        let medium = Folder::at(disk);
        medium.claim(true).unwrap();
        medium
    }

    #[test]
    fn a_file_that_was_unlinked_or_moved_away_fails_its_sync() {
        let scratch = tempfile::tempdir().unwrap();
        let disk = scratch.path().join("d1");
        let medium = claimed(&disk);
        let (unlinked, moved) = (medium.create("a/b/one").unwrap(), medium.create("two").unwrap());
        unlinked.sync().unwrap();
        medium.remove("a/b/one").unwrap();
        unlinked.write_at(0, &Buffer::zeroed(SECTOR_BYTES)).unwrap();
        assert!(unlinked.sync().is_err());

        medium.confirm("two").unwrap();
        fs::rename(&disk, scratch.path().join("away")).unwrap();
        assert!(moved.sync().is_err());
        assert!(medium.confirm("two").is_err());
    }

    #[test]
    fn a_folder_has_one_claimant_at_a_time() {
        let disk = tempfile::tempdir().unwrap();
        let (first, second) = (claimed(disk.path()), Folder::at(disk.path()));
        assert_eq!(second.claim(false).unwrap_err().kind(), ErrorKind::WouldBlock);
        first.release();
        second.claim(false).unwrap();
    }

    #[test]
    fn only_the_holder_of_the_lock_deletes_a_folder_that_it_made() {
        let scratch = tempfile::tempdir().unwrap();
        let disk = scratch.path().join("d1");
        let maker = claimed(&disk);
        maker.release();
        let other = claimed(&disk);
        other.create("shard").unwrap();
        assert!(maker.abandon().is_err());
        other.confirm("shard").unwrap();
    }

    #[test]
    fn a_fifo_in_a_files_place_is_an_error_and_not_a_hang() {
        let disk = tempfile::tempdir().unwrap();
        let medium = claimed(disk.path());
        let fifo = disk.path().join("flexfs/shard");
        rustix::fs::mkfifoat(rustix::fs::CWD, &fifo, Mode::RWXU).unwrap();
        assert!(medium.open("shard", false).is_err());
        medium.create("shard").unwrap().sync().unwrap();
    }

    #[test]
    fn a_deleted_folder_is_still_on_the_same_file_system() {
        let scratch = tempfile::tempdir().unwrap();
        let disk = scratch.path().join("d1");
        let medium = claimed(&disk);
        let before = medium.site().unwrap().file_system;
        fs::remove_dir_all(&disk).unwrap();
        assert_eq!(medium.site().unwrap().file_system, before);
        assert_ne!(Folder::at(Path::new("/proc/d1")).site().unwrap().file_system, before);
    }
}
