//! The bytes of the working copy, as SQLite sees them: pages that are verified at every read.
//!
//! The hash of each page is kept in memory, so one that is flipped, misplaced or stale never reaches
//! SQLite, and no answer can rest on it. Every byte passes here on its way to and from the file.

mod encrypted;
mod file;
mod hash_sum;
mod savepoint;
mod vfs;

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};
use rusqlite::Connection;

pub use encrypted::{ENCRYPTED_MAGIC, Signature, signature};
pub use file::{PAGE_BYTES, PageFile};
pub use savepoint::SideFiles;

use crate::crypto::PoolKey;
use crate::format::Position;
use file::Page;

/// The pages of one database.
pub struct Pages(Mutex<State>);

struct State {
    file: PageFile,
    frozen: Vec<Weak<Frozen>>,
}

/// The pages as they were at one moment.
struct Frozen {
    pages: Arc<Pages>,
    len: usize,
    /// Locked after the pages. An error if a page that has changed since could not be kept.
    kept: Mutex<Result<Kept, String>>,
}

/// The old contents of pages that have changed.
#[derive(Default)]
struct Kept {
    file: Option<PageFile>,
    slots: HashMap<usize, usize>,
}

impl Pages {
    pub fn new(file: PageFile) -> Arc<Self> {
        Arc::new(Self(Mutex::new(State { file, frozen: Vec::new() })))
    }

    /// No page is read or written while this is held.
    pub fn file(&self) -> parking_lot::MappedMutexGuard<'_, PageFile> {
        MutexGuard::map(self.0.lock(), |state| &mut state.file)
    }

    /// Writes the savepoint that was cut, if its commit is among those up to `durable`. One thread
    /// at a time may do so. An error means that the pages are lost.
    pub fn write_savepoint(&self, durable: Position) -> io::Result<()> {
        let pending = self.file().pending_savepoint();
        let Some(savepoint) = pending.filter(|it| it.shows() <= durable) else { return Ok(()) };
        let outcome = savepoint.write();
        self.file().conclude(&savepoint, outcome)
    }

    /// The one connection that may change them.
    pub fn connect(self: &Arc<Self>) -> io::Result<Connection> {
        let key = self.file().key();
        vfs::connect(self.clone(), key)
    }

    /// A connection that keeps seeing them as they are now, between two of SQLite's transactions.
    pub fn freeze(self: &Arc<Self>) -> io::Result<Connection> {
        let mut state = self.0.lock();
        let kept = Mutex::new(Ok(Kept::default()));
        let frozen = Arc::new(Frozen { pages: self.clone(), len: state.file.len(), kept });
        state.frozen.retain(|frozen| frozen.strong_count() > 0);
        state.frozen.push(Arc::downgrade(&frozen));
        let key = state.file.key();
        drop(state);
        vfs::connect(frozen, key)
    }
}

impl vfs::Database for Pages {
    fn len(&self) -> usize {
        self.file().len()
    }

    fn read(&self, number: usize, into: &mut Page) -> io::Result<()> {
        self.file().read(number, into)
    }

    fn write(&self, number: usize, page: &Page) -> io::Result<()> {
        let State { file, frozen } = &mut *self.0.lock();
        for frozen in frozen.iter().filter_map(Weak::upgrade).filter(|it| number < it.len) {
            let mut kept = frozen.kept.lock();
            // It is the reader of the old pages who has to start again, and not the writer.
            if let Ok(Err(error)) = kept.as_mut().map(|kept| kept.keep(file, number)) {
                *kept = Err(error.to_string());
            }
        }
        file.write(number, page)
    }
}

impl Kept {
    fn keep(&mut self, from: &mut PageFile, number: usize) -> io::Result<()> {
        if self.slots.contains_key(&number) {
            return Ok(());
        }
        let (mut page, slot) = ([0; PAGE_BYTES], self.slots.len());
        from.read(number, &mut page)?;
        let file = match &mut self.file {
            Some(file) => file,
            None => self.file.insert(PageFile::temporary(None)?),
        };
        file.write(slot, &page)?;
        self.slots.insert(number, slot);
        Ok(())
    }
}

impl vfs::Database for Frozen {
    fn len(&self) -> usize {
        self.len
    }

    fn read(&self, number: usize, into: &mut Page) -> io::Result<()> {
        // This brings it into the kernel's cache, so that nobody else waits for the drive.
        let (file, at) = {
            let current = self.pages.file();
            let (file, at) = current.locate(number);
            (file.clone(), at)
        };
        let _ = file.read_exact_at(into, at);
        let (mut current, mut kept) = (self.pages.file(), self.kept.lock());
        let Kept { file, slots } = kept.as_mut().map_err(|why| io::Error::other(why.clone()))?;
        match file.as_mut().zip(slots.get(&number)) {
            Some((file, slot)) => file.read(*slot, into),
            None => current.read(number, into),
        }
    }

