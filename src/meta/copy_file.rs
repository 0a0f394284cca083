//! The working copy's file: who may use it, whether it can be trusted, and how it is replaced.
//!
//! A clean stop leaves the hash of the whole file in a seal beside it. A copy that does not match
//! its seal, for whatever reason, is rebuilt and not examined.

use std::fs::{self, File};
use std::hash::Hasher;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rusqlite::{Connection, OpenFlags};
use rustix::fs::FlockOperation;
use twox_hash::XxHash3_64;

use super::stamp::Stamp;
use super::tables::APPLICATION_ID;
use super::{Refusal, Tables};

const APPLICATION_ID_AT: u64 = 68;
const WAL_PAGES: u32 = 8192;

pub struct CopyFile {
    path: PathBuf,
    /// Locked while this lives.
    seal: File,
}

impl CopyFile {
    pub fn lock(path: &Path) -> Result<Self, Refusal> {
        let refuse =
            |why: &dyn ToString| Refusal::WorkingCopy { path: path.into(), why: why.to_string() };
        let seal_path = beside(path, ".seal");
        if !seal_path.exists() && is_someone_elses(path) {
            return Err(refuse(&"it exists, and is not a working copy of flexfs"));
        }
        let folder = path.parent().unwrap_or(path);
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder)
            .map_err(|it| refuse(&it))?;
        let seal = private_file(&seal_path).map_err(|error| refuse(&error))?;
        rustix::fs::flock(&seal, FlockOperation::NonBlockingLockExclusive)
            .map_err(|_| refuse(&"another mount uses it, perhaps of a copy of this pool"))?;
        Ok(Self { path: path.into(), seal })
    }

    pub fn unlock(&self) {
        let _ = rustix::fs::flock(&self.seal, FlockOperation::Unlock);
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// What the copy says of itself, if it says anything, and whether it is as a clean stop left it.
    pub fn inspect(&self) -> Option<(Stamp, bool)> {
        let mut seal = [0; 8];
        let is_sealed = self.seal.read_exact_at(&mut seal, 0).is_ok()
            && self.hash().is_ok_and(|hash| hash == u64::from_le_bytes(seal));
        Some((Stamp::read(&self.connect(OpenFlags::SQLITE_OPEN_READ_ONLY).ok()?)?, is_sealed))
    }

    /// Opens a sealed copy. For writing, that breaks the seal.
    pub fn resume(&self, stamp: &Stamp, writable: bool) -> io::Result<Tables> {
        if !writable {
            return Tables::resume(self.connect(OpenFlags::SQLITE_OPEN_READ_ONLY)?, stamp.totals);
        }
        self.seal.set_len(0)?;
        let db = self.connect(OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        // With a write-ahead log, other programs' reads hold nobody up.
        let pragmas = format!("PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = {WAL_PAGES}");
        db.execute_batch(&pragmas).map_err(io::Error::other)?;
        Tables::resume(db, stamp.totals)
    }

    /// Empty tables beside the copy, which [`Self::replace_by`] puts in its place.
    pub fn draft(&self) -> io::Result<Tables> {
        let path = beside(&self.path, ".new");
        remove(&path)?;
        drop(private_file(&path)?);
        draft_at(&path)
    }

    /// Replaces the copy by a draft that has been saved.
    pub fn replace_by(&self, draft: Tables) -> io::Result<Tables> {
        let stamp =
            Stamp::read(&draft.db).ok_or_else(|| io::Error::other("the draft has no stamp"))?;
        drop(draft);
        self.seal.set_len(0)?;
        ["-wal", "-shm"].iter().try_for_each(|suffix| remove(&beside(&self.path, suffix)))?;
        fs::rename(beside(&self.path, ".new"), &self.path)?;
        self.resume(&stamp, true)
    }

    /// A connection that keeps seeing the rows as they were last saved.
    pub fn freeze(&self) -> io::Result<Connection> {
        let db = self.connect(OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        db.execute_batch("BEGIN").map_err(io::Error::other)?;
        Stamp::read(&db).ok_or_else(|| io::Error::other("its stamp is gone"))?;
        Ok(db)
    }

    /// Closes tables that have been saved, and vouches for the file.
    pub fn seal(&self, tables: Tables) -> io::Result<()> {
        // A reader may keep the log from being emptied; `hash` then fails, and nothing is sealed.
        let empty_log = "COMMIT; PRAGMA busy_timeout = 0; PRAGMA wal_checkpoint(TRUNCATE)";
        tables.db.execute_batch(empty_log).map_err(io::Error::other)?;
        drop(tables);
        self.seal.write_all_at(&self.hash()?.to_le_bytes(), 0)
    }

    fn connect(&self, flags: OpenFlags) -> io::Result<Connection> {
        Connection::open_with_flags(&self.path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)
            .map_err(io::Error::other)
    }

    fn hash(&self) -> io::Result<u64> {
        if fs::metadata(beside(&self.path, "-wal")).is_ok_and(|log| log.len() > 0) {
            return Err(io::Error::other("its write-ahead log is not empty"));
        }
        let (mut file, mut hasher, mut chunk) =
            (File::open(&self.path)?, XxHash3_64::new(), vec![0; 1 << 20]);
        loop {
            match file.read(&mut chunk)? {
                0 => return Ok(hasher.finish()),
                len => hasher.write(&chunk[..len]),
            }
        }
    }
}

/// Empty tables in a file that has no name, and goes when they do.
pub fn scratch_tables() -> io::Result<Tables> {
    draft_at(Path::new(""))
}

fn draft_at(path: &Path) -> io::Result<Tables> {
    let db = Connection::open(path).map_err(io::Error::other)?;
    db.execute_batch("PRAGMA journal_mode = OFF").map_err(io::Error::other)?;
    Tables::create(db)
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// The copy holds every name in the pool, and the newest bytes of its files.
fn private_file(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path)
        .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// A slip in `--meta` must not cost the user a file.
fn is_someone_elses(path: &Path) -> bool {
    let is_ours = || {
        let mut id = [0; 4];
        File::open(path).and_then(|file| file.read_exact_at(&mut id, APPLICATION_ID_AT)).is_ok()
            && u32::from_be_bytes(id) == APPLICATION_ID
    };
    fs::metadata(path).is_ok_and(|file| !file.is_file() || (file.len() > 0 && !is_ours()))
}
