//! One process on the simulated machine: it makes, mounts or recovers the pool.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use tempfile::TempDir;

use super::machine::Machine;
use super::port;
use super::shape::Shape;
use crate::disk::Disks;
use crate::fs::Fs;
use crate::meta::{self, Access, Meta, OpenOptions, Recovery, Refusal, Survey};
use crate::upkeep::{Settings, Upkeep};

/// Dropping it kills it.
pub struct Process {
    machine: Arc<Mutex<Machine>>,
    number: u64,
    disks: Arc<Disks>,
    state_folder: TempDir,
}

pub struct Daemon {
    pub fs: Arc<Fs>,
    pub upkeep: Arc<Upkeep>,
    /// The files that the kernel would hold a reference to.
    pub open: BTreeSet<u64>,
    background: Option<JoinHandle<()>>,
}

impl Process {
    /// It is told of the disks in any order.
    pub fn start(machine: &Arc<Mutex<Machine>>) -> io::Result<Self> {
        let state_folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())?;
        let mut locked = machine.lock();
        let number = locked.start_daemon(state_folder.path())?;
        let mut paths: Vec<PathBuf> = locked.bays.iter().map(|bay| bay.path.clone()).collect();
        locked.rng.shuffle(&mut paths);
        let disks = Disks::new(port::host(machine, number), &paths);
        Ok(Self { machine: machine.clone(), number, disks, state_folder })
    }

    /// Once this is false, nothing that the process says has been acknowledged.
    pub fn is_running(&self) -> bool {
        self.machine.lock().is_running(self.number)
    }

    pub fn create(&self, shape: &Shape) -> Result<(), Refusal> {
        meta::create(&self.disks, &shape.spec, (0, 0), &shape.tuning)
    }

    pub fn mount(&self, shape: &Shape, access: Access) -> Result<Daemon, Refusal> {
        let (working_copy, tuning) = (Some(self.working_copy()), shape.tuning.clone());
        let options = OpenOptions { access, working_copy, accept_rollback: false, tuning };
        let meta = Meta::open(self.survey()?, &options)?;
        let fs = Fs::new(meta.clone(), false).inspect_err(|_| meta.release());
        let fs = fs.map_err(|error| Refusal::Unwritable(error.into()))?;
        // Wiped disks are rebuilt unasked; the others only on an order, since no run lasts so long.
        let settings = Settings {
            repair_after: Some(Duration::MAX),
            scrub_every: None,
            max_bytes_per_second: None,
        };
        let upkeep = Upkeep::new(fs.clone(), settings);
        Ok(Daemon { fs, upkeep, open: BTreeSet::new(), background: None })
    }

    pub fn recover(&self, shape: &Shape) -> Result<(), Refusal> {
        Recovery::plan(self.survey()?, Some(self.working_copy()), shape.tuning.clone())?.carry_out()
    }

    fn survey(&self) -> Result<Survey, Refusal> {
        Survey::take(&self.disks)?.ok_or_else(|| Refusal::Remains(Path::new("nothing").into()))
    }

    fn working_copy(&self) -> PathBuf {
        self.state_folder.path().join("meta.db")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.machine.lock().stop_daemon();
    }
}

impl Daemon {
    /// Stands for the wait after which barred disks are trusted again.
    pub fn forgive(&self) {
        for disk in self.fs.store.disks.all() {
            disk.id().into_iter().for_each(|id| disk.attach(id));
        }
    }

    /// Starts `work` beside the calls, once the last such work is done.
    pub fn in_background(&mut self, work: impl FnOnce() + Send + 'static) {
        self.finish_background();
        self.background = Some(std::thread::spawn(work));
    }

    pub fn finish_background(&mut self) {
        let outcome = self.background.take().map_or(Ok(()), JoinHandle::join);
        assert!(outcome.is_ok() || std::thread::panicking(), "background work panicked");
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.fs.store.stop();
        self.upkeep.stop();
        self.finish_background();
    }
}
