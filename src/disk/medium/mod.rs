//! The seam between flexfs and a disk. Real folders stand behind it, and simulated disks in tests.

mod backing;
mod clock;
mod file_system;
mod folder;
mod folder_file;
mod host;
mod ring;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub use backing::Backing;
pub use clock::Clock;
#[cfg(test)]
pub use host::LocalFile;
pub use host::{Host, RealHost, StateFile};

use crate::buffer::Buffer;

/// The file system that a disk's path leads to, or would lead to if the folder existed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FsInfo {
    /// The same across restarts, and different when a disk's own file system is not mounted.
    pub file_system: u64,
    /// What stored rosters may call it instead: the same, but from `f_fsid` even where that is a
    /// device's number.
    pub alias: u64,
    /// The same for all mounts of it, which share its room.
    pub device: u64,
    /// How many folders deep it is mounted.
    pub mount_depth: u32,
    /// Whether the folder that the user named exists.
    pub has_folder: bool,
    /// Whether it is the one that the system runs from.
    pub is_system: bool,
    pub is_read_only: bool,
    pub total_bytes: u64,
    pub free_bytes: u64,
}

impl FsInfo {
    /// Whether this is the file system that was remembered so.
    pub fn is(&self, file_system: u64) -> bool {
        [self.file_system, self.alias].contains(&file_system)
    }
}

/// A disk's `flexfs/` folder. Names are relative to it, with `/` between their parts.
///
/// Any call may fail or never return. All but `fs_info`, `backing` and `claim` need a claim.
pub trait Medium: Send + Sync {
    fn fs_info(&self) -> io::Result<FsInfo>;

    fn backing(&self) -> Backing;

    /// Tells the claimed folder from a copy of it on the same file system.
    fn folder_id(&self) -> u64;

    /// Opens and locks the folder, making it first if `create`. `NotFound` if there is none,
    /// `WouldBlock` if another process holds it.
    fn claim(&self, create: bool) -> io::Result<()>;

    /// Unlocks the folder, and closes it and the files that are being written, whoever holds them.
    fn release(&self);

    /// Like `release`, but calls go on working: until the next `claim`, each opens the folder for
    /// itself. So its file system can be unmounted.
    fn close_files(&self);

    /// Deletes the folder and those above it that the last claim made, with all that is in them.
    /// Does nothing if that claim made none.
    fn abandon(&self) -> io::Result<()>;

    /// Succeeds if the path still leads to the claimed folder, its file system and device are up,
    /// and `name` is in it. Needs no media access while the kernel remembers the names, so it lets a
    /// drive sleep. `NotFound` means that `name` was deleted, and not that the folder has gone
    /// elsewhere.
    fn confirm(&self, name: &str) -> io::Result<()>;

    /// Makes an empty file, and the folders that lead to it, in place of whatever had that name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;

    fn open(&self, name: &str, writable: bool) -> io::Result<Arc<dyn DiskFile>>;

    /// A file's length. It reads none of the file.
    fn length(&self, name: &str) -> io::Result<u64>;

    /// Removing what is not there succeeds.
    fn remove(&self, name: &str) -> io::Result<()>;

    /// The names in a folder (`""` for the top); none if there is no such folder.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;
}

/// What has become of a read on the caller's own thread.
pub enum Attempt {
    Read(Buffer),
    /// It cannot be made so, or has failed.
    Declined,
    /// It is still under way. This returns when it has ended.
    Late(Box<dyn FnOnce() + Send>),
}

/// An open file. Offsets and lengths are whole sectors, and buffers are [`Buffer`]s.
pub trait DiskFile: Send + Sync {
    /// Fills `into`, unless the file ends first. Returns how many bytes it read.
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<usize>;

    /// Reads exactly `len` bytes. Unlike any other call, it returns after `wait` even if the disk hangs.
    fn read_within(&self, offset: u64, len: usize, wait: Duration) -> Attempt;

    /// Writes pieces that follow each other in the file.
    fn write_at(&self, offset: u64, pieces: &[&[u8]]) -> io::Result<()>;

    /// Sets space aside, in one piece if possible, and leaves the file's length as it is.
    fn preallocate(&self, bytes: Range<u64>) -> io::Result<()>;

    /// Gives back the space that is set aside beyond the file's end. Nobody may write meanwhile.
    fn trim(&self) -> io::Result<()>;

    /// Gives back the space beyond `len`.
    fn truncate(&self, len: u64) -> io::Result<()>;

    /// Makes the file's bytes and its name durable. Fails if the name no longer leads to this file.
    fn sync(&self) -> io::Result<()>;
}
