//! One disk's path, and all that the daemon knows of it without asking.

use std::any::Any;
use std::collections::HashMap;
use std::fmt;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quick_cache::UnitWeighter;
use quick_cache::sync::Cache;

use super::bucket::{Bucket, Uplink};
use super::deadline::{HUNG_AFTER, READ_TIMEOUT, STALLED_AFTER};
use super::health::Health;
use super::latency::Latency;
use super::queue::{Queue, Request};
use super::reserve::Reserves;
use super::spindle::Spindle;
use super::{
    Backing, Clock, DiskFile, Estimate, Fault, FsInfo, Host, Io, Lane, LatencyReport, Medium,
    PROBE_EVERY, Place, Replies,
};
use crate::format::{DiskId, ErrorCounts, Member, Role, is_bucket};

/// A disk that has lagged gets another chance after this.
const LAG_EXPIRES_AFTER: Duration = Duration::from_secs(30);

/// Counted from the mount.
#[derive(Default)]
pub struct IoCounters {
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
}

pub struct Disk {
    path: PathBuf,
    pub(super) medium: Arc<dyn Medium>,
    /// The same, if it is one.
    bucket: Option<Arc<Bucket>>,
    queues: [Queue; 4],
    clock: Clock,
    /// The identity of the disk that is attached here, or zero.
    id: AtomicU64,
    attachments: AtomicU64,
    /// Whether a member that turns up here is attached unasked.
    pub(super) is_watched: AtomicBool,
    /// The disk that was attached here had its label deleted.
    pub(super) was_wiped: AtomicBool,
    /// The member that was last seen here, if the mount did not wait for it, and since when.
    awaited: Mutex<Option<(DiskId, Instant)>>,
    pub(super) reserves: Mutex<Reserves>,
    health: Mutex<Health>,
    /// As last seen.
    pub(super) fs_info: Mutex<FsInfo>,
    pub(super) latency: Mutex<Latency>,
    pub(super) spindle: Mutex<Spindle>,
    /// When it was last found to write far more slowly than the others.
    lagged_at: Mutex<Option<Instant>>,
    pub(super) open_files: Cache<String, Arc<dyn DiskFile>>,
    /// Whether there are descriptors to spare for that.
    pub(super) may_read_inline: AtomicBool,
    pub counters: IoCounters,
    /// Since the mount, of each disk that has been attached here.
    pub(super) errors: Mutex<HashMap<DiskId, ErrorCounts>>,
    /// As of the last claim.
    pub(super) backing: Mutex<Backing>,
}

