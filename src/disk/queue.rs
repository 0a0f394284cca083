//! A queue of calls to one disk, and the threads that serve it.
//!
//! It refuses no call. While it is full its callers wait, but only as long as it moves: a stalled
//! disk must not hold up those who have other disks to turn to.

use std::any::Any;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Clock;
use super::elevator::{Elevator, Place, Priority};

/// A full queue that has not moved for this long takes more all the same.
const OVERFLOWS_AFTER: Duration = Duration::from_millis(200);
/// Withdrawn requests hold their buffers, so a queue looks for them from this length on.
const MIN_PURGED_LEN: usize = 16;

pub(super) struct Request {
    pub run: Box<dyn FnOnce() + Send>,
    /// The request is withdrawn once this is gone.
    pub asker: Option<Weak<dyn Any + Send + Sync>>,
}

/// A disk has one queue for each kind of work, so that none waits behind another kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Reads, several at a time.
    Read,
    /// Writes and syncs of shards, in order.
    Write,
    /// Journal records and roots, in order.
    Commit,
    /// Labels, probes, listings and deletions, in order.
    Admin,
}

impl Lane {
    pub const ALL: [Self; 4] = [Self::Read, Self::Write, Self::Commit, Self::Admin];

    /// A bucket's answers take long, and do not get in each other's way.
    pub fn max_bucket_threads(self) -> usize {
        if self == Self::Read { 32 } else { 1 }
    }

    pub fn max_threads(self) -> usize {
        match self {
            Self::Read => 8,
            Self::Write | Self::Commit | Self::Admin => 1,
        }
    }
}

/// Dropping it ends its threads.
pub(super) struct Queue {
    lane: Lane,
    max_threads: usize,
    max_queued: usize,
    shared: Arc<Shared>,
}

struct Shared {
    state: Mutex<State>,
    has_request: Condvar,
    has_room: Condvar,
    /// Requests that wait or run. It changes only while the state is locked.
    depth: AtomicUsize,
    clock: Clock,
}

struct State {
    requests: Elevator<Request>,
    /// How many of the running requests are not wanted now, and how many may be.
    in_bulk: usize,
    max_in_bulk: usize,
    threads: usize,
    progress_at: Instant,
    purge_at_len: usize,
    is_closed: bool,
}

impl Shared {
    fn serve(&self) {
        let mut state = self.state.lock();
        while !state.is_closed {
            let in_bulk = state.in_bulk < state.max_in_bulk;
            let Some((priority, request)) = state.requests.pop(in_bulk, self.clock.now()) else {
                self.has_request.wait(&mut state);
                continue;
            };
            state.in_bulk += usize::from(priority != Priority::Now);
            drop(state);
            self.has_room.notify_one();
            (request.run)();
            state = self.state.lock();
            state.in_bulk -= usize::from(priority != Priority::Now);
            state.progress_at = self.clock.now();
            self.depth.fetch_sub(1, SeqCst);
        }
    }

    /// How many requests run, or could if there were threads for them.
    fn runnable(&self, state: &State) -> usize {
        let in_bulk = state.requests.len() - state.requests.count(Priority::Now);
        let held_back = in_bulk.saturating_sub(state.max_in_bulk.saturating_sub(state.in_bulk));
        self.depth.load(SeqCst) - held_back
    }

    /// Takes out the requests that nobody waits for any more.
    fn purge(&self, state: &mut State) -> Vec<Request> {
        let is_wanted =
            |request: &Request| request.asker.as_ref().is_none_or(|it| it.strong_count() > 0);
        let withdrawn = state.requests.withdraw(is_wanted);
        state.purge_at_len = (2 * state.requests.len()).max(MIN_PURGED_LEN);
        self.depth.fetch_sub(withdrawn.len(), SeqCst);
        withdrawn
    }
}

impl Queue {
    pub fn new(lane: Lane, max_threads: usize, max_queued: usize, clock: Clock) -> Self {
        let state = State {
            requests: Elevator::new(),
            in_bulk: 0,
            max_in_bulk: max_threads,
            threads: 0,
            progress_at: clock.now(),
            purge_at_len: MIN_PURGED_LEN,
            is_closed: false,
        };
        let shared = Shared {
            state: Mutex::new(state),
            has_request: Condvar::new(),
            has_room: Condvar::new(),
            depth: AtomicUsize::new(0),
            clock,
        };
        Self { lane, max_threads, max_queued, shared: shared.into() }
    }

