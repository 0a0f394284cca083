//! The working copy's file: who may use it, whether it can be trusted, and how pages get into it.
//!
//! A mount goes on from its last savepoint. A copy that has none, for whatever reason, is rebuilt and
//! not examined. The pool does not depend on the file: while the state folder fails, the pages are
//! kept elsewhere.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags};
use rustix::fs::FlockOperation;
use uuid::Uuid;

use super::Tables;
use super::pages::{
    ENCRYPTED_MAGIC, PAGE_BYTES, PageFile, Pages, SideFiles, Signature, connect_unverified,
    signature,
};
use super::schema::APPLICATION_ID;
use super::stamp::Stamp;
use crate::crypto::PoolKey;
use crate::disk::Host;
use crate::format::Position;
use crate::meta::Refusal;

const APPLICATION_ID_AT: u64 = 68;
/// Every release locks the file of this name.
const LOCK_SUFFIX: &str = ".seal";
const SIDE_SUFFIXES: [&str; 3] = [".hashes", ".redo0", ".redo1"];
const DRAFT_SUFFIX: &str = ".new";

pub struct DbFile {
    path: PathBuf,
    host: Arc<dyn Host>,
    key: Option<Arc<PoolKey>>,
    /// Locked while it is here. None if the state folder has failed so far.
    lock: Mutex<Option<Arc<File>>>,
}

/// What was found at the path.
pub struct Inspection {
    pub stamp: Stamp,
    /// Its last savepoint, and the commit that this shows.
    pub saved: Option<(Tables, Position)>,
}

impl DbFile {
    /// Refuses a path that is wrong, but not a state folder that is full or fails.
    pub fn lock(
        path: &Path,
        host: Arc<dyn Host>,
        key: Option<Arc<PoolKey>>,
    ) -> Result<Self, Refusal> {
        use ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
        let copy = Self { path: path.into(), host, key, lock: Mutex::new(None) };
        match copy.held_lock() {
            Err(error)
                if !matches!(error.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem)
                    && !matches!(error.raw_os_error(), Some(libc::EIO | libc::EUCLEAN)) =>
            {
                Err(Refusal::WorkingCopy { path: path.into(), why: error.to_string() })
            }
            _ => Ok(copy),
        }
    }

    /// It is made and locked anew if it has vanished.
    fn held_lock(&self) -> io::Result<Arc<File>> {
        let (mut held, path) = (self.lock.lock(), self.beside(LOCK_SUFFIX));
        if let Some(lock) = held.as_ref()
            && identity_at(&path).is_ok_and(|at| identity(lock).is_ok_and(|it| it == at))
        {
            return Ok(lock.clone());
        } else if !path.exists() && is_someone_elses(&self.path)? {
            return Err(io::Error::other("it exists, and is not a working copy of flexfs"));
        }
        let folder = self.path.parent().unwrap_or(&self.path);
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let lock = private_file(&path)?;
        rustix::fs::flock(&lock, FlockOperation::NonBlockingLockExclusive).map_err(|_| {
            io::Error::other("another mount uses it, perhaps of a copy of this pool")
        })?;
        Ok(held.insert(lock.into()).clone())
    }

    /// Deletes a pool's copy, with its side files, unless a mount uses it. Returns false if what is
    /// at the path, if anything, does not say that it is that pool's.
    pub fn remove(path: &Path, pool: Uuid, host: Arc<dyn Host>) -> io::Result<bool> {
        let copy = Self { path: path.into(), host, key: None, lock: Mutex::new(None) };
        if !path.exists() || !copy.beside(LOCK_SUFFIX).exists() {
            return Ok(false);
        }
        copy.held_lock()?;
        if start_of(path).ok() != Some(signature(pool))
            && copy.inspect(false, 0).is_none_or(|found| found.stamp.pool != pool)
        {
            return Ok(false);
        }
        let suffixes = ["", DRAFT_SUFFIX].into_iter().chain(SIDE_SUFFIXES).chain([LOCK_SUFFIX]);
        suffixes.map(|suffix| fs::remove_file(copy.beside(suffix))).try_for_each(|removed| {
            removed.or_else(|it| if it.kind() == ErrorKind::NotFound { Ok(()) } else { Err(it) })
        })?;
        Ok(true)
    }