impl Disk {
    pub(super) fn new(path: &Path, host: &dyn Host, uplink: &Arc<Uplink>) -> Arc<Self> {
        let bucket = is_bucket(path).then(|| {
            Bucket::new(host.objects_at(path, uplink.clone()), uplink.clone(), host.object_bytes())
        });
        let threads = if bucket.is_some() { Lane::max_bucket_threads } else { Lane::max_threads };
        Arc::new(Self {
            path: path.into(),
            medium: match &bucket {
                Some(bucket) => bucket.clone(),
                None => host.medium_at(path),
            },
            queues: Lane::ALL
                .map(|lane| Queue::new(lane, threads(lane), host.max_queued(), host.clock())),
            clock: host.clock(),
            id: AtomicU64::new(0),
            attachments: AtomicU64::new(0),
            is_watched: AtomicBool::new(false),
            was_wiped: AtomicBool::new(false),
            awaited: Mutex::default(),
            reserves: Mutex::default(),
            health: Mutex::default(),
            fs_info: Mutex::default(),
            latency: Latency::new(bucket.is_some()).into(),
            spindle: Spindle::new(host.quickest_seek()).into(),
            lagged_at: Mutex::default(),
            open_files: open_files(),
            may_read_inline: false.into(),
            counters: IoCounters::default(),
            errors: Mutex::default(),
            backing: Mutex::default(),
            bucket,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_bucket(&self) -> bool {
        self.bucket.is_some()
    }

    /// Its requests are to be made on the disk's own threads.
    pub fn bucket(&self) -> Option<&Arc<Bucket>> {
        self.bucket.as_ref()
    }

    pub fn folder_id(&self) -> u64 {
        self.medium.folder_id()
    }

    /// Which of the pool's disks is attached at this path, if any.
    pub fn id(&self) -> Option<DiskId> {
        Some(DiskId(self.id.load(Relaxed))).filter(|id| id.0 != 0)
    }

    /// Puts the disk to use. It must be claimed, and its label must bear this identity.
    pub fn attach(&self, id: DiskId) {
        self.health.lock().let_back();
        self.was_wiped.store(false, Relaxed);
        *self.reserves.lock() = Reserves::default();
        self.attachments.fetch_add(1, Relaxed);
        self.is_watched.store(true, Relaxed);
        self.id.store(id.0, Relaxed);
        self.await_member(None);
    }

    /// Says which member is expected to answer here as soon as its drive has spun up.
    pub fn await_member(&self, id: Option<DiskId>) {
        *self.awaited.lock() = id.map(|id| (id, self.clock.now()));
    }

    /// Whether that member may still only be spinning up.
    pub fn is_waking(&self, id: DiskId) -> bool {
        self.awaited.lock().is_some_and(|it| it.0 == id && self.clock.since(it.1) < HUNG_AFTER)
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    /// Changes each time the disk is attached, or comes back from being out. Files that were open
    /// before may be dead, which is no fault of the disk that has returned.
    pub fn attachment(&self) -> u64 {
        self.attachments.load(Relaxed)
    }

    pub fn detach(&self) {
        self.id.store(0, Relaxed);
    }

    /// Detaches it, and waits until its files are closed. If it hangs, they are when it answers.
    pub fn let_go(self: &Arc<Self>) {
        self.detach();
        if let Some(bucket) = &self.bucket {
            return bucket.release();
        }
        let release = |io: &Io| {
            io.release();
            Ok(())
        };
        if Replies::call(self, Lane::Admin, release).is_err() {
            self.submit(Lane::Admin, |io| io.release());
        }
    }

    pub fn was_wiped(&self) -> bool {
        self.was_wiped.load(Relaxed)
    }

    pub fn fs_info(&self) -> FsInfo {
        *self.fs_info.lock()
    }

    pub fn backing(&self) -> Backing {
        self.backing.lock().clone()
    }

    /// They are the attached disk's. A path without one has none.
    pub(super) fn count_errors(&self, new: ErrorCounts) {
        if let Some(id) = self.id().filter(|_| new != ErrorCounts::default()) {
            let mut errors = self.errors.lock();
            let counts = errors.entry(id).or_default();
            *counts = counts.plus(new);
        }
    }

    /// The roster's entry for a member that is found here.
    pub fn member(&self, id: DiskId, role: Role) -> Member {
        Member::new(id, role, &self.path, self.fs_info().file_system)
    }

    pub fn fault(&self) -> Option<Fault> {
        self.health.lock().fault().cloned()
    }

    pub fn is_late(&self) -> bool {
        self.health.lock().fault() == Some(&Fault::Late)
    }

    /// Whether it has failed or hangs. Such a disk gets no writes, and counts as absent.
    pub fn is_out(&self) -> bool {
        self.health.lock().fault().is_some_and(Fault::is_out)
    }

    /// A late disk does, where no other can stand in; and a full one, since it has a reserve.
    pub fn takes_writes(&self) -> bool {
        self.id().is_some() && !self.is_out() && self.bucket.iter().all(|it| it.is_owned())
    }

    /// One that only fails writes does.
    pub fn serves_reads(&self) -> bool {
        self.id().is_some()
            && !matches!(self.health.lock().fault(), Some(Fault::FailsReads(_) | Fault::Hung))
    }

    /// How often it has gone out since the mount.
    pub fn outages(&self) -> u64 {
        self.health.lock().outages
    }

    /// Takes note of a write that has failed, or was left behind. The fault lasts until a probe
    /// has found the disk well.
    pub fn note_write_error(&self, error: &io::Error) {
        let fault = Fault::of_write(error).filter(|it| *it != Fault::Late || !self.may_be_asleep());
        fault.into_iter().for_each(|fault| self.worsen(fault));
    }

    pub(super) fn worsen(&self, fault: Fault) {
        // Writes that meet a disk which has been let go say nothing of it.
        if self.id().is_some() && self.health.lock().worsen(fault.clone(), self.clock.now()) {
            self.announce(&fault);
        }
    }

    fn announce(&self, fault: &Fault) {
        match fault.is_out() {
            true => log::warn!("{self} is out: it {fault}"),
            false => log::info!("{self} {fault}, so writes go to other disks where they can"),
        }
    }

    /// Declares it out if a call has been unanswered for too long.
    pub(super) fn check_for_hang(&self) {
        if self.id().is_some() && !self.is_bucket() && self.longest_stall() >= HUNG_AFTER {
            self.worsen(Fault::Hung);
        }
    }

    /// Whether the calls of a kind that it has now count as failed. Reads get longer than the
    /// others, since no other disk can make up for one that is still waited for.
    pub(super) fn is_beyond_waiting(&self, lane: Lane) -> bool {
        let stall = self.stalled_for(lane);
        // A bucket's requests have time-outs of their own.
        if stall <= STALLED_AFTER || self.is_bucket() {
            return false;
        }
        self.check_for_hang();
        match lane {
            Lane::Read => stall > READ_TIMEOUT,
            _ => stall >= HUNG_AFTER || self.fault() == Some(Fault::Hung),
        }
    }

    pub fn is_due_for_a_test(&self) -> bool {
        self.health.lock().is_due_for_a_test(self.clock.now())
    }

    /// Takes what a test has found in place of what was known.
    pub fn note_test(&self, found: Option<Fault>) {
        let mut health = self.health.lock();
        let is_back =
            health.fault().is_some_and(Fault::is_out) && !found.as_ref().is_some_and(Fault::is_out);
        self.attachments.fetch_add(is_back.into(), Relaxed);
        let news = match found {
            Some(fault) => health.set(fault.clone(), self.clock.now()).then_some(fault),
            None => {
                health.let_back();
                None
            }
        };
        drop(health);
        news.inspect(|fault| self.announce(fault));
        if is_back {
            log::info!("{self} takes writes again");
        }
    }

    /// Whether it is a hard disk, which needs long runs and may sleep.
    pub fn seeks(&self) -> bool {
        self.spindle.lock().seeks()
    }

    /// Takes the time of an access to one sector that no cache can have served.
    pub fn note_access(&self, took: Duration) {
        self.spindle.lock().note_access(took);
        self.queue(Lane::Read).set_seeks(self.seeks());
    }

    /// Takes the time of the mount's first reads, which is all that a read-only mount goes by.
    pub fn note_first_reads(&self, took: Duration) {
        if self.is_bucket() {
            return;
        }
        self.spindle.lock().note_first_reads(took);
        self.queue(Lane::Read).set_seeks(self.seeks());
    }

    /// For a read or a sync of file data that it has answered.
    pub fn note_spinning(&self) {
        self.spindle.lock().note_spinning(self.clock.now());
    }

    pub fn note_write(&self) {
        self.spindle.lock().note_write(self.clock.now());
    }

    /// Whether its drive may be asleep or spinning up, so that its silence says nothing against it.
    pub fn may_be_asleep(&self) -> bool {
        self.seeks() && {
            let stall = self.longest_stall();
            self.spindle.lock().may_be_asleep(self.clock.now(), stall)
        }
    }

    pub fn note_lag(&self) {
        *self.lagged_at.lock() = Some(self.clock.now());
    }

    /// Whether waiting for its writes has of late cost more than doing without it would.
    pub fn lags(&self) -> bool {
        self.lagged_at.lock().is_some_and(|at| self.clock.since(at) < LAG_EXPIRES_AFTER)
    }

    pub fn read_estimate(&self) -> Estimate {
        let mut estimate = self.latency.lock().reads.estimate;
        estimate.seeks = self.seeks();
        estimate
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

    #[cfg(test)]
    pub fn busy_threads(&self) -> usize {
        self.queues.iter().map(Queue::busy_threads).sum()
    }

    pub fn queue_depth(&self) -> usize {
        self.queues.iter().map(Queue::depth).sum()
    }

    pub fn longest_stall(&self) -> Duration {
        // An upload is one long call.
        if self.is_bucket() {
            return self.stalled_for(Lane::Read);
        }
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

    /// In any of its queues.
    pub fn has_stalled(&self) -> bool {
        self.longest_stall() > STALLED_AFTER
    }

    pub(super) fn queue(&self, lane: Lane) -> &Queue {
        &self.queues[lane as usize]
    }

    /// Runs `request` on the disk's own threads.
    pub fn submit(self: &Arc<Self>, lane: Lane, request: impl FnOnce(&Io) + Send + 'static) {
        self.enqueue(lane, Place::default(), None, request);
    }

    pub(super) fn enqueue(
        self: &Arc<Self>,
        lane: Lane,
        place: Place,
        asker: Option<Weak<dyn Any + Send + Sync>>,
        request: impl FnOnce(&Io) + Send + 'static,
    ) {
        let disk = self.clone();
        self.queue(lane)
            .push(place, Request { run: Box::new(move || request(&Io::new(&disk, lane))), asker });
    }
}

/// It has one shard, so that its capacity is exact.
fn open_files() -> Cache<String, Arc<dyn DiskFile>> {
    let mut options = quick_cache::OptionsBuilder::new();
    let options = options.shards(1).estimated_items_capacity(64).weight_capacity(1).build();
    let options = options.expect("both capacities are set");
    Cache::with_options(options, UnitWeighter, Default::default(), Default::default())
}

impl fmt::Display for Disk {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:?}", self.path)
    }
}
