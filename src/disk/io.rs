//! The calls to a disk, counted and timed. Only a request on the disk's own threads is handed an [`Io`].

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Bucket, Disk, DiskFile, Fault, FsInfo, Lane, is_shortage};
use crate::buffer::Buffer;
use crate::format::{DiskId, ErrorCounts, LABEL_COPIES, LABEL_FILE, LabelState, SECTOR_BYTES};

/// A call that finds no free descriptor is made so often, with a pause between.
const DESCRIPTOR_TRIES: usize = 200;
const DESCRIPTOR_PAUSE: Duration = Duration::from_millis(10);
const QUICKEST_SPIN_UP: Duration = Duration::from_secs(1);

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

    /// Fails unless it is one.
    pub fn bucket(&self) -> io::Result<&Bucket> {
        self.disk.bucket().map(|it| &**it).ok_or_else(|| io::Error::other("it is no bucket"))
    }

    /// Whether an error says that a file is absent, short or not a file, on a disk that works.
    pub fn is_about_the_file(error: &io::Error) -> bool {
        use ErrorKind::{InvalidData, IsADirectory, NotADirectory, NotFound, UnexpectedEof};
        matches!(
            error.kind(),
            NotFound | UnexpectedEof | InvalidData | IsADirectory | NotADirectory
        )
    }

    /// Makes a call, and waits for a descriptor if there is none.
    fn call<T>(&self, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let mut tries = 0;
        loop {
            let result = call();
            self.disk.queue(self.lane).note_progress();
            tries += 1;
            match result.as_ref().err().and_then(io::Error::raw_os_error) {
                Some(libc::EMFILE | libc::ENFILE) if tries < DESCRIPTOR_TRIES => {
                    self.disk.open_files.clear();
                    std::thread::sleep(self.disk.clock().real_wait(DESCRIPTOR_PAUSE));
                }
                _ => return result,
            }
        }
    }

    fn counted<T>(&self, result: io::Result<T>) -> io::Result<T> {
        // A file that we have closed fails with no error of the system's.
        let is_its_fault = |error: &io::Error| {
            (error.raw_os_error().is_some() || self.disk.is_bucket()) && is_a_fault(error)
        };
        if result.as_ref().is_err_and(is_its_fault) {
            self.disk.count_errors(ErrorCounts { io: 1, checksum: 0 });
        }
        result
    }

    /// A commit that meets a full disk gets the reserve's space.
    fn with_reserve<T>(&self, call: impl Fn() -> io::Result<T>) -> io::Result<T> {
        let is_full = |error: &io::Error| Fault::of_write(error) == Some(Fault::Full);
        match self.call(&call) {
            Err(error) if self.lane == Lane::Commit && is_full(&error) => {
                self.spend_journal_reserve().and_then(|()| self.call(call))
            }
            result => result,
        }
    }

    pub fn count_checksum_errors(&self, sectors: usize) {
        self.disk.count_errors(ErrorCounts { io: 0, checksum: sectors as u64 });
    }

    /// Looks at the disk's file system, and remembers what it saw.
    pub fn statfs(&self) -> io::Result<FsInfo> {
        let fs_info = self.call(|| self.disk.medium.fs_info())?;
        // A disk that has just gone leaves its path to another file system.
        if self.disk.id().is_none()
            || self.disk.is_bucket()
            || self.confirm().err().is_none_or(|it| is_shortage(&it))
        {
            *self.disk.fs_info.lock() = fs_info;
        }
        Ok(fs_info)
    }

    pub fn claim(&self, create: bool) -> io::Result<()> {
        self.disk.open_files.clear();
        self.call(|| self.disk.medium.claim(create))?;
        let backing = self.disk.medium.backing();
        *self.disk.backing.lock() = backing;
        Ok(())
    }

    pub fn release(&self) {
        self.disk.detach();
        self.disk.medium.release();
        self.disk.open_files.clear();
    }

    /// Closes all that is open on a disk that is out. It can still be read.
    pub(super) fn close_files(&self) {
        self.disk.medium.close_files();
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
        self.call(|| self.disk.medium.confirm(LABEL_FILE))
    }

    /// Succeeds if the disk is at its path, and its drive can read the label. Only then does
    /// another read's failure, or a file's absence, say anything of what the disk holds.
    pub fn check_works(&self, id: DiskId) -> io::Result<()> {
        self.expect(id)?;
        self.fail_fast()?;
        let read =
            if self.disk.is_bucket() { self.read_bucket_label(id) } else { self.read_any_label() };
        read.inspect_err(|error| {
            if !is_shortage(error) {
                self.disk.worsen(Fault::FailsReads(error.to_string()));
            }
        })?;
        self.expect(id)
    }

    /// Each request to a bucket that is out would take its time to fail. The monitor finds it back.
    fn fail_fast(&self) -> io::Result<()> {
        match self.disk.is_bucket().then(|| self.disk.fault()).flatten() {
            Some(Fault::FailsReads(why)) => Err(io::Error::other(why)),
            _ => Ok(()),
        }
    }

    fn read_bucket_label(&self, id: DiskId) -> io::Result<()> {
        match self.bucket()?.read_label()?.state {
            LabelState::Labelled(label) if label.disk == id => Ok(()),
            _ => Err(io::Error::other("its label is gone")),
        }
    }

    fn read_any_label(&self) -> io::Result<()> {
        self.confirm()?;
        let (mut sector, mut outcome) = (Buffer::dirty(SECTOR_BYTES), Ok(()));
        for offset in (0..LABEL_COPIES).map(|copy| (copy * SECTOR_BYTES) as u64) {
            let open = || self.disk.medium.open(LABEL_FILE, false);
            outcome = self.call(|| open()?.read_at(offset, &mut sector)).map(drop);
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// Succeeds if this is still the disk that a request was meant for.
    pub fn expect(&self, id: DiskId) -> io::Result<()> {
        if self.disk.id() == Some(id) { Ok(()) } else { Err(io::Error::other("it is missing")) }
    }

    /// Closes a file, so that the next read finds out what has its name now.
    pub fn forget(&self, name: &str) {
        self.disk.open_files.remove(name);
    }

    /// Fills `into`, unless the file ends first. Returns how many bytes it read.
    pub fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        self.fail_fast()?;
        self.disk.counters.read_bytes.fetch_add(into.len() as u64, Relaxed);
        let started = Instant::now();
        let open = || self.disk.medium.open(name, false);
        let cached = || match self.disk.is_out() {
            true => open(),
            false => self.disk.open_files.get_or_insert_with(name, open),
        };
        let result = self.call(|| cached()?.read_at(offset, into));
        match result {
            // A spin-up says nothing of its speed.
            Ok(_) if started.elapsed() > QUICKEST_SPIN_UP && self.disk.may_be_asleep() => {}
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
        self.counted(self.call(|| self.disk.medium.open(name, true)))
    }

    /// Opens a file for writing, and makes it if it is absent or no file.
    pub fn open_or_create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.forget(name);
        match self.call(|| self.disk.medium.open(name, true)) {
            Err(error) if Self::is_about_the_file(&error) => self.create(name),
            opened => self.counted(opened),
        }
    }

    pub fn write(&self, file: &dyn DiskFile, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_pieces(file, offset, &[bytes])
    }

    /// Writes pieces that follow each other in the file.
    pub fn write_pieces(
        &self,
        file: &dyn DiskFile,
        offset: u64,
        pieces: &[&[u8]],
    ) -> io::Result<()> {
        let bytes = pieces.iter().map(|piece| piece.len() as u64).sum();
        self.disk.counters.written_bytes.fetch_add(bytes, Relaxed);
        self.counted(self.with_reserve(|| file.write_at(offset, pieces)))
    }

    pub fn sync(&self, file: &dyn DiskFile) -> io::Result<()> {
        self.counted(self.call(|| file.sync()))
    }

    /// A refusal costs only speed.
    pub fn preallocate(&self, file: &dyn DiskFile, bytes: Range<u64>) {
        let _ = self.call(|| file.preallocate(bytes.clone()));
    }

    /// A refusal costs only space, until the next scrub.
    pub fn trim(&self, file: &dyn DiskFile) {
        assert_eq!(self.lane, Lane::Write, "no write of a shard runs beside it");
        let _ = self.call(|| file.trim());
    }

    pub fn truncate(&self, file: &dyn DiskFile, len: u64) -> io::Result<()> {
        self.counted(self.call(|| file.truncate(len)))
    }

    /// None if there is no such file.
    pub fn length(&self, name: &str) -> io::Result<Option<u64>> {
        self.fail_fast()?;
        match self.counted(self.call(|| self.disk.medium.length(name))) {
            Err(error) if Self::is_about_the_file(&error) => Ok(None),
            length => length.map(Some),
        }
    }

    pub fn remove(&self, name: &str) -> io::Result<()> {
        let removed = self.call(|| self.disk.medium.remove(name));
        self.forget(name);
        self.counted(removed)
    }

    pub fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.counted(self.call(|| self.disk.medium.list(folder)))
    }
}

/// Not so for a file that is looked for and is not there, or a full disk.
fn is_a_fault(error: &io::Error) -> bool {
    !Io::is_about_the_file(error)
        && error.kind() != ErrorKind::DirectoryNotEmpty
        && Fault::of_write(error).is_some_and(|fault| fault.is_out())
}
