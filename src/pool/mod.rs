//! A mounted pool: the one handle that the daemon and FUSE hold.

mod advice;
mod bucket_advice;
mod bucket_monitor;
mod check;
mod classes;
mod conversion;
mod disk_monitor;
mod drives;
mod failover;
mod fit;
mod folders;
mod members;
mod offline;
mod path_probes;
mod records;
mod report;
mod roster;
mod status;
mod steering;
mod upcoming;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::fs::{Backpressure, Fs};
use crate::jobs::{self, Estimate, JobControl, Ownership, Scheduler, Settings};
use crate::lock::{Rank, Ranked};
use crate::meta::{Meta, recall_damage};
use bucket_monitor::BucketMonitor;
use conversion::Converter;
use disk_monitor::DiskMonitor;
use failover::Failover;
use folders::Folders;
use members::Members;
use offline::Offliner;
use records::DiskRecords;
use roster::RosterEditor;
use steering::Steering;

pub use bucket_monitor::Occasion;
pub use check::{Findings, check};
pub use drives::{DriveMap, named};
pub use folders::{Forecast, parse_code};
pub use members::Departure;
pub use status::{ClassStatus, DiskState, DiskStatus, PoolState, Status, Upcoming};

pub struct Pool {
    pub fs: Arc<Fs>,
    pub jobs: Arc<Scheduler>,
    pub members: Arc<Members>,
    pub converter: Arc<Converter>,
    pub monitor: Arc<DiskMonitor>,
    pub buckets: Arc<BucketMonitor>,
    pub control: Arc<JobControl>,
    pub steering: Steering,
    pub offliner: Offliner,
    pub folders: Folders,
    roster: Arc<RosterEditor>,
}

impl Pool {
    pub fn new(meta: Arc<Meta>, settings: Settings) -> io::Result<Arc<Self>> {
        recall_damage(&meta)?;
        let (backpressure, requests) = Backpressure::new();
        let fs = Fs::new(meta, backpressure)?;
        let control = Arc::new(JobControl::new(
            fs.syncer.clone(),
            fs.store.wakeup.clone(),
            fs.meta.roster().ids(),
            settings,
        ));
        let (lock, probed) = (Ranked::new(Rank::Roster, ()), Mutex::default());
        let records = DiskRecords::load(fs.clone())?;
        let roster = Arc::new(RosterEditor {
            fs: fs.clone(),
            control: control.clone(),
            lock,
            probed,
            records,
        });
        let ownership = Arc::new(Ownership {
            pool: fs.meta.pool,
            store: fs.store.clone(),
            fs: fs.maintenance.clone(),
        });
        let buckets = Arc::new(BucketMonitor {
            fs: fs.clone(),
            roster: roster.clone(),
            ownership: ownership.clone(),
            looks: Ranked::new(Rank::DiskMonitor, Mutex::default()),
        });
        let members = Arc::new(Members {
            fs: fs.clone(),
            roster: roster.clone(),
            ownership: ownership.clone(),
        });
        let converter = Arc::new(Converter { fs: fs.clone(), roster: roster.clone() });
        let monitor = Arc::new(DiskMonitor {
            fs: fs.clone(),
            roster: roster.clone(),
            failover: Failover { fs: fs.clone(), roster: roster.clone() },
            seen: Ranked::new(Rank::DiskMonitor, Mutex::default()),
        });
        // The reclaimer's thread ends with the file system, so the jobs must not keep that alive.
        let weak = Arc::downgrade(&members);
        let dismiss = Box::new(move |id| weak.upgrade().map_or(Ok(()), |it| it.dismiss(id)));
        let jobs = jobs::start(&fs, &control, ownership, dismiss, requests)?;
        let steering = Steering {
            fs: fs.maintenance.clone(),
            jobs: jobs.clone(),
            control: control.clone(),
            members: members.clone(),
            converter: converter.clone(),
            monitor: monitor.clone(),
            buckets: buckets.clone(),
            cancellations: Mutex::default(),
        };
        steering.load()?;
        let offliner = Offliner { fs: fs.clone(), roster: roster.clone() };
        offliner.restore();
        buckets.poll(Occasion::Mount);
        Ok(Arc::new(Self {
            folders: Folders { fs: fs.clone(), roster: roster.clone() },
            fs,
            jobs,
            members,
            converter,
            monitor,
            buckets,
            control,
            steering,
            offliner,
            roster,
        }))
    }

    pub fn estimate_rebalance(&self) -> io::Result<Estimate> {
        self.control.require_writable()?;
        self.fs.syncer.sync()?;
        let census = self.fs.maintenance.usage.census()?;
        let can_lose = self.fs.meta.log.durable.can_lose().max(0) as usize;
        Ok(Estimate {
            can_lose,
            can_lose_now: can_lose,
            ..Estimate::of_rebalance(&self.fs.store, &census)
        })
    }

    /// Makes the disks' records and the events durable, unless the pool takes no writes.
    pub fn save_records(&self) -> io::Result<()> {
        let _roster = self.roster.lock.lock();
        self.roster.save_records()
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
