//! The time by which disks are judged and timers fire. The simulator can make it leap.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// Nobody is told of a leap, so whoever waits for a simulated time looks this often.
const LOOK_FOR_LEAPS_EVERY: Duration = Duration::from_micros(500);

/// The default is the real one.
#[derive(Clone, Default)]
pub struct Clock {
    nanos_ahead: Option<Arc<AtomicU64>>,
}

impl Clock {
    pub fn now(&self) -> Instant {
        let ahead = self.nanos_ahead.as_ref().map_or(0, |nanos| nanos.load(SeqCst));
        Instant::now() + Duration::from_nanos(ahead)
    }

    pub fn since(&self, earlier: Instant) -> Duration {
        self.now().saturating_duration_since(earlier)
    }

    /// How long a thread may sleep that waits for `wait` to pass on this clock.
    pub fn real_wait(&self, wait: Duration) -> Duration {
        if self.nanos_ahead.is_some() { wait.min(LOOK_FOR_LEAPS_EVERY) } else { wait }
    }
}

#[cfg(test)]
impl Clock {
    pub fn simulated() -> Self {
        Self { nanos_ahead: Some(Arc::default()) }
    }

    pub fn leap(&self, by: Duration) {
        let ahead = self.nanos_ahead.as_ref().expect("the real clock does not leap");
        ahead.fetch_add(by.as_nanos() as u64, SeqCst);
    }
}