    fn write(&self, _: usize, _: &Page) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }
}

/// A file whose hashes are unknown.
struct Unverified(File);

impl vfs::Database for Unverified {
    /// After a crash, the file may be shorter than its first page says.
    fn len(&self) -> usize {
        i32::MAX as usize
    }

    fn read(&self, number: usize, into: &mut Page) -> io::Result<()> {
        self.0.read_exact_at(into, file::offset(number))
    }

    fn write(&self, _: usize, _: &Page) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }
}

/// Reads an encrypted copy that has no savepoint. Its pages may be of different times.
pub fn connect_unverified(file: File, key: Arc<PoolKey>) -> io::Result<Connection> {
    vfs::connect(Arc::new(Unverified(file)), Some(key))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::Cipher;

    const ROWS: i64 = 2000;

    fn count(db: &Connection, value: i64) -> rusqlite::Result<i64> {
        db.execute_batch("PRAGMA shrink_memory")?;
        db.query_row("SELECT count(*) FROM numbers WHERE value = ?", [value], |row| row.get(0))
    }

    /// The pages of a table whose values are all 1, and their file.
    fn example(key: Option<Arc<PoolKey>>) -> (Arc<Pages>, Connection, File) {
        let file = tempfile::tempfile().unwrap();
        let pages = Pages::new(PageFile::empty(Arc::new(file.try_clone().unwrap()), (0, 0), key));
        let db = pages.connect().unwrap();
        db.execute_batch("CREATE TABLE numbers (value)").unwrap();
        (0..ROWS).for_each(|_| db.execute_batch("INSERT INTO numbers VALUES (1)").unwrap());
        (pages, db, file)
    }

    fn page_of(file: &File, number: u64) -> Page {
        let mut page = [0; PAGE_BYTES];
        file.read_exact_at(&mut page, number * PAGE_BYTES as u64).unwrap();
        page
    }

    #[test]
    fn a_flipped_misplaced_or_stale_page_is_an_error_even_for_a_row_that_is_absent() {
        let (_pages, db, file) = example(None);
        let stale = page_of(&file, 2);
        db.execute_batch("UPDATE numbers SET value = 2").unwrap();
        let (right, misplaced) = (page_of(&file, 2), page_of(&file, 3));
        let mut flipped = right;
        flipped[PAGE_BYTES - 1] ^= 1;
        for wrong in [flipped, misplaced, stale] {
            file.write_all_at(&wrong, 2 * PAGE_BYTES as u64).unwrap();
            assert!(count(&db, 3).is_err());
            file.write_all_at(&right, 2 * PAGE_BYTES as u64).unwrap();
            assert_eq!(count(&db, 2), Ok(ROWS));
        }
    }

    #[test]
    fn an_encrypted_page_that_is_changed_or_moved_is_an_error_even_where_no_hash_is_known() {
        let key = PoolKey::generate(Cipher::ChaCha20Poly1305);
        let (_pages, _db, file) = example(Some(key.clone()));
        let count =
            || count(&connect_unverified(file.try_clone().unwrap(), key.clone()).unwrap(), 1);
        assert_eq!(count(), Ok(ROWS));
        file.write_all_at(b"?", 0).unwrap();
        assert!(connect_unverified(file.try_clone().unwrap(), key.clone()).is_err());
        file.write_all_at(ENCRYPTED_MAGIC, 0).unwrap();
        let mut flipped = page_of(&file, 2);
        flipped[2000] ^= 1;
        for wrong in [flipped, page_of(&file, 3)] {
            file.write_all_at(&wrong, 2 * PAGE_BYTES as u64).unwrap();
            assert!(count().is_err());
        }
    }

    #[test]
    fn each_frozen_connection_keeps_its_own_moment() {
        let (pages, db, _file) = example(Some(PoolKey::generate(Cipher::Aes256Gcm)));
        let first = pages.freeze().unwrap();
        db.execute_batch("UPDATE numbers SET value = 2").unwrap();
        let second = pages.freeze().unwrap();
        db.execute_batch("UPDATE numbers SET value = 3; INSERT INTO numbers SELECT * FROM numbers")
            .unwrap();
        let counts = [count(&first, 1), count(&second, 2), count(&db, 3)];
        assert_eq!(counts, [Ok(ROWS), Ok(ROWS), Ok(2 * ROWS)]);
    }
}
