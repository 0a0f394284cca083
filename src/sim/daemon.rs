//! One process on the simulated machine: it makes, mounts or recovers the pool.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use tempfile::TempDir;

use super::host::SimulatedHost;
use super::keys::Keys;
use super::machine::Machine;
use super::shape::Shape;
use super::time::Time;
use crate::daemon::timers::TIMERS;
use crate::disk::Disks;
use crate::fs::{Atime, AtimePolicy, Fs};
use crate::jobs::Settings;
use crate::meta::{self, Access, Discovery, OpenOptions, Recovery, Refusal, Unlocking};
use crate::pool::Pool;

/// Dropping it kills it.
pub struct Process {
    machine: Arc<Mutex<Machine>>,
    number: u64,
    pub disks: Arc<Disks>,
    time: Arc<Time>,
    state_folder: TempDir,
}

pub struct Daemon {
    pub fs: Arc<Fs>,
    pub pool: Arc<Pool>,
    /// The files that the kernel would hold a reference to.
    pub open: BTreeSet<u64>,
    background: Option<JoinHandle<()>>,
    time: Arc<Time>,
}

impl Process {
    pub fn start(machine: &Arc<Mutex<Machine>>) -> io::Result<Self> {
        let paths = machine.lock().bays.iter().map(|bay| bay.path.clone()).collect();
        Self::start_with(machine, paths)
    }

    /// It is told of the paths in any order.
    pub fn start_with(machine: &Arc<Mutex<Machine>>, mut paths: Vec<PathBuf>) -> io::Result<Self> {
        let state_folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())?;
        let mut locked = machine.lock();
        let number = locked.start_daemon(state_folder.path())?;
        locked.rng.shuffle(&mut paths);
        let (machine, time, limits) = (machine.clone(), Time::new(), locked.limits);
        let host =
            SimulatedHost { machine: machine.clone(), daemon: number, time: time.clone(), limits };
        let disks = Disks::new(Arc::new(host), &paths);
        time.disks.get_or_init(|| Arc::downgrade(&disks));
        Ok(Self { machine, number, disks, time, state_folder })
    }

    /// Once this is false, nothing that the process says has been acknowledged.
    pub fn is_running(&self) -> bool {
        self.machine.lock().is_running(self.number)
    }

    pub fn create(&self, shape: &Shape) -> Result<(), Refusal> {
        let (keys, encryption) = shape.cipher.map(Keys::new).unzip();
        self.machine.lock().keys = keys;
        meta::create(&self.disks, &shape.spec, (0, 0), &shape.tuning, encryption)
    }

    pub fn mount(&self, shape: &Shape, access: Access) -> Result<Daemon, Refusal> {
        let (working_copy, tuning) = (Some(self.working_copy()), shape.tuning.clone());
        let options = OpenOptions { access, working_copy, accept_rollback: false, tuning };
        let meta = meta::open(self.discover()?, &options)?;
        let settings = Settings {
            repair_after: shape.repair_after.or(Some(Duration::MAX)),
            ..Settings::default()
        };
        let pool = Pool::new(meta.clone(), settings).inspect_err(|_| meta.release());
        let pool = pool.map_err(Refusal::Unwritable)?;
        let fs = pool.fs.clone();
        let atime = if shape.keeps_atime { Atime::Relative } else { Atime::Never };
        fs.atime.store(AtimePolicy { files: atime, folders: atime });
        Ok(Daemon { fs, pool, open: BTreeSet::new(), background: None, time: self.time.clone() })
    }

    pub fn recover(&self, shape: &Shape) -> Result<(), Refusal> {
        Recovery::plan(self.discover()?, Some(self.working_copy()), shape.tuning.clone())?
            .carry_out()
    }

    pub fn destroy(&self) -> io::Result<()> {
        meta::destroy(&self.discover().map_err(io::Error::other)?)
    }

    pub fn discover(&self) -> Result<Discovery, Refusal> {
        let secret = self.machine.lock().keys.as_ref().map(Keys::secret);
        match (Discovery::run(&self.disks, &Unlocking::None), secret) {
            (Err(Refusal::Locked(locked)), Some(secret)) => locked.unlock(&self.disks, &secret),
            (found, _) => found?.ok_or_else(|| Refusal::Remains(Path::new("nothing").into())),
        }
    }

    pub fn working_copy(&self) -> PathBuf {
        self.state_folder.path().join("meta.db")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.machine.lock().stop_daemon();
    }
}

impl Daemon {
    /// Lets so many seconds pass, in which the daemon's timers fire. Returns whether the last commit
    /// that they made has succeeded.
    pub fn run_timers(&self, seconds: u64) -> bool {
        // Each tick costs real time, so a long wait gets no more of them than a short one.
        let (second, step, mut has_committed) =
            (Duration::from_secs(1), seconds.div_ceil(6), false);
        for begun in (0..seconds).step_by(step as usize) {
            self.time.pass(second * step as u32, second);
            for timer in &TIMERS {
                let every = timer.every.as_secs();
                if (begun + step) / every > begun / every {
                    let is_done = (timer.tick)(&self.pool).is_ok();
                    has_committed = if timer.name == "commit" { is_done } else { has_committed };
                }
            }
        }
        has_committed
    }

    /// Waits until the disks, which must be well again, have all been let back. Returns whether
    /// they have.
    pub fn await_disks(&self) -> bool {
        const LONGEST_WAIT: Duration = Duration::from_secs(800);
        const STEP: Duration = Duration::from_secs(20);
        self.time.await_hung_calls();
        let (disks, began) = (&self.fs.store.disks, self.time.clock.now());
        // Writes that are under way may still meet the old trouble, and put a disk out again.
        let mut calm_looks = 0;
        while calm_looks < 2 && self.time.clock.since(began) < LONGEST_WAIT {
            let is_calm = || disks.attached().iter().all(|disk| disk.fault().is_none());
            self.time.pass(if is_calm() { Duration::from_millis(1) } else { STEP }, STEP);
            self.pool.monitor.poll();
            let _ = self.fs.store.spans.flush();
            calm_looks = if is_calm() { calm_looks + 1 } else { 0 };
        }
        calm_looks == 2
    }

    /// Returns whether any was offline. One that is in trouble stays so.
    pub fn bring_disks_online(&self) -> bool {
        let roster = self.fs.meta.roster();
        let offline = roster.members.iter().filter(|it| self.pool.offliner.is_offline(it.id));
        let offline: Vec<_> = offline.collect();
        // The first order may take back another that is at its path.
        for member in offline.iter().flat_map(|member| [member, member]) {
            if self.pool.offliner.is_offline(member.id) {
                let _ = self.pool.offliner.bring_online(member.path());
            }
        }
        !offline.is_empty()
    }

    /// Attaches the disks that were too slow for the mount, and are quick now.
    pub fn await_stragglers(&self) {
        self.time.pass(Duration::from_millis(1), Duration::from_millis(1));
        self.pool.monitor.poll();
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
        self.fs.store.spans.stop();
        self.pool.stop();
        self.finish_background();
    }
}
