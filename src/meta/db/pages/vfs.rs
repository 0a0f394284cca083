//! A SQLite VFS that leads to pages of ours, and to no other file.
//!
//! It has no locks, no journal and no syncs: a database has one connection, and its pages see to
//! their own savepoints.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::io;
use std::sync::{Arc, Once};

use rusqlite::config::DbConfig;
use rusqlite::ffi::{self, SQLITE_OK, sqlite3_file, sqlite3_vfs};
use rusqlite::{Connection, OpenFlags};

use super::PAGE_BYTES;
use super::encrypted::Encrypted;
use super::file::Page;
use crate::crypto::{PoolKey, TRAILER_BYTES};

const NAME: &CStr = c"flexfs";

pub trait Database: Send + Sync {
    /// In pages.
    fn len(&self) -> usize;
    fn read(&self, number: usize, into: &mut Page) -> io::Result<()>;
    fn write(&self, number: usize, page: &Page) -> io::Result<()>;
}

thread_local! {
    /// What this thread's call to SQLite is about to open.
    static OPENING: Cell<Option<Arc<dyn Database>>> = const { Cell::new(None) };
}

/// With a key, the database gets its pages encrypted.
pub fn connect(
    mut database: Arc<dyn Database>,
    key: Option<Arc<PoolKey>>,
) -> io::Result<Connection> {
    let reserved_bytes = key.as_ref().map(|_| TRAILER_BYTES as c_int);
    if let Some(key) = key {
        database = Arc::new(Encrypted { stored: database, key });
    }
    static REGISTERED: Once = Once::new();
    REGISTERED.call_once(register);
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    OPENING.set(Some(database));
    let opened = Connection::open_with_flags_and_vfs("/pages", flags, NAME);
    OPENING.take();
    let pragmas = format!(
        "PRAGMA page_size = {PAGE_BYTES}; PRAGMA locking_mode = EXCLUSIVE; \
         PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA temp_store = MEMORY"
    );
    let configure = |db: Connection| {
        // Or a statement that could use a partial index is planned anew for each value bound to it.
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        db.execute_batch(&pragmas)?;
        if let Some(mut bytes) = reserved_bytes {
            let (what, bytes) = (ffi::SQLITE_FCNTL_RESERVE_BYTES, (&raw mut bytes).cast());
            // SAFETY: the connection is open, and this call takes a pointer to an integer.
            unsafe { ffi::sqlite3_file_control(db.handle(), c"main".as_ptr(), what, bytes) };
        }
        Ok(db)
    };
    opened.and_then(configure).map_err(io::Error::other)
}

/// SQLite sets the room for it aside, and knows only its first field.
#[repr(C)]
struct OpenFile {
    base: sqlite3_file,
    database: *mut Arc<dyn Database>,
}

fn register() {
    // SAFETY: the default VFS exists and lives for ever. Its calls for time and randomness, which
    // ours keeps, do not look at the VFS that they are given. Ours is leaked, as SQLite demands.
    unsafe {
        let vfs = sqlite3_vfs {
            szOsFile: size_of::<OpenFile>() as c_int,
            pNext: std::ptr::null_mut(),
            zName: NAME.as_ptr(),
            xOpen: Some(open),
            xDelete: Some(delete),
            xAccess: Some(access),
            ..*ffi::sqlite3_vfs_find(std::ptr::null())
        };
        ffi::sqlite3_vfs_register(Box::leak(Box::new(vfs)), 0);
    }
}

static METHODS: ffi::sqlite3_io_methods = ffi::sqlite3_io_methods {
    iVersion: 1,
    xClose: Some(close),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xSync: Some(do_nothing),
    xFileSize: Some(file_size),
    xLock: Some(do_nothing),
    xUnlock: Some(do_nothing),
    xCheckReservedLock: Some(check_reserved_lock),
    xFileControl: Some(file_control),
    xSectorSize: Some(sector_size),
    xDeviceCharacteristics: Some(device_characteristics),
    xShmMap: None,
    xShmLock: None,
    xShmBarrier: None,
    xShmUnmap: None,
    xFetch: None,
    xUnfetch: None,
};

