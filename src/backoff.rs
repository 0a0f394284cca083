//! Exponential back-off, for all that is tried again: disks, the state folder and tasks. Pure.

use std::ops::Range;
use std::time::{Duration, Instant};

/// What has not failed for this long starts again with the shortest wait.
pub const RESET_AFTER: Duration = Duration::from_secs(1800);

#[derive(Clone, Copy, Default)]
pub struct Backoff {
    /// The failures since it was last reset.
    pub count: u32,
    last_at: Option<Instant>,
}

impl Backoff {
    pub fn note_failure(&mut self, now: Instant) {
        (self.count, self.last_at) = (self.count + 1, Some(now));
    }

    /// A failure of something that may have worked since its last one.
    pub fn note_relapse(&mut self, now: Instant) {
        self.count *= u32::from(self.last_at.is_some_and(|at| now - at < RESET_AFTER));
        self.note_failure(now);
    }

    /// The shortest of `waits` after one failure, and twice as long after each further one.
    pub fn wait(&self, waits: Range<Duration>) -> Duration {
        (waits.start * (1 << self.count.saturating_sub(1).min(16))).min(waits.end)
    }

    pub fn is_over(&self, waits: Range<Duration>, now: Instant) -> bool {
        self.last_at.is_none_or(|at| now - at >= self.wait(waits))
    }
}
