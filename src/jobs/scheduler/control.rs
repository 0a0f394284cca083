//! What the rest of the daemon tells the jobs: to look again, to hurry, and to stop.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::format::DiskId;
use crate::fs::{Error, Syncer};
use crate::wakeup::Wakeup;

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
}

impl JobControl {
    pub fn new(syncer: Arc<Syncer>, wakeup: Wakeup, disks: Vec<DiskId>) -> Self {
        let (has_news, is_urgent, is_stopping) = Default::default();
        Self {
            syncer,
            wakeup,
            unswept: BTreeSet::from_iter(disks).into(),
            has_news,
            is_urgent,
            is_stopping,
        }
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
