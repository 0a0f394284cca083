//! Whether a disk is trusted with writes.
//!
//! One failed or late write bars a disk at once. It is let back after a test write, and a wait that
//! doubles with each relapse, so that it cannot flap.

use std::fmt;
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(600);
/// A disk that has behaved for this long starts again with the shortest wait.
const FORGIVEN_AFTER: Duration = Duration::from_secs(1800);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// It answered far later than its peers, or not at all.
    Late,
    Full,
    Failing(String),
}

impl From<&io::Error> for Trouble {
    fn from(error: &io::Error) -> Self {
        match error.kind() {
            ErrorKind::TimedOut => Self::Late,
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Failing(error.to_string()),
        }
    }
}

impl fmt::Display for Trouble {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Late => write!(formatter, "answers too slowly"),
            Self::Full => write!(formatter, "is full"),
            Self::Failing(why) => write!(formatter, "fails writes: {why}"),
        }
    }
}

#[derive(Default)]
pub(super) struct Health {
    trouble: Option<Trouble>,
    relapses: u32,
    barred_at: Option<Instant>,
}

impl Health {
    pub fn trouble(&self) -> Option<&Trouble> {
        self.trouble.as_ref()
    }

    /// Returns whether this is news.
    pub fn bar(&mut self, trouble: Trouble, now: Instant) -> bool {
        let news = self.trouble.is_none();
        if news {
            let recent = self.barred_at.is_some_and(|at| now - at < FORGIVEN_AFTER);
            // Running out of space is no fault of the disk's.
            let relapsed = recent && trouble != Trouble::Full;
            self.relapses = if relapsed { self.relapses + 1 } else { 0 };
        }
        self.trouble = Some(trouble);
        self.barred_at = Some(now);
        news
    }

    pub fn is_due_for_a_test(&self, now: Instant) -> bool {
        let wait = (FIRST_WAIT * (1 << self.relapses.min(16))).min(LONGEST_WAIT);
        self.trouble.is_some() && self.barred_at.is_some_and(|at| now - at >= wait)
    }

    pub fn let_back(&mut self) {
        self.trouble = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_relapse_doubles_the_wait_until_the_disk_has_behaved_for_long() {
        let (mut health, mut now) = (Health::default(), Instant::now());
        for seconds in [1, 2, 4, 8] {
            assert!(health.bar(Trouble::Late, now));
            now += Duration::from_secs(seconds);
            assert!(!health.is_due_for_a_test(now - Duration::from_millis(1)));
            assert!(health.is_due_for_a_test(now));
            health.let_back();
        }
        now += FORGIVEN_AFTER;
        health.bar(Trouble::Late, now);
        assert!(health.is_due_for_a_test(now + FIRST_WAIT));
    }
}