    pub fn push(&self, place: Place, request: Request) {
        let Shared { state, has_request, has_room, depth, clock } = &*self.shared;
        let mut state = state.lock();
        while state.requests.len() >= self.max_queued
            && let Some(wait) = OVERFLOWS_AFTER.checked_sub(clock.since(state.progress_at))
        {
            has_room.wait_for(&mut state, clock.real_wait(wait));
        }
        // Idle time is no stall.
        if depth.fetch_add(1, SeqCst) == 0 {
            (state.progress_at, state.purge_at_len) = (clock.now(), MIN_PURGED_LEN);
        }
        let runnable = self.shared.runnable(&state);
        state.requests.push(place, request);
        let is_held_back = self.shared.runnable(&state) < runnable;
        let withdrawn =
            (state.requests.len() >= state.purge_at_len).then(|| self.shared.purge(&mut state));
        let lacks_a_thread = state.threads < self.shared.runnable(&state).min(self.max_threads);
        state.threads += usize::from(lacks_a_thread);
        // What a request holds may queue further requests when it is dropped.
        drop(state);
        drop(withdrawn);
        if !is_held_back {
            has_request.notify_one();
        }
        if lacks_a_thread {
            self.start_thread();
        }
    }

    fn start_thread(&self) {
        let (shared, name) = (self.shared.clone(), format!("disk-{:?}", self.lane).to_lowercase());
        if let Err(error) = std::thread::Builder::new().name(name).spawn(move || shared.serve()) {
            // The next request tries again; until then this one times out like any other.
            self.shared.state.lock().threads -= 1;
            log::error!("cannot start a disk's thread: {error}");
        }
    }

    /// A hard disk gets its runs one request at a time: several threads would overtake each other.
    pub fn set_seeks(&self, seeks: bool) {
        self.shared.state.lock().max_in_bulk = if seeks { 1 } else { self.max_threads };
    }

    /// How many of its threads are at work, or about to be.
    #[cfg(test)]
    pub fn busy_threads(&self) -> usize {
        let state = self.shared.state.lock();
        self.shared.runnable(&state).min(state.threads)
    }

    pub fn note_progress(&self) {
        self.shared.state.lock().progress_at = self.shared.clock.now();
    }

    pub fn depth(&self) -> usize {
        self.shared.depth.load(SeqCst)
    }

    /// How long there has been work and no call has returned.
    pub fn stalled_for(&self) -> Duration {
        if self.depth() == 0 {
            return Duration::ZERO;
        }
        let state = self.shared.state.lock();
        self.shared.clock.since(state.progress_at)
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.shared.state.lock().is_closed = true;
        self.shared.has_request.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use crossbeam::channel::{Sender, unbounded};

    use super::*;

    fn request(run: impl FnOnce() + Send + 'static) -> Request {
        Request { run: Box::new(run), asker: None }
    }

    /// It stays stuck until the sender is dropped.
    fn stuck_queue(clock: &Clock) -> (Queue, Sender<()>) {
        let (queue, (release, released)) =
            (Queue::new(Lane::Admin, 1, 2, clock.clone()), unbounded());
        queue.push(Place::default(), request(move || _ = released.recv()));
        (queue, release)
    }

    #[test]
    fn every_job_runs_in_order_however_full_the_queue_gets() {
        let (queue, (done, all_done)) =
            (Queue::new(Lane::Admin, 1, 2, Clock::default()), unbounded());
        for number in 0..1000 {
            let done = done.clone();
            queue.push(Place::default(), request(move || done.send(number).unwrap()));
        }
        assert!(all_done.iter().take(1000).eq(0..1000));
    }

    #[test]
    fn a_stalled_queue_holds_nobody_up_and_lets_go_of_withdrawn_jobs() {
        let clock = Clock::simulated();
        let ((queue, _release), buffer) = (stuck_queue(&clock), Arc::new(()));
        clock.leap(OVERFLOWS_AFTER);
        for _ in 0..1000 {
            let (held, asker) = (buffer.clone(), Weak::<()>::new());
            queue.push(
                Place::default(),
                Request { asker: Some(asker), ..request(move || drop(held)) },
            );
        }
        assert!(Arc::strong_count(&buffer) <= MIN_PURGED_LEN);
        assert!(queue.stalled_for() >= OVERFLOWS_AFTER);
    }

    #[test]
    fn idle_time_is_no_stall() {
        let (clock, day) = (Clock::simulated(), Duration::from_secs(86_400));
        let (queue, (_release, released)) =
            (Queue::new(Lane::Read, Lane::Read.max_threads(), 2, clock.clone()), unbounded::<()>());
        clock.leap(day);
        queue.push(Place::default(), request(move || _ = released.recv()));
        assert!(queue.stalled_for() < day);
    }
}
