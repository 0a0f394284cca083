//! What is wrong with a disk, if anything, and when it gets another chance. Pure.
//!
//! A disk that is only late or full is still counted on. One that fails a call, or stays silent for
//! longer than any drive takes to spin up, is out. It is let back after a test, and a wait that
//! doubles with each relapse, so that it cannot flap.

use std::fmt;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::time::{Duration, Instant};

use super::is_broken_off;
use crate::backoff::Backoff;

const FIRST_WAIT: Duration = Duration::from_secs(1);
const WAITS_WHEN_OUT: Range<Duration> = FIRST_WAIT..Duration::from_secs(600);
const WAITS_WHEN_LATE: Range<Duration> = FIRST_WAIT..Duration::from_secs(30);

/// From the mildest to the worst.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Full,
    /// It answered far later than its peers, so work goes to others where they can do it.
    Late,
    FailsWrites(String),
    /// It fails even a read of its label.
    FailsReads(String),
    Hung,
}

impl Fault {
    /// What a failed write says of a disk. None if the fault is the daemon's own.
    pub fn of_write(error: &io::Error) -> Option<Self> {
        match error.kind() {
            _ if is_shortage(error) || is_broken_off(error) => None,

            ErrorKind::TimedOut if error.raw_os_error().is_none() => Some(Self::Late),
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Some(Self::Full),
            _ => Some(Self::FailsWrites(error.to_string())),
        }
    }

    /// Whether the pool does without the disk, and counts it as absent.
    pub fn is_out(&self) -> bool {
        *self > Self::Late
    }
}

/// Whether the process, or the whole computer, has run out of descriptors or memory.
pub fn is_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM))
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Full => write!(formatter, "is full"),
            Self::Late => write!(formatter, "answers too slowly"),
            Self::FailsWrites(why) => write!(formatter, "fails writes: {why}"),
            Self::FailsReads(why) => write!(formatter, "fails reads: {why}"),
            Self::Hung => write!(formatter, "does not answer"),
        }
    }
}

#[derive(Default)]
pub(super) struct Health {
    /// With the time at which it was last seen.
    fault: Option<(Fault, Instant)>,
    stalls: Backoff,
    failures: Backoff,
    /// How often it has gone out.
    pub outages: u64,
}

impl Health {
    pub fn fault(&self) -> Option<&Fault> {
        self.fault.as_ref().map(|(fault, _)| fault)
    }

    /// Keeps the worse of this fault and the one that it has. Returns whether this is news.
    pub fn worsen(&mut self, fault: Fault, now: Instant) -> bool {
        self.fault().is_none_or(|known| *known <= fault) && self.set(fault, now)
    }

    /// Takes the result of a test in place of what was known. Returns whether this is news.
    pub fn set(&mut self, fault: Fault, now: Instant) -> bool {
        let is_news = self.fault().is_none_or(|known| fault.is_out() && !known.is_out());
        if is_news && fault.is_out() {
            self.outages += 1;
            self.failures.note_relapse(now);
        } else if is_news && fault == Fault::Late {
            self.stalls.note_relapse(now);
        }
        self.fault = Some((fault, now));
        is_news
    }

    pub fn is_due_for_a_test(&self, now: Instant) -> bool {
        self.fault.as_ref().is_some_and(|(fault, at)| {
            let wait = match fault {
                Fault::Full => FIRST_WAIT,
                Fault::Late => self.stalls.wait(WAITS_WHEN_LATE),
                _ => self.failures.wait(WAITS_WHEN_OUT),
            };
            now - *at >= wait
        })
    }

    pub fn let_back(&mut self) {
        self.fault = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backoff::RESET_AFTER;

    #[test]
    fn each_relapse_doubles_the_wait_until_the_disk_has_behaved_for_long() {
        let (mut health, mut now) = (Health::default(), Instant::now());
        for seconds in [1, 2, 4, 8] {
            assert!(health.worsen(Fault::Hung, now));
            now += Duration::from_secs(seconds);
            assert!(!health.is_due_for_a_test(now - Duration::from_millis(1)));
            assert!(health.is_due_for_a_test(now));
            health.let_back();
        }
        now += RESET_AFTER;
        health.worsen(Fault::Hung, now);
        assert!(health.is_due_for_a_test(now + FIRST_WAIT));
    }

    #[test]
    fn stalls_never_put_a_disk_out_nor_count_against_it_when_it_fails() {
        let (mut health, now) = (Health::default(), Instant::now());
        for _ in 0..100 {
            health.worsen(Fault::Late, now);
            assert!(health.is_due_for_a_test(now + WAITS_WHEN_LATE.end));
            health.let_back();
        }
        assert_eq!(health.outages, 0);
        health.worsen(Fault::FailsWrites("EIO".into()), now);
        assert!(health.is_due_for_a_test(now + FIRST_WAIT));
    }

    #[test]
    fn a_milder_fault_does_not_bring_a_disk_back() {
        let (mut health, now) = (Health::default(), Instant::now());
        health.worsen(Fault::Hung, now);
        assert!(!health.worsen(Fault::Late, now) && !health.worsen(Fault::Full, now));
        assert_eq!((health.fault(), health.outages), (Some(&Fault::Hung), 1));
    }
}
