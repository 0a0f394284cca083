//! Notices a span that grows by less than a stripe between two of the timer's commits. Pure.
//!
//! Each commit would put all its new bytes in the journal, in f+1 copies, before they are coded. In
//! short stripes, most of them are durable by then.

use std::ops::Range;

#[derive(Default)]
pub struct Pace {
    pub is_slow: bool,
    end_at_commit: u64,
    slow_commits: u32,
    slowdowns: u32,
}

impl Pace {
    /// `stripe_bytes` reaches from a short stripe's payload to a usual one's.
    pub fn note_commit(&mut self, end: u64, stripe_bytes: Range<u64>) {
        let growth = end - std::mem::replace(&mut self.end_at_commit, end);
        self.slow_commits = if stripe_bytes.contains(&growth) { self.slow_commits + 1 } else { 0 };
        // Each change of the stripes ends a segment, so each takes more evidence than the last.
        if !self.is_slow && self.slow_commits.checked_ilog(4) >= Some(self.slowdowns) {
            (self.is_slow, self.slowdowns) = (true, self.slowdowns + 1);
        }
    }

    pub fn note_growth(&mut self, end: u64, usual_stripe_bytes: u64) {
        self.is_slow &= end - self.end_at_commit < 2 * usual_stripe_bytes;
    }
}

#[test]
fn a_trickle_is_slow_until_a_burst_and_a_span_changes_its_mind_only_a_few_times() {
    let (mut pace, mut end) = (Pace::default(), 0);
    let mut grow = |bytes: u64| {
        end += bytes;
        pace.note_growth(end, 100);
        pace.note_commit(end, 10..100);
        pace.is_slow
    };
    let expected = [false, false, true, true, true, false];
    assert_eq!([5, 150, 50, 0, 150, 200].map(&mut grow), expected);
    let slowdowns = (0..10).filter(|_| [50, 50, 50, 50, 500].map(&mut grow)[3]).count();
    assert_eq!(slowdowns, 1);
}
