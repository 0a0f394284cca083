//! The memory that the backlog, the read-ahead and jobs have between them.
//!
//! Hard disks want longer runs than any one's part allows, so there each may borrow what the others
//! do not use.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Tuning;
use super::placement::FreeSpace;

/// Whoever has asked for memory within this time gets none of it lent out.
const CLAIMED_FOR: Duration = Duration::from_secs(2);
/// However large the cache is, no more of it waits to become durable.
const MAX_LOAN_TO_WRITERS_BYTES: u64 = 160 << 20;
/// What writers have in the disks' queues. Readers borrow that too.
const WRITE_BUFFER_BYTES: u64 = 44 << 20;
/// How much one job reads at a time, and how much if there is memory to spare for hard disks.
const JOB_WINDOW_BYTES: u64 = 12 << 20;
const LONG_JOB_WINDOW_BYTES: u64 = 40 << 20;

pub struct Memory {
    space: Arc<FreeSpace>,
    pub own_backlog_bytes: u64,
    pub own_cache_bytes: AtomicU64,
    /// What the cache holds.
    pub cached_bytes: AtomicU64,
    read_ahead_at: Mutex<Option<Instant>>,
}

impl Memory {
    pub fn new(space: Arc<FreeSpace>, tuning: &Tuning) -> Self {
        Self {
            space,
            own_backlog_bytes: tuning.backlog_bytes,
            own_cache_bytes: (tuning.cache_bytes as u64).into(),
            cached_bytes: 0.into(),
            read_ahead_at: Mutex::default(),
        }
    }

    pub fn note_read_ahead(&self) {
        *self.read_ahead_at.lock() = Some(Instant::now());
    }

    /// How much may wait to become durable.
    pub fn max_backlog_bytes(&self) -> u64 {
        let own = self.own_backlog_bytes;
        let left = self.total_bytes().saturating_sub(self.cached_bytes.load(Relaxed));
        let has_readers = self.read_ahead_at.lock().is_some_and(|at| at.elapsed() < CLAIMED_FOR);
        let may_borrow = !has_readers && self.space.disks.seek();
        left.max(own / 3).min(own + if may_borrow { MAX_LOAN_TO_WRITERS_BYTES } else { 0 })
    }

    /// How much may be read ahead. It leaves writers a third of their part.
    pub fn max_cache_bytes(&self) -> u64 {
        let (own, backlog) = (self.own_backlog_bytes, *self.space.backlog_bytes.lock());
        if backlog < own / 4 && self.space.disks.seek() {
            self.total_bytes() - own / 3 + WRITE_BUFFER_BYTES
        } else {
            self.total_bytes().saturating_sub(backlog.max(own))
        }
    }

    /// Whether the disks want long runs, and users leave a job the memory for them.
    pub fn favours_jobs(&self) -> bool {
        let used = self.cached_bytes.load(Relaxed) + *self.space.backlog_bytes.lock();
        used < self.total_bytes() / 4 && self.space.disks.seek()
    }

    pub fn job_window_bytes(&self) -> u64 {
        if self.favours_jobs() { LONG_JOB_WINDOW_BYTES } else { JOB_WINDOW_BYTES }
    }

    fn total_bytes(&self) -> u64 {
        self.own_backlog_bytes + self.own_cache_bytes.load(Relaxed)
    }
}
