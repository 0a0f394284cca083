//! What has gone wrong with the working copy, and when the state folder gets another chance. Pure.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::backoff::Backoff;

const WAITS: Range<Duration> = Duration::from_secs(10)..Duration::from_secs(600);

#[derive(Clone, Default)]
pub struct CopyHealth {
    /// Why the working copy is not in the state folder, while it is not.
    pub error: Option<String>,
    /// How often it has been found damaged, or has had to leave, since the mount.
    pub failures: u64,
    backoff: Backoff,
}

impl CopyHealth {
    /// Notes that it was found damaged. Returns whether the state folder is still trusted.
    pub fn note_damage(&mut self, now: Instant) -> bool {
        self.failures += 1;
        self.backoff.note_relapse(now);
        self.error.is_none() && self.backoff.count == 1
    }

    /// Notes that it has left the state folder, or could not return.
    pub fn note_eviction(&mut self, why: String, now: Instant) {
        self.failures += u64::from(self.error.replace(why).is_none());
        self.backoff.note_relapse(now);
    }

    pub fn is_due_to_return(&self, now: Instant) -> bool {
        self.backoff.is_over(WAITS, now)
    }
}
