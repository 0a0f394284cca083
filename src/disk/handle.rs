//! One disk's path, and all that the daemon knows of it without asking.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};

use super::health::{Health, Trouble};
use super::latency::{Estimate, Latency, LatencyReport, PROBE_EVERY};
use super::queue::{Lane, Queue};
use super::{DiskFile, Io, Medium, Site};

const MAX_OPEN_FILES: usize = 64;
/// A disk whose call has not returned for this long is given no new work that another can do.
const STALLED_AFTER: Duration = Duration::from_secs(2);

/// The identity in a disk's label. A wiped disk gets a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DiskId(pub u64);

/// Counted from the mount.
#[derive(Default)]
pub struct Counters {
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    pub io_errors: AtomicU64,
    pub checksum_errors: AtomicU64,
}

pub struct Disk {
    path: PathBuf,
    pub(super) medium: Arc<dyn Medium>,
    queues: [Queue; 4],
    /// The identity of the disk that is attached here, or zero.
    id: AtomicU64,
    attachments: AtomicU64,
    /// The disk that was attached here had its label deleted.
    pub(super) was_wiped: AtomicBool,
    /// Its reserve file is known to be there.
    pub(super) has_reserve: AtomicBool,
    health: Mutex<Health>,
    /// As last seen.
    pub(super) site: Mutex<Site>,
    pub(super) latency: Mutex<Latency>,
    pub(super) open_files: Cache<String, Arc<dyn DiskFile>>,
    pub counters: Counters,
}

impl Disk {
    pub fn new(path: &Path, medium: Arc<dyn Medium>) -> Arc<Self> {
        Arc::new(Self {
            path: path.into(),
            medium,
            queues: Lane::ALL.map(Queue::new),
            id: AtomicU64::new(0),
            attachments: AtomicU64::new(0),
            was_wiped: AtomicBool::new(false),
            has_reserve: AtomicBool::new(false),
            health: Mutex::default(),
            site: Mutex::default(),
            latency: Mutex::default(),
            open_files: Cache::new(MAX_OPEN_FILES),
            counters: Counters::default(),
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Which of the pool's disks is attached at this path, if any.
    pub fn id(&self) -> Option<DiskId> {
        Some(DiskId(self.id.load(Relaxed))).filter(|id| id.0 != 0)
    }

    /// Puts the disk to use. It must be claimed, and its label must bear this identity.
    pub fn attach(&self, id: DiskId) {
        self.health.lock().let_back();
        self.was_wiped.store(false, Relaxed);
        self.has_reserve.store(false, Relaxed);
        self.attachments.fetch_add(1, Relaxed);
        self.id.store(id.0, Relaxed);
    }

    /// Changes each time the disk is attached. Files that were open before may be dead, which is no
    /// fault of the disk that has returned.
    pub fn attachment(&self) -> u64 {
        self.attachments.load(Relaxed)
    }

    pub fn detach(&self) {
        self.id.store(0, Relaxed);
    }

    pub fn was_wiped(&self) -> bool {
        self.was_wiped.load(Relaxed)
    }

    pub fn site(&self) -> Site {
        *self.site.lock()
    }

    pub fn trouble(&self) -> Option<Trouble> {
        self.health.lock().trouble().cloned()
    }

    /// A full disk does: its reserve keeps commits going.
    pub fn takes_writes(&self) -> bool {
        self.id().is_some() && matches!(self.health.lock().trouble(), None | Some(Trouble::Full))
    }

    /// Gives the disk no more writes until a probe has found it well.
    pub fn bar(&self, error: &io::Error) {
        if self.health.lock().bar(error.into(), Instant::now()) {
            log::warn!("writes leave {self} behind: {error}");
        }
    }

    pub(super) fn is_due_for_a_test(&self) -> bool {
        self.health.lock().is_due_for_a_test(Instant::now())
    }

    pub(super) fn let_back(&self) {
        self.health.lock().let_back();
        log::info!("{self} takes writes again");
    }

    pub fn read_estimate(&self) -> Estimate {
        self.latency.lock().reads.estimate
    }

    pub fn latency_report(&self) -> LatencyReport {
        self.latency.lock().report()
    }

    /// Whether a disk that reads do without is due for one all the same. It says so once.
    pub fn take_probe_turn(&self) -> bool {
        let (reads, now) = (&mut self.latency.lock().reads, Instant::now());
        let is_due =
            self.queued(Lane::Read) == 0 && reads.last_end.is_none_or(|at| now - at > PROBE_EVERY);
        if is_due {
            reads.last_end = Some(now);
        }
        is_due
    }

    /// The calls of a kind that it has not answered yet.
    pub fn queued(&self, lane: Lane) -> usize {
        self.queue(lane).depth()
    }

    pub fn queue_depth(&self) -> usize {
        self.queues.iter().map(Queue::depth).sum()
    }

    pub fn longest_stall(&self) -> Duration {
        self.queues.iter().map(Queue::stalled_for).max().unwrap_or_default()
    }

    pub fn commit_latency(&self) -> Duration {
        self.latency.lock().commit()
    }

    pub fn record_commit(&self, took: Duration) {
        self.latency.lock().record_commit(took);
    }

    pub fn stalled_for(&self, lane: Lane) -> Duration {
        self.queue(lane).stalled_for()
    }

    pub fn is_stalled(&self, lane: Lane) -> bool {
        self.stalled_for(lane) > STALLED_AFTER
    }

    pub(super) fn queue(&self, lane: Lane) -> &Queue {
        &self.queues[lane as usize]
    }

    /// Runs `job` on the disk's own threads. Returns false, and drops it, if the queue is full.
    pub fn submit(self: &Arc<Self>, lane: Lane, job: impl FnOnce(&Io) + Send + 'static) -> bool {
        let disk = self.clone();
        self.queue(lane).push(Box::new(move || job(&Io::new(&disk, lane))))
    }
}

impl fmt::Display for Disk {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:?}", self.path)
    }
}
