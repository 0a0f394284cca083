//! What the rest of the daemon tells the jobs: their settings, and to look again, hurry, pause or stop.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;

use super::JobName;
use crate::format::DiskId;
use crate::fs::snapshots::Retention;
use crate::fs::{Error, Syncer};
use crate::wakeup::Wakeup;

/// None is never, or no limit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    /// How long a disk may be out before others take its place.
    pub repair_after: Option<Duration>,
    pub scrub_every: Option<Duration>,
    /// Bytes of users' data that jobs get through in a second.
    pub job_rate: Option<u64>,
    /// The same for a scrub, which otherwise goes by `job_rate`.
    pub scrub_rate: Option<u64>,
    pub snapshot_every: Option<Duration>,
    pub snapshot_keep: Retention,
}

impl Settings {
    pub fn rate_of(&self, job: JobName) -> Option<u64> {
        self.scrub_rate.filter(|_| job == JobName::Scrub).or(self.job_rate)
    }
}

pub struct JobControl {
    syncer: Arc<Syncer>,
    wakeup: Wakeup,
    /// Disks that may hold shards that nothing names, or lack some.
    pub unswept: Mutex<BTreeSet<DiskId>>,
    /// Disks or orders have changed since the last plan.
    pub has_news: AtomicBool,
    /// A writer waits for space, so no task rests.
    pub is_urgent: AtomicBool,
    pub is_stopping: AtomicBool,
    /// How many commands wait for the tasks under way to break off.
    pub(super) interruptions: AtomicUsize,
    pub paused: Mutex<BTreeSet<JobName>>,
    settings: Mutex<Settings>,
}

impl JobControl {
    pub fn new(
        syncer: Arc<Syncer>,
        wakeup: Wakeup,
        disks: Vec<DiskId>,
        settings: Settings,
    ) -> Self {
        let (has_news, is_urgent, is_stopping, interruptions, paused) = Default::default();
        Self {
            syncer,
            wakeup,
            unswept: BTreeSet::from_iter(disks).into(),
            has_news,
            is_urgent,
            is_stopping,
            interruptions,
            paused,
            settings: settings.into(),
        }
    }

    pub fn settings(&self) -> Settings {
        *self.settings.lock()
    }

    /// Tasks that are under way follow a new rate too.
    pub fn configure(&self, change: impl FnOnce(&mut Settings)) {
        change(&mut self.settings.lock());
        self.wakeup.ring();
    }

    pub fn is_paused(&self, job: JobName) -> bool {
        self.paused.lock().contains(&job)
    }

    /// Not while a writer waits for the tasks.
    pub(super) fn is_interrupted(&self) -> bool {
        self.interruptions.load(SeqCst) > 0 && !self.is_urgent.load(SeqCst)
    }

    /// Makes what the jobs have given up worth another try.
    pub fn note_change(&self) {
        self.has_news.store(true, SeqCst);
        self.wakeup.ring();
    }

    pub fn require_running(&self) -> io::Result<()> {
        if self.is_stopping.load(SeqCst) {
            return Err(io::Error::other("the pool is being unmounted; the next mount goes on"));
        }
        Ok(())
    }

    pub fn require_writable(&self) -> io::Result<()> {
        self.require_running()?;
        if self.syncer.is_writable() { Ok(()) } else { Err(Error::ReadOnly.into()) }
    }
}
