//! A bounded queue of calls to one disk, and the threads that serve it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Select, Sender, bounded};
use parking_lot::Mutex;

const MAX_QUEUED: usize = 1024;

type Job = Box<dyn FnOnce() + Send>;

/// A disk has one queue for each kind of work, so that none waits behind another kind.
#[derive(Clone, Copy, Debug)]
pub enum Lane {
    /// Reads, several at a time.
    Read,
    /// Writes and syncs of shards, in order.
    Write,
    /// Journal records and roots, in order.
    Commit,
    /// Labels, probes, listings and deletions, in order.
    Care,
}

impl Lane {
    pub(super) const ALL: [Self; 4] = [Self::Read, Self::Write, Self::Commit, Self::Care];

    fn max_threads(self) -> usize {
        match self {
            Self::Read => 8,
            Self::Write | Self::Commit | Self::Care => 1,
        }
    }
}

pub(super) struct Queue {
    lane: Lane,
    jobs: (Sender<Job>, Receiver<Job>),
    threads: AtomicUsize,
    load: Arc<Load>,
}

struct Load {
    /// Jobs that wait or run.
    depth: AtomicUsize,
    progress_at: Mutex<Instant>,
}

impl Load {
    /// Returns the new depth. It rises under the clock's lock, so idle time never counts as a stall.
    fn add_job(&self) -> usize {
        let mut progress_at = self.progress_at.lock();
        let depth = self.depth.fetch_add(1, SeqCst) + 1;
        if depth == 1 {
            *progress_at = Instant::now();
        }
        depth
    }
}

impl Queue {
    pub fn new(lane: Lane) -> Self {
        let load = Load { depth: AtomicUsize::new(0), progress_at: Mutex::new(Instant::now()) };
        Self { lane, jobs: bounded(MAX_QUEUED), threads: AtomicUsize::new(0), load: load.into() }
    }

    /// Queues a job, or returns false if the queue is full.
    pub fn push(&self, job: Job) -> bool {
        let depth = self.load.add_job();
        if self.jobs.0.try_send(job).is_err() {
            self.load.depth.fetch_sub(1, SeqCst);
            return false;
        }
        let wanted = depth.min(self.lane.max_threads());
        if self.threads.fetch_update(SeqCst, SeqCst, |n| (n < wanted).then_some(n + 1)).is_ok() {
            self.start_thread();
        }
        true
    }

    fn start_thread(&self) {
        let (jobs, load) = (self.jobs.1.clone(), self.load.clone());
        let serve = move || {
            // A plain `recv` spins first, which takes the cores from threads that have work.
            let mut select = Select::new();
            select.recv(&jobs);
            while let Ok(job) = select.select().recv(&jobs) {
                job();
                *load.progress_at.lock() = Instant::now();
                load.depth.fetch_sub(1, SeqCst);
            }
        };
        let name = format!("disk-{:?}", self.lane).to_lowercase();
        if let Err(error) = std::thread::Builder::new().name(name).spawn(serve) {
            // The next job tries again; until then this one times out like any other.
            self.threads.fetch_sub(1, SeqCst);
            log::error!("cannot start a disk's thread: {error}");
        }
    }

    pub fn note_progress(&self) {
        *self.load.progress_at.lock() = Instant::now();
    }

    pub fn depth(&self) -> usize {
        self.load.depth.load(SeqCst)
    }

    /// How long there has been work and no call has returned.
    pub fn stalled_for(&self) -> Duration {
        if self.depth() == 0 { Duration::ZERO } else { self.load.progress_at.lock().elapsed() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_first_job_is_not_seen_before_the_clock_is_reset() {
        let queue = Queue::new(Lane::Read);
        std::thread::scope(|threads| {
            let clock = queue.load.progress_at.lock();
            let pushed = threads.spawn(|| queue.push(Box::new(|| ())));
            std::thread::sleep(Duration::from_millis(50));
            assert_eq!(queue.depth(), 0);
            drop(clock);
            assert!(pushed.join().unwrap());
        });
    }
}