unsafe extern "C" fn open(
    _: *mut sqlite3_vfs,
    _: ffi::sqlite3_filename,
    file: *mut sqlite3_file,
    flags: c_int,
    out_flags: *mut c_int,
) -> c_int {
    let database = OPENING.take().map(|database| Box::into_raw(Box::new(database)));
    // SQLite closes only a file that has methods.
    let base = sqlite3_file { pMethods: database.map_or(std::ptr::null(), |_| &METHODS) };
    // SAFETY: `file` has the room that `szOsFile` asks for, and `out_flags` is valid or null.
    unsafe {
        file.cast::<OpenFile>().write(OpenFile { base, database: database.unwrap_or_default() });
        out_flags.as_mut().into_iter().for_each(|out_flags| *out_flags = flags);
    }
    database.map_or(ffi::SQLITE_CANTOPEN, |_| SQLITE_OK)
}

/// # Safety
///
/// `open` must have opened the file, and it must not be closed while the result is used.
unsafe fn database<'a>(file: *mut sqlite3_file) -> &'a dyn Database {
    // SAFETY: by the above, it is an `OpenFile` whose box is alive.
    unsafe { &**(*file.cast::<OpenFile>()).database }
}

unsafe extern "C" fn close(file: *mut sqlite3_file) -> c_int {
    // SAFETY: SQLite closes a file once, and `open` made the box.
    drop(unsafe { Box::from_raw((*file.cast::<OpenFile>()).database) });
    SQLITE_OK
}

unsafe extern "C" fn read(
    file: *mut sqlite3_file,
    into: *mut c_void,
    len: c_int,
    at: i64,
) -> c_int {
    // SAFETY: SQLite passes an open file.
    let database = unsafe { database(file) };
    let (number, skip) = (at as usize / PAGE_BYTES, at as usize % PAGE_BYTES);
    let mut page = [0; PAGE_BYTES];
    // It reads whole pages, and pieces of the first.
    if skip + len as usize > PAGE_BYTES || database.read(number, &mut page).is_err() {
        return ffi::SQLITE_IOERR_READ;
    }
    // SAFETY: `into` has room for `len` bytes, and so has the rest of the page.
    unsafe { into.cast::<u8>().copy_from_nonoverlapping(page[skip..].as_ptr(), len as usize) };
    if number < database.len() { SQLITE_OK } else { ffi::SQLITE_IOERR_SHORT_READ }
}

unsafe extern "C" fn write(
    file: *mut sqlite3_file,
    bytes: *const c_void,
    len: c_int,
    at: i64,
) -> c_int {
    if len as usize != PAGE_BYTES || !(at as usize).is_multiple_of(PAGE_BYTES) {
        return ffi::SQLITE_IOERR_WRITE;
    }
    // SAFETY: SQLite passes an open file, and `len` bytes.
    let (database, page) = unsafe { (database(file), &*bytes.cast::<Page>()) };
    database.write(at as usize / PAGE_BYTES, page).map_or(ffi::SQLITE_IOERR_WRITE, |()| SQLITE_OK)
}

unsafe extern "C" fn file_size(file: *mut sqlite3_file, bytes: *mut i64) -> c_int {
    // SAFETY: SQLite passes an open file, and a place for the answer.
    unsafe { bytes.write((database(file).len() * PAGE_BYTES) as i64) };
    SQLITE_OK
}

unsafe extern "C" fn check_reserved_lock(_: *mut sqlite3_file, is_locked: *mut c_int) -> c_int {
    // SAFETY: SQLite passes a place for the answer.
    unsafe { is_locked.write(0) };
    SQLITE_OK
}

/// No journal or log is ever there.
unsafe extern "C" fn access(
    _: *mut sqlite3_vfs,
    _: *const c_char,
    _: c_int,
    exists: *mut c_int,
) -> c_int {
    // SAFETY: SQLite passes a place for the answer.
    unsafe { exists.write(0) };
    SQLITE_OK
}

extern "C" fn delete(_: *mut sqlite3_vfs, _: *const c_char, _: c_int) -> c_int {
    SQLITE_OK
}

/// Only a rollback or a vacuum would shorten a database.
extern "C" fn truncate(_: *mut sqlite3_file, _: i64) -> c_int {
    ffi::SQLITE_IOERR_TRUNCATE
}

extern "C" fn do_nothing(_: *mut sqlite3_file, _: c_int) -> c_int {
    SQLITE_OK
}

extern "C" fn file_control(_: *mut sqlite3_file, _: c_int, _: *mut c_void) -> c_int {
    ffi::SQLITE_NOTFOUND
}

extern "C" fn sector_size(_: *mut sqlite3_file) -> c_int {
    PAGE_BYTES as c_int
}

extern "C" fn device_characteristics(_: *mut sqlite3_file) -> c_int {
    0
}
