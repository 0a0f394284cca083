//! The tasks that have failed, and when each gets another try. Pure.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use super::plan::Plan;
use super::{JobName, Task};
use crate::backoff::Backoff;

/// A task is tried so often in a row before it has to wait, for longer each time.
const PROMPT_TRIES: u32 = 3;
const WAITS: Range<Duration> = Duration::from_millis(500)..Duration::from_secs(600);

struct Failure {
    job: JobName,
    is_routine: bool,
    backoff: Backoff,
    why: String,
}

/// By the tasks' keys.
#[derive(Default)]
pub struct Failures(HashMap<u64, Failure>);

impl Failures {
    /// Returns whether this is the first of the job's tasks that has to wait.
    pub fn note(&mut self, task: &Task, why: String, now: Instant) -> bool {
        let Task { job, key, is_routine, .. } = *task;
        let is_first = self.lasting(job).is_none();
        let mut backoff = self.0.get(&key).map(|it| it.backoff).unwrap_or_default();
        backoff.note_failure(now);
        self.0.insert(key, Failure { job, is_routine, backoff, why });
        is_first && backoff.count == PROMPT_TRIES
    }

    pub fn forget(&mut self, key: u64) {
        self.0.remove(&key);
    }

    /// Forgets the tasks that a job no longer plans. A scrub passes over a segment that it cannot
    /// read, and must still report that.
    pub fn forget_dropped(&mut self, old: &Plan, new: &Plan) {
        if !self.0.is_empty() {
            let planned: HashSet<u64> = new.tasks().map(|task| task.key).collect();
            let is_dropped = |it: &&Task| it.job != JobName::Scrub && !planned.contains(&it.key);
            old.tasks().filter(is_dropped).for_each(|task| self.forget(task.key));
        }
    }

    /// Why some task of a job has failed.
    pub fn why(&self, job: JobName) -> Option<String> {
        self.0.values().find(|it| it.job == job && !it.is_routine).map(|it| it.why.clone())
    }

    pub fn has_to_wait(&self, task: &Task, now: Instant) -> bool {
        let backoff = self.0.get(&task.key).map(|it| it.backoff);
        backoff.is_some_and(|it| it.count >= PROMPT_TRIES && !it.is_over(WAITS, now))
    }

    /// Why some task of a job keeps failing.
    pub fn lasting(&self, job: JobName) -> Option<&str> {
        let lasts = |it: &&Failure| it.job == job && it.backoff.count >= PROMPT_TRIES;
        self.0.values().find(lasts).map(|it| &*it.why)
    }
}

#[test]
fn a_task_that_takes_hours_to_fail_has_to_wait_like_any_other() {
    let (mut failures, task) = (Failures::default(), Task::new(JobName::Scrub, 1, 0, |_| Ok(())));
    let waits = [1, 2, 3].map(|hours| {
        let now = Instant::now() + Duration::from_secs(hours * 3600);
        failures.note(&task, "why".into(), now);
        failures.has_to_wait(&task, now)
    });
    assert_eq!((waits, failures.lasting(task.job)), ([false, false, true], Some("why")));
}
