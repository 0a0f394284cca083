//! The computer that the engine runs on: its disks, its state folder, its clock and its limits.
//! The simulator stands in for all of it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::folder::Folder;
use super::{Clock, Medium};
use crate::disk::bucket::{OBJECT_BYTES, ObjectStore, S3Store, Uplink};

/// A file off the pool.
pub trait LocalFile: FileExt + Send + Sync {
    /// Makes its bytes durable.
    fn sync(&self) -> io::Result<()>;
}

impl LocalFile for File {
    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

pub type StateFile = Arc<dyn LocalFile>;

pub trait Host: Send + Sync {
    /// Finds the medium at a path, without touching it.
    fn medium_at(&self, path: &Path) -> Arc<dyn Medium>;

    /// The same for a bucket's URL.
    fn objects_at(&self, url: &Path, uplink: Arc<Uplink>) -> Arc<dyn ObjectStore>;

    /// The length of a shard's objects.
    fn object_bytes(&self) -> usize;

    /// Tells this computer from others, if it has been given an identity.
    fn machine_id(&self) -> Vec<u8>;

    /// The way to the bytes of a file in the state folder.
    fn state_file(&self, file: File) -> StateFile;

    fn clock(&self) -> Clock;

    /// How many calls of a kind may wait for a disk before their callers have to.
    fn max_queued(&self) -> usize;

    /// How many files the process may have open.
    fn max_descriptors(&self) -> usize;

    /// A disk that needs this long to put a sector in place has an arm and a platter.
    fn quickest_seek(&self) -> Duration;
}

pub struct RealHost {
    max_descriptors: usize,
    machine_id: Vec<u8>,
}

impl RealHost {
    /// It raises the limit on open files as far as it may.
    pub fn get() -> Arc<dyn Host> {
        let limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
        let current = getrlimit(Resource::Nofile).current;
        Arc::new(Self {
            machine_id: std::fs::read("/etc/machine-id").unwrap_or_default(),
            max_descriptors: current.map_or(usize::MAX, |it| it as usize),
        })
    }
}

impl Host for RealHost {
    fn medium_at(&self, path: &Path) -> Arc<dyn Medium> {
        Folder::at(path)
    }

    fn objects_at(&self, url: &Path, uplink: Arc<Uplink>) -> Arc<dyn ObjectStore> {
        Arc::new(S3Store::at(url, uplink))
    }

    fn object_bytes(&self) -> usize {
        OBJECT_BYTES
    }

    fn machine_id(&self) -> Vec<u8> {
        self.machine_id.clone()
    }

    fn state_file(&self, file: File) -> StateFile {
        Arc::new(file)
    }

    fn clock(&self) -> Clock {
        Clock::default()
    }

    fn max_queued(&self) -> usize {
        1024
    }

    fn max_descriptors(&self) -> usize {
        self.max_descriptors
    }

    fn quickest_seek(&self) -> Duration {
        Duration::from_millis(3)
    }
}
