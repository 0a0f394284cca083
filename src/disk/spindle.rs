//! Whether a disk is a hard disk, and whether its drive may have spun down. Pure.
//!
//! Both are found out from how it behaves. The kernel calls most virtual disks rotational, and a
//! drive tells its power state only to root.

use std::time::{Duration, Instant};

/// A drive that has moved no file data for this long may have been put to sleep.
const MAY_SLEEP_AFTER: Duration = Duration::from_secs(2);
/// It answers within this, even where the drives of a box spin up one after another.
const LONGEST_SPIN_UP: Duration = Duration::from_secs(20);
/// A call that the kernel answers from memory takes less, even while the drive spins up.
const LONGEST_LOOK: Duration = Duration::from_millis(200);
/// The counts are halved when they get here, so that old samples fade.
const MAX_SAMPLES: u32 = 256;

pub struct Spindle {
    quickest_seek: Duration,
    /// How often a single sector has been made durable, and how often that needed no seek.
    samples: u32,
    quick_samples: u32,
    had_slow_first_reads: bool,
    /// When it was last known to spin.
    awake_at: Option<Instant>,
    /// When a call began that needs no drive, and has not returned.
    pub looking_since: Option<Instant>,
}

impl Spindle {
    pub fn new(quickest_seek: Duration) -> Self {
        Self {
            quickest_seek,
            samples: 0,
            quick_samples: 0,
            had_slow_first_reads: false,
            awake_at: None,
            looking_since: None,
        }
    }

    /// Takes the time of an access that no cache can have served.
    pub fn note_access(&mut self, took: Duration) {
        if self.samples == MAX_SAMPLES {
            (self.samples, self.quick_samples) = (self.samples / 2, self.quick_samples / 2);
        }
        self.samples += 1;
        self.quick_samples += u32::from(took < self.quickest_seek);
    }

    /// The drive's cache may have served them, so they count only until there are better samples.
    pub fn note_first_reads(&mut self, took: Duration) {
        self.had_slow_first_reads = took > 2 * self.quickest_seek;
    }

    /// Load slows any disk down, but a hard disk is quick only by luck.
    pub fn seeks(&self) -> bool {
        if self.samples == 0 {
            self.had_slow_first_reads
        } else {
            self.quick_samples * 4 < self.samples
        }
    }

    /// For a read or a sync of file data that it has answered.
    pub fn note_spinning(&mut self, now: Instant) {
        self.awake_at = Some(now);
    }

    /// A write keeps a drive awake. It proves nothing of one that sleeps, whose cache may take it.
    pub fn note_write(&mut self, now: Instant) {
        if self.was_awake(now, Duration::ZERO) {
            self.awake_at = Some(now);
        }
    }

    /// Whether it may be asleep, or spinning up for calls that have gone unanswered for `stall`.
    pub fn may_be_asleep(&self, now: Instant, stall: Duration) -> bool {
        self.seeks()
            && stall < LONGEST_SPIN_UP
            && !self.was_awake(now, stall)
            && self.looking_since.is_none_or(|at| now.saturating_duration_since(at) < LONGEST_LOOK)
    }

    fn was_awake(&self, now: Instant, ago: Duration) -> bool {
        self.awake_at.is_some_and(|at| now.saturating_duration_since(at) < ago + MAY_SLEEP_AFTER)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn after(millis: &[u64]) -> Spindle {
        let mut spindle = Spindle::new(Duration::from_millis(3));
        millis.iter().for_each(|it| spindle.note_access(Duration::from_millis(*it)));
        spindle
    }

    #[test]
    fn a_lucky_hard_disk_still_seeks_and_a_busy_ssd_does_not() {
        assert!(after(&[12, 9, 1, 14, 8, 11].repeat(100)).seeks());
        assert!(!after(&[0, 90, 40, 1, 70].repeat(100)).seeks());
        assert!(!after(&[]).seeks());
    }

    #[test]
    fn only_a_silence_that_begins_after_a_rest_passes_for_a_spin_up() {
        let (mut spindle, now) = (after(&[10]), Instant::now());
        spindle.note_spinning(now);
        assert!(!spindle.may_be_asleep(now + 9 * SECOND, 8 * SECOND));
        spindle.note_write(now + 60 * SECOND);
        assert!(spindle.may_be_asleep(now + 68 * SECOND, 8 * SECOND));
        assert!(!spindle.may_be_asleep(now + 81 * SECOND, 21 * SECOND));
        spindle.looking_since = Some(now + 61 * SECOND);
        assert!(!spindle.may_be_asleep(now + 62 * SECOND, 2 * SECOND));
    }
}