    pub fn unlock(&self) {
        if let Some(lock) = self.lock.lock().take() {
            let _ = rustix::fs::flock(&*lock, FlockOperation::Unlock);
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// None if the copy says nothing of itself. So many of its pages are verified at once.
    pub fn inspect(&self, writable: bool, verified_pages: usize) -> Option<Inspection> {
        let saved = self.last_savepoint(writable, verified_pages);
        let stamp = saved.as_ref().and_then(|(tables, _)| Stamp::read(&tables.db));
        Some(Inspection { stamp: stamp.or_else(|| self.unverified_stamp())?, saved })
    }

    fn unverified_stamp(&self) -> Option<Stamp> {
        if let Some(key) = self.key.clone() {
            return Stamp::read(&connect_unverified(File::open(&self.path).ok()?, key).ok()?);
        }
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let db = Connection::open_with_flags(&self.path, flags).ok()?;
        // After a crash the file may be shorter than its header says, which this lets pass.
        db.execute_batch("PRAGMA writable_schema = ON").ok()?;
        Stamp::read(&db)
    }

    fn last_savepoint(&self, writable: bool, verified_pages: usize) -> Option<(Tables, Position)> {
        self.lock.lock().as_ref()?;
        let open = |path: &Path| File::options().read(true).write(writable).open(path);
        let (file, side_files) = (open(&self.path).ok()?, self.side_files(open).ok()?);
        let (identity, file) = (identity(&file).ok()?, self.host.state_file(file));
        let (mut pages, shows) =
            PageFile::resume(file, identity, side_files, writable, self.key.clone())?;
        pages.verify(verified_pages).ok()?;
        Some((Tables::resume(pages).ok()?, shows))
    }

    fn side_files(&self, open: impl Fn(&Path) -> io::Result<File>) -> io::Result<SideFiles> {
        let open = |suffix| open(&self.beside(suffix)).map(|file| self.host.state_file(file));
        let [hashes, one, other] = SIDE_SUFFIXES.map(open);
        Ok(SideFiles { hashes: hashes?, logs: [one?, other?] })
    }

    /// An empty file beside the copy, which [`Self::take_in`] puts in its place.
    pub fn draft(&self) -> io::Result<PageFile> {
        self.held_lock()?;
        let path = self.beside(DRAFT_SUFFIX);
        remove(&path)?;
        let file = private_file(&path)?;
        let identity = identity(&file)?;
        Ok(PageFile::empty(self.host.state_file(file), identity, self.key.clone()))
    }

    /// Succeeds if these are the pages at the path, and their file system is up.
    pub fn confirm(&self, pages: &Pages) -> io::Result<()> {
        let found = identity_at(&self.path)?;
        SIDE_SUFFIXES.iter().try_for_each(|it| identity_at(&self.beside(it)).map(drop))?;
        if pages.file().identity() != Some(found) {
            return Err(io::Error::other("another file took its place"));
        }
        Ok(())
    }

    /// Makes these pages the copy. If that fails, they stay of use where they are.
    pub fn take_in(&self, pages: &Pages) -> io::Result<()> {
        let (draft, mut file) = (self.beside(DRAFT_SUFFIX), pages.file());
        let is_drafted =
            |file: &PageFile| identity_at(&draft).is_ok_and(|it| file.identity() == Some(it));
        let mut take_in = || {
            if !is_drafted(&file) {
                self.require_room((file.len() * PAGE_BYTES) as u64)?;
                file.move_to(self.draft()?)?;
            }
            if !is_drafted(&file) {
                return Err(io::Error::other(file.failure.take().unwrap_or_default()));
            }
            // New files, so that a savepoint of the old copy that is still being written misses them.
            let side_files =
                self.side_files(|path| remove(path).and_then(|()| private_file(path)))?;
            // Other programs may have left these.
            ["-wal", "-shm", "-journal"].iter().try_for_each(|it| remove(&self.beside(it)))?;
            fs::rename(&draft, &self.path)?;
            file.keep_savepoints_in(side_files);
            Ok(())
        };
        let taken = take_in();
        if taken.is_err() && self.held_lock().is_ok() {
            let _ = remove(&draft);
        }
        taken
    }

    /// The copy must not take the last room of a system disk that has only just got some.
    fn require_room(&self, bytes: u64) -> io::Result<()> {
        let stats = rustix::fs::fstatvfs(&*self.held_lock()?)?;
        // Some file systems tell no size.
        if stats.f_blocks > 0 && stats.f_bavail.saturating_mul(stats.f_frsize) < 2 * bytes {
            return Err(io::Error::new(ErrorKind::StorageFull, "its file system is full"));
        }
        Ok(())
    }

    fn beside(&self, suffix: &str) -> PathBuf {
        let mut name = self.path.as_os_str().to_owned();
        name.push(suffix);
        name.into()
    }
}

/// Empty tables in a file that has no name, and goes when they do.
pub fn scratch_tables(key: Option<Arc<PoolKey>>) -> io::Result<Tables> {
    Tables::create(PageFile::temporary(key)?)
}

/// The copy holds every name in the pool, and the newest bytes of its files.
fn private_file(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

fn identity(file: &File) -> io::Result<(u64, u64)> {
    file.metadata().map(|metadata| (metadata.dev(), metadata.ino()))
}

/// It opens the file, since a file system that has shut down still answers `stat`.
fn identity_at(path: &Path) -> io::Result<(u64, u64)> {
    identity(&File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?)
}

fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path)
        .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

fn start_of(path: &Path) -> io::Result<Signature> {
    let mut start = Signature::default();
    File::open(path)?.read_exact_at(&mut start, 0).map(|()| start)
}

/// A slip in `--meta` must not cost the user a file.
fn is_someone_elses(path: &Path) -> io::Result<bool> {
    let mut id = [0; 4];
    Ok(match fs::metadata(path) {
        Err(_) => false,
        Ok(file) if !file.is_file() => true,
        Ok(file) if file.len() < APPLICATION_ID_AT + 4 => file.len() > 0,
        Ok(_) if start_of(path)?.starts_with(ENCRYPTED_MAGIC) => false,
        Ok(_) => {
            File::open(path)?.read_exact_at(&mut id, APPLICATION_ID_AT)?;
            u32::from_be_bytes(id) != APPLICATION_ID
        }
    })
}
