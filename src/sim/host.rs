//! The simulated machine as one daemon sees it.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::machine::{Limits, Machine, StateFault};
use super::object_store::{BucketPort, OBJECT_BYTES};
use super::port::Port;
use super::time::Time;
use crate::disk::{Clock, Host, LocalFile, Medium, ObjectStore, StateFile, Uplink};

#[derive(Clone)]
pub struct SimulatedHost {
    pub machine: Arc<Mutex<Machine>>,
    /// The daemon's number.
    pub daemon: u64,
    pub time: Arc<Time>,
    pub limits: Limits,
}

impl Host for SimulatedHost {
    fn medium_at(&self, path: &Path) -> Arc<dyn Medium> {
        Arc::new(Port::new(self.clone(), path))
    }

    fn objects_at(&self, url: &Path, uplink: Arc<Uplink>) -> Arc<dyn ObjectStore> {
        Arc::new(BucketPort { host: self.clone(), url: url.into(), uplink })
    }

    fn object_bytes(&self) -> usize {
        OBJECT_BYTES
    }

    fn machine_id(&self) -> Vec<u8> {
        vec![self.machine.lock().id]
    }

    fn state_file(&self, file: File) -> StateFile {
        Arc::new(FallibleFile { file, machine: self.machine.clone(), daemon: self.daemon })
    }

    fn clock(&self) -> Clock {
        self.time.clock.clone()
    }

    fn max_queued(&self) -> usize {
        self.limits.max_queued
    }

    fn max_descriptors(&self) -> usize {
        self.limits.max_descriptors
    }

    fn quickest_seek(&self) -> Duration {
        Duration::from_secs(if self.limits.seeks { 0 } else { 3600 })
    }
}

/// A real file in the state folder, behind that folder's fault.
struct FallibleFile {
    file: File,
    machine: Arc<Mutex<Machine>>,
    daemon: u64,
}

impl LocalFile for FallibleFile {
    fn sync(&self) -> io::Result<()> {
        let (mut machine, inode) = (self.machine.lock(), self.file.metadata()?.ino());
        if machine.is_running(self.daemon) {
            machine.burn_fuse();
        }
        if machine.state_fault == Some(StateFault::Fails) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        } else if machine.is_running(self.daemon) {
            machine.unsynced_state.retain(|(file, ..)| *file != inode);
        }
        Ok(())
    }
}

impl FileExt for FallibleFile {
    fn read_at(&self, into: &mut [u8], offset: u64) -> io::Result<usize> {
        match self.machine.lock().state_fault {
            Some(StateFault::Fails) => Err(io::Error::from_raw_os_error(libc::EIO)),
            _ => self.file.read_at(into, offset),
        }
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let mut machine = self.machine.lock();
        if machine.is_running(self.daemon) {
            let mut old = vec![0; bytes.len()];
            self.file.read_at(&mut old, offset)?;
            machine.unsynced_state.push((self.file.metadata()?.ino(), offset as usize, old.into()));
        }
        match machine.state_fault {
            None => self.file.write_at(bytes, offset),
            Some(StateFault::Fails) => Err(io::Error::from_raw_os_error(libc::EIO)),
            // As on a file system that copies on write, which may still take a part.
            Some(StateFault::IsFull) => {
                self.file.write_at(&bytes[..bytes.len() / 8], offset)?;
                Err(ErrorKind::StorageFull.into())
            }
        }
    }
}
