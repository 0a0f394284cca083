//! The calls to a disk, counted and timed. Only a job on the disk's own threads is handed an [`Io`].

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::label::LABEL_FILE;
use super::{Buffer, Disk, DiskFile, DiskId, Lane, Site, Trouble};

pub struct Io<'a> {
    disk: &'a Disk,
    lane: Lane,
}

impl<'a> Io<'a> {
    pub(super) fn new(disk: &'a Disk, lane: Lane) -> Self {
        Self { disk, lane }
    }

    pub fn disk(&self) -> &Disk {
        self.disk
    }

    /// Whether an error says that a file is absent, short or not a file, on a disk that works.
    pub fn is_about_the_file(error: &io::Error) -> bool {
        use ErrorKind::{InvalidData, IsADirectory, NotADirectory, NotFound, UnexpectedEof};
        matches!(
            error.kind(),
            NotFound | UnexpectedEof | InvalidData | IsADirectory | NotADirectory
        )
    }

    fn counted<T>(&self, result: io::Result<T>) -> io::Result<T> {
        self.disk.queue(self.lane).note_progress();
        if result.is_err() {
            self.disk.counters.io_errors.fetch_add(1, Relaxed);
        }
        result
    }

    /// A commit that meets a full disk gets the reserve's space.
    fn with_reserve<T>(&self, call: impl Fn() -> io::Result<T>) -> io::Result<T> {
        match call() {
            Err(error)
                if matches!(self.lane, Lane::Commit) && Trouble::from(&error) == Trouble::Full =>
            {
                self.spend_reserve().and_then(|()| call())
            }
            result => result,
        }
    }

    pub fn count_checksum_errors(&self, sectors: usize) {
        self.disk.counters.checksum_errors.fetch_add(sectors as u64, Relaxed);
    }

    /// Looks at the disk's file system, and remembers what it saw.
    pub fn survey(&self) -> io::Result<Site> {
        let site = self.disk.medium.site()?;
        *self.disk.site.lock() = site;
        Ok(site)
    }

    pub fn claim(&self, create: bool) -> io::Result<()> {
        self.disk.open_files.clear();
        self.disk.medium.claim(create)
    }

    pub fn release(&self) {
        self.disk.detach();
        self.disk.medium.release();
        self.disk.open_files.clear();
    }

    /// Undoes a claim that made the disk's folder.
    pub fn abandon(&self) -> io::Result<()> {
        let abandoned = self.disk.medium.abandon();
        self.release();
        abandoned
    }

    /// Succeeds if the claimed disk is still at its path.
    pub fn confirm(&self) -> io::Result<()> {
        self.disk.medium.confirm(LABEL_FILE)
    }

    /// Succeeds if this is still the disk that a job was meant for.
    pub fn expect(&self, id: DiskId) -> io::Result<()> {
        if self.disk.id() == Some(id) { Ok(()) } else { Err(io::Error::other("it is missing")) }
    }

    /// Closes a file, so that the next read finds out what has its name now.
    pub fn forget(&self, name: &str) {
        self.disk.open_files.remove(name);
    }

    /// Fills `into`, unless the file ends first. Returns how many bytes it read.
    pub fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        self.disk.counters.read_bytes.fetch_add(into.len() as u64, Relaxed);
        let started = Instant::now();
        let open = || self.disk.medium.open(name, false);
        let result = (self.disk.open_files.get_or_insert_with(name, open))
            .and_then(|file| file.read_at(offset, into));
        match result {
            Ok(_) => self.disk.latency.lock().record_read(into.len(), started),
            Err(_) => self.forget(name),
        }
        self.counted(result)
    }

    /// Reads exactly `len` bytes.
    pub fn read_whole(&self, name: &str, offset: u64, len: usize) -> io::Result<Buffer> {
        let mut buffer = Buffer::dirty(len);
        if self.read(name, offset, &mut buffer)? < len {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(buffer)
    }

    pub fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let file = self.with_reserve(|| self.disk.medium.create(name));
        self.forget(name);
        self.counted(file)
    }

    pub fn open_writable(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.forget(name);
        self.counted(self.disk.medium.open(name, true))
    }

    /// Opens a file for writing, and makes it if it is absent or no file.
    pub fn open_or_create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.forget(name);
        match self.disk.medium.open(name, true) {
            Err(error) if Self::is_about_the_file(&error) => self.create(name),
            opened => self.counted(opened),
        }
    }

    pub fn write(&self, file: &dyn DiskFile, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.disk.counters.written_bytes.fetch_add(bytes.len() as u64, Relaxed);
        let started = Instant::now();
        let written = self.with_reserve(|| file.write_at(offset, bytes));
        if written.is_ok() && matches!(self.lane, Lane::Write) {
            self.disk.latency.lock().record_write(bytes.len(), started);
        }
        self.counted(written)
    }

    pub fn sync(&self, file: &dyn DiskFile) -> io::Result<()> {
        self.counted(file.sync())
    }

    pub fn remove(&self, name: &str) -> io::Result<()> {
        let removed = self.disk.medium.remove(name);
        self.forget(name);
        self.counted(removed)
    }

    pub fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.counted(self.disk.medium.list(folder))
    }
}
