//! A real disk: the folder `flexfs/` inside the path that the user named.
//!
//! Files are opened for direct I/O where the file system allows, so that no byte is cached twice
//! and a read tells what the disk holds.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use rustix::fs::{AtFlags, Dir, FlockOperation, Gid, Mode, OFlags, Uid};
use rustix::io::Errno;

use super::file_system::{self, BlockDevice};
use super::folder_file::{FolderFile, identity, sync_folders_above};
use super::{Backing, DiskFile, FsInfo, Medium};
use crate::disk::is_shortage;

/// Without `NONBLOCK`, a FIFO in a shard's place would hang the open.
const FILE_FLAGS: OFlags = OFlags::CLOEXEC.union(OFlags::NOFOLLOW).union(OFlags::NONBLOCK);
const FOLDER_FLAGS: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

pub struct Folder {
    root: PathBuf,
    claim: RwLock<Option<Claim>>,
    /// Those that it has opened for writing. Readers keep theirs only in a cache.
    files: Mutex<Vec<Weak<FolderFile>>>,
    /// How many folders, from the root up, the last claim made.
    new_folders: AtomicUsize,
}

#[derive(Clone)]
struct Claim {
    /// Holds the lock. None once the files have been closed.
    top: Option<Arc<File>>,
    identity: (u64, u64),
    device: Option<BlockDevice>,
}

impl Folder {
    pub fn at(disk: &Path) -> Arc<dyn Medium> {
        Arc::new(Self {
            root: disk.join("flexfs"),
            claim: RwLock::new(None),
            files: Mutex::default(),
            new_folders: 0.into(),
        })
    }

    fn last_claim(&self) -> io::Result<Claim> {
        self.claim.read().clone().ok_or_else(|| io::Error::other("the disk is not attached"))
    }

    fn claimed(&self) -> io::Result<Arc<File>> {
        if let Some(Claim { top: Some(top), .. }) = &*self.claim.read() {
            return Ok(top.clone());
        }
        let claim = self.last_claim()?;
        // A folder that is not there now has not been emptied, as far as one can tell.
        let hide_kind = |error| if is_shortage(&error) { error } else { io::Error::other(error) };
        let top = self.open_top().map_err(hide_kind)?;
        claim.require_same(&top.metadata()?)?;
        Ok(top.into())
    }

    fn open_top(&self) -> io::Result<File> {
        Ok(rustix::fs::open(&self.root, FOLDER_FLAGS, Mode::empty())?.into())
    }

    /// Whether it holds the lock of the folder that is at its path.
    fn is_locked(&self) -> bool {
        self.last_claim().is_ok_and(|claim| claim.top.is_some()) && self.confirm(".").is_ok()
    }

    fn open_file(&self, name: &str, flags: OFlags) -> io::Result<Arc<dyn DiskFile>> {
        let top = self.claimed()?;
        let file = rustix::fs::openat(&*top, name, flags | FILE_FLAGS, Mode::RUSR | Mode::WUSR)?;
        let writable = flags.contains(OFlags::RDWR);
        let file = Arc::new(FolderFile::new(file.into(), &self.root, name, writable)?);
        if writable {
            let mut files = self.files.lock();
            files.retain(|file| file.strong_count() > 0);
            files.push(Arc::downgrade(&file));
        }
        Ok(file)
    }

    fn close(&self, top: Option<Arc<File>>) {
        let files = std::mem::take(&mut *self.files.lock());
        files.iter().filter_map(Weak::upgrade).for_each(|file| file.close());
        if let Some(top) = top {
            // A thread that is stuck in a call may keep the folder open for ever.
            let _ = rustix::fs::flock(&*top, FlockOperation::Unlock);
        }
    }
}

impl Claim {
    fn require_same(&self, folder: &fs::Metadata) -> io::Result<()> {
        if identity(folder) != self.identity {
            return Err(io::Error::other("another folder took its place"));
        }
        Ok(())
    }
}

impl Medium for Folder {
    fn fs_info(&self) -> io::Result<FsInfo> {
        file_system::fs_info(&self.root)
    }

