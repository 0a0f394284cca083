//! What all uploads share: a rate limit, a bound on their memory, and the order to give way.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Beyond so many objects under way, a shard waits for its own before it fills another.
const MAX_OBJECTS_IN_FLIGHT: usize = 4;
/// A sender that wakes late may catch up by this much.
const BURST: Duration = Duration::from_millis(50);

#[derive(Debug, Default)]
pub struct Uplink {
    /// In bytes a second.
    rate: Mutex<Option<u64>>,
    /// When all that has been reserved will have been sent.
    free_at: Mutex<Option<Instant>>,
    in_flight: AtomicUsize,
    interruptions: AtomicUsize,
    /// The task under way is to end.
    is_preempted: AtomicBool,
}

/// Adds one to a count for as long as it lives.
pub struct Counted(Arc<Uplink>, fn(&Uplink) -> &AtomicUsize);

impl Drop for Counted {
    fn drop(&mut self) {
        self.1(&self.0).fetch_sub(1, SeqCst);
    }
}

/// The error of work that was not wanted or not allowed, which says nothing against its bucket.
pub fn broken_off(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::ConnectionAborted, why)
}

pub fn is_broken_off(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::ConnectionAborted && error.raw_os_error().is_none()
}

impl Uplink {
    pub fn rate(&self) -> Option<u64> {
        *self.rate.lock()
    }

    /// Uploads that are under way follow it too.
    pub fn set_rate(&self, rate: Option<u64>) {
        *self.rate.lock() = rate;
    }

    /// When so many more bytes may be sent.
    pub(super) fn reserve(&self, bytes: usize, now: Instant) -> Instant {
        let Some(rate) = self.rate() else { return now };
        let (mut free_at, earliest) = (self.free_at.lock(), now.checked_sub(BURST).unwrap_or(now));
        let start = free_at.map_or(now, |at| at.max(earliest));
        *free_at = Some(start + Duration::from_secs_f64(bytes as f64 / rate as f64));
        start
    }

    fn count(self: &Arc<Self>, count: fn(&Self) -> &AtomicUsize) -> Counted {
        count(self).fetch_add(1, SeqCst);
        Counted(self.clone(), count)
    }

    pub(super) fn begin_object(self: &Arc<Self>) -> Counted {
        self.count(|it| &it.in_flight)
    }

    pub(super) fn is_crowded(&self) -> bool {
        self.in_flight.load(SeqCst) >= MAX_OBJECTS_IN_FLIGHT
    }

    /// Has uploads and listings fail while the result lives. They may take minutes, and their job
    /// keeps all others waiting.
    pub fn interrupt(self: &Arc<Self>) -> Counted {
        self.count(|it| &it.interruptions)
    }

    /// The same until the next task begins, for when there may be a more urgent one.
    pub fn preempt(&self) {
        self.is_preempted.store(true, SeqCst);
    }

    pub fn begin_task(&self) {
        self.is_preempted.store(false, SeqCst);
    }

    pub fn require_wanted(&self) -> io::Result<()> {
        match self.interruptions.load(SeqCst) > 0 || self.is_preempted.load(SeqCst) {
            false => Ok(()),
            true => Err(broken_off("it has given way to other work")),
        }
    }
}

#[test]
fn senders_share_the_rate_and_a_pause_saves_up_little() {
    let (uplink, now, second) = (Uplink::default(), Instant::now(), Duration::from_secs(1));
    assert_eq!(uplink.reserve(1 << 30, now), now);
    uplink.set_rate(Some(1000));
    assert_eq!(
        [2000, 1000, 0].map(|it| uplink.reserve(it, now) - now),
        [0, 2, 3].map(|it| it * second)
    );
    let later = now + 60 * second;
    assert_eq!(
        [1000, 0].map(|it| uplink.reserve(it, later)),
        [later - BURST, later - BURST + second]
    );
}
