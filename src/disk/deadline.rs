//! When a disk is late: the one rule, and its figures for each kind of call. Pure.
//!
//! A call is late once it has taken some times as long as is usual, within fixed bounds.

use std::time::Duration;

/// Under every policy, a read asks other disks after this long without an answer.
pub const MAX_READ_WAIT: Duration = Duration::from_secs(1);
/// A disk whose call has not returned for this long is given no new work that another can do.
pub const STALLED_AFTER: Duration = Duration::from_secs(2);
/// Then it is out. A drive spins up within 15 seconds, and a shingled one stalls for less.
pub const HUNG_AFTER: Duration = Duration::from_secs(25);
/// How long a read that no other disk can serve is waited for.
pub const READ_TIMEOUT: Duration = Duration::from_secs(45);

#[derive(Clone, Copy)]
pub struct Deadline {
    factor: u32,
    min: Duration,
    max: Duration,
}

impl Deadline {
    /// A hedged read asks further disks.
    pub const READ: Self = Self::new(4, 3, MAX_READ_WAIT);
    /// A disk has been silent for so long that a new read avoids it.
    pub const STUCK: Self = Self::new(16, 50, MAX_READ_WAIT);
    /// Doing without a disk that has been asked wastes its work, so that takes a longer silence.
    pub const STUCK_ONCE_ASKED: Self = Self::new(16, 200, MAX_READ_WAIT);
    /// A journal record goes to a further disk.
    pub const RECORD: Self = Self::new(8, 100, Duration::MAX);
    /// A record that changes the roster goes to all disks, and stops waiting for the last.
    pub const ROSTER_RECORD: Self = Self::new(0, 1500, Duration::MAX);
    /// Enough disks have answered any other call, and the rest are left behind.
    pub const STRAGGLER: Self = Self::new(4, 1200, Duration::MAX);

    const fn new(factor: u32, min_millis: u64, max: Duration) -> Self {
        Self { factor, min: Duration::from_millis(min_millis), max }
    }

    /// For a call that has so many others before it in its queue.
    pub fn behind(self, queued: usize) -> Self {
        Self { factor: self.factor + queued as u32, ..self }
    }

    pub fn up_to(self, max: Duration) -> Self {
        Self { max, ..self }
    }

    pub fn after(self, usual: Duration) -> Duration {
        (usual * self.factor).clamp(self.min, self.max)
    }
}