    fn backing(&self) -> Backing {
        Backing::of(&self.root)
    }

    fn folder_id(&self) -> u64 {
        self.last_claim().map_or(0, |claim| claim.identity.1)
    }

    fn claim(&self, create: bool) -> io::Result<()> {
        // A claim that still holds is kept, so that no one else gets in between.
        if self.is_locked() {
            return Ok(());
        }
        self.close_files();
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
        let top = self.open_top()?;
        rustix::fs::flock(&top, FlockOperation::NonBlockingLockExclusive)?;
        let identity = identity(&top.metadata()?);
        let (top, device) = (Some(top.into()), BlockDevice::of(identity.0));
        *self.claim.write() = Some(Claim { top, identity, device });
        Ok(())
    }

    fn release(&self) {
        let claim = self.claim.write().take();
        self.close(claim.and_then(|claim| claim.top));
    }

    fn close_files(&self) {
        let top = self.claim.write().as_mut().and_then(|claim| claim.top.take());
        self.close(top);
    }

    fn abandon(&self) -> io::Result<()> {
        let mut made = self.root.ancestors().take(self.new_folders.swap(0, Relaxed));
        // Without the lock, what is in the folder may be another mount's.
        let remove = if self.is_locked() { fs::remove_dir_all } else { fs::remove_dir };
        made.next().map_or(Ok(()), remove)?;
        made.try_for_each(fs::remove_dir)
    }

    fn confirm(&self, name: &str) -> io::Result<()> {
        let (claim, top) = (self.last_claim()?, self.claimed()?);
        // A file system that has shut down still answers `stat` from memory, but refuses this.
        rustix::fs::openat(&*top, name, OFlags::RDONLY | FILE_FLAGS, Mode::empty())?;
        claim.require_same(&fs::metadata(&self.root).map_err(io::Error::other)?)?;
        claim.device.iter().try_for_each(BlockDevice::confirm)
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

    fn length(&self, name: &str) -> io::Result<u64> {
        let stat = rustix::fs::statat(&*self.claimed()?, name, AtFlags::SYMLINK_NOFOLLOW)?;
        Ok(stat.st_size as u64)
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
        let path = Path::new(".").join(folder);
        let entries = match rustix::fs::openat(&*self.claimed()?, path, FOLDER_FLAGS, Mode::empty())
        {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::buffer::Buffer;
    use crate::format::SECTOR_BYTES;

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
        unlinked.write_at(0, &[&Buffer::zeroed(SECTOR_BYTES)]).unwrap();
        assert!(unlinked.sync().is_err());

        medium.confirm("two").unwrap();
        fs::rename(&disk, scratch.path().join("away")).unwrap();
        assert!(moved.sync().is_err());
        assert!(medium.confirm("two").is_err());
    }

    #[test]
    fn a_disk_whose_files_were_closed_holds_no_descriptor_and_can_still_be_read() {
        let disk = tempfile::tempdir().unwrap();
        let is_on_the_disk = |entry: &fs::DirEntry| {
            fs::read_link(entry.path()).is_ok_and(|target| target.starts_with(disk.path()))
        };
        let descriptors =
            || fs::read_dir("/proc/self/fd").unwrap().flatten().filter(is_on_the_disk).count();
        let (medium, mut sector) = (claimed(disk.path()), Buffer::zeroed(SECTOR_BYTES));
        let held = medium.create("shard").unwrap();
        held.write_at(0, &[&sector]).unwrap();
        assert_eq!(descriptors(), 2);

        medium.close_files();
        assert!(held.sync().is_err());
        let read = medium.open("shard", false).unwrap().read_at(0, &mut sector);
        assert_eq!((read.unwrap(), descriptors()), (SECTOR_BYTES, 0));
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
        let before = medium.fs_info().unwrap().file_system;
        fs::remove_dir_all(&disk).unwrap();
        assert_eq!(medium.fs_info().unwrap().file_system, before);
        assert_ne!(Folder::at(Path::new("/proc/d1")).fs_info().unwrap().file_system, before);
    }
}
