//! The order in which a disk's waiting requests are served. Pure.
//!
//! Reads that a program waits for come first, then those that are ahead of one, and jobs' last. A
//! read that goes on where the one before has ended is preferred, so that a hard disk gets long runs.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

/// A run ends here if anything else waits.
const MAX_RUN_BYTES: u64 = 8 << 20;
/// Jobs get a run when they have had none for this long, so that no reader can starve a repair.
const JOBS_TURN_AFTER: Duration = Duration::from_millis(400);
/// They end it here if users wait.
const JOBS_TURN_BYTES: u64 = 2 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Priority {
    /// Served in the order of arrival.
    #[default]
    Now,
    ReadAhead,
    Job,
}

/// How urgent a request is, and which bytes it is for.
#[derive(Clone, Debug, Default)]
pub struct Place {
    pub priority: Priority,
    /// Any number that tells files apart.
    pub file: u64,
    pub bytes: Range<u64>,
}

pub struct Elevator<T> {
    /// By priority.
    waiting: [VecDeque<(Place, T)>; 3],
    /// The last run, as one place.
    run: Place,
    jobs_wait_since: Option<Instant>,
}

impl<T> Elevator<T> {
    pub fn new() -> Self {
        Self { waiting: Default::default(), run: Place::default(), jobs_wait_since: None }
    }

    pub fn len(&self) -> usize {
        self.waiting.iter().map(VecDeque::len).sum()
    }

    pub fn count(&self, priority: Priority) -> usize {
        self.waiting[priority as usize].len()
    }

    pub fn push(&mut self, place: Place, request: T) {
        self.waiting[place.priority as usize].push_back((place, request));
    }

    /// Without `in_bulk`, only a request that is wanted now.
    pub fn pop(&mut self, in_bulk: bool, now: Instant) -> Option<(Priority, T)> {
        if let Some((_, request)) = self.waiting[Priority::Now as usize].pop_front() {
            return Some((Priority::Now, request));
        }
        let priority = in_bulk.then(|| self.next_in_bulk(now))?;
        let at = self.continuation(priority, MAX_RUN_BYTES);
        let (place, request) = self.waiting[priority as usize].remove(at.unwrap_or(0))?;
        let start = if at.is_some() { self.run.bytes.start } else { place.bytes.start };
        self.run = Place { bytes: start..place.bytes.end, ..place };
        Some((priority, request))
    }

    fn next_in_bulk(&mut self, now: Instant) -> Priority {
        let has_jobs = self.count(Priority::Job) > 0;
        let since = *self.jobs_wait_since.get_or_insert(now);
        let is_their_turn = self.count(Priority::ReadAhead) == 0
            || now.saturating_duration_since(since) >= JOBS_TURN_AFTER
            || self.continuation(Priority::Job, JOBS_TURN_BYTES).is_some();
        if is_their_turn || !has_jobs {
            self.jobs_wait_since = None;
        }
        if is_their_turn && has_jobs { Priority::Job } else { Priority::ReadAhead }
    }

    /// The request that would make the last run longer, if that is shorter than `max_bytes`.
    fn continuation(&self, priority: Priority, max_bytes: u64) -> Option<usize> {
        let Place { file, bytes, .. } = &self.run;
        let follows = |(it, _): &(Place, T)| (it.file, it.bytes.start) == (*file, bytes.end);
        (self.run.priority == priority && bytes.end - bytes.start < max_bytes)
            .then(|| self.waiting[priority as usize].iter().position(follows))?
    }

    /// Takes out those that are not wanted any more.
    pub fn withdraw(&mut self, is_wanted: impl Fn(&T) -> bool) -> Vec<T> {
        let mut withdrawn = Vec::new();
        for waiting in &mut self.waiting {
            let (wanted, others): (_, VecDeque<_>) =
                waiting.drain(..).partition(|it| is_wanted(&it.1));
            *waiting = wanted;
            withdrawn.extend(others.into_iter().map(|it| it.1));
        }
        withdrawn
    }
}

#[cfg(test)]
mod tests {
    use super::Priority::{Job, Now, ReadAhead};
    use super::*;

    /// Each request is for one MiB of the file with its name.
    fn elevator(requests: impl IntoIterator<Item = (Priority, char, u64)>) -> Elevator<char> {
        let mut elevator = Elevator::new();
        for (priority, name, mib) in requests {
            let bytes = mib << 20..(mib + 1) << 20;
            elevator.push(Place { priority, file: name.into(), bytes }, name);
        }
        elevator
    }

    fn order(mut elevator: Elevator<char>, each_takes: Duration) -> String {
        let start = Instant::now();
        (0..).map_while(|at| Some(elevator.pop(true, start + each_takes * at)?.1)).collect()
    }

    #[test]
    fn a_waiting_program_comes_first_and_jobs_last() {
        let requests = [(Job, 'j', 0), (ReadAhead, 'a', 0), (Now, 'n', 0)];
        assert_eq!(order(elevator(requests), Duration::ZERO), "naj");
        assert_eq!(elevator(requests[..2].to_vec()).pop(false, Instant::now()), None);
    }

    #[test]
    fn streams_that_ask_by_turns_are_served_in_long_runs() {
        let requests = (0..10).flat_map(|mib| [(ReadAhead, 'a', mib), (ReadAhead, 'b', mib)]);
        assert_eq!(order(elevator(requests), Duration::ZERO), "aaaaaaaabbbbbbbbaabb");
    }

    #[test]
    fn a_reader_does_not_starve_a_job() {
        let requests = (0..6).flat_map(|mib| [(Job, 'j', mib), (ReadAhead, 'a', mib)]);
        assert_eq!(order(elevator(requests), JOBS_TURN_AFTER / 4), "aaaajjaajjjj");
    }
}
