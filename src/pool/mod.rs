//! A mounted pool: the one handle that the daemon and FUSE hold.

mod advice;
mod check;
mod disk_monitor;
mod failover;
mod members;
mod path_probes;
mod report;
mod roster;
mod status;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

pub use check::{Findings, check};
pub use status::{DiskState, DiskStatus, PoolState, Status};

use crate::fs::{Backpressure, Fs};
use crate::jobs::{self, JobControl, JobName, Scheduler, Settings};
use crate::lock::{Rank, Ranked};
use crate::meta::Meta;
use disk_monitor::DiskMonitor;
use failover::Failover;
use members::Members;
use roster::RosterEditor;

pub struct Pool {
    pub fs: Arc<Fs>,
    pub jobs: Arc<Scheduler>,
    pub members: Arc<Members>,
    pub monitor: DiskMonitor,
    roster: Arc<RosterEditor>,
}

impl Pool {
    pub fn new(meta: Arc<Meta>, keeps_atime: bool, settings: &Settings) -> io::Result<Arc<Self>> {
        let (backpressure, requests) = Backpressure::new();
        let fs = Fs::new(meta, keeps_atime, backpressure)?;
        let control = Arc::new(JobControl::new(
            fs.syncer.clone(),
            fs.store.wakeup.clone(),
            fs.meta.roster().ids(),
        ));
        let (lock, probed) = (Ranked::new(Rank::Roster, ()), Mutex::default());
        let roster = Arc::new(RosterEditor { fs: fs.clone(), control, lock, probed });
        let members = Arc::new(Members { fs: fs.clone(), roster: roster.clone() });
        let monitor = DiskMonitor {
            fs: fs.clone(),
            roster: roster.clone(),
            failover: Failover { fs: fs.clone(), roster: roster.clone() },
            repair_after: settings.repair_after,
            seen: Ranked::new(Rank::DiskMonitor, Mutex::default()),
        };
        // The reclaimer's thread ends with the file system, so the jobs must not keep that alive.
        let weak = Arc::downgrade(&members);
        let dismiss = Box::new(move |id| weak.upgrade().map_or(Ok(()), |it| it.dismiss(id)));
        let jobs = jobs::start(&fs, settings, &roster.control, dismiss, requests)?;
        Ok(Arc::new(Self { fs, jobs, members, monitor, roster }))
    }

    /// Starts a job that is not under way already. [`Scheduler::finish`] waits for it.
    pub fn order(&self, job: JobName) -> io::Result<()> {
        self.roster.control.require_writable()?;
        let ordered =
            if job == JobName::Repair { self.monitor.repair_now() } else { self.jobs.order(job) };
        self.roster.control.note_change();
        ordered
    }

    /// Never waits for a disk. The advice names the pool by `point`.
    pub fn status(&self, point: &Path) -> io::Result<Status> {
        report::status(self, point)
    }

    /// Ends the jobs, checkpoints and changes of the roster, and waits for those that are under way.
    pub fn stop(&self) {
        self.fs.meta.log.is_stopping.store(true, Relaxed);
        self.jobs.stop();
        drop(self.roster.lock.lock());
    }
}
