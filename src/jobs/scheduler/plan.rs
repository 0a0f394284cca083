//! One job's tasks, and how long they are followed before the job plans again. Pure.
//!
//! A plan that has looked at much of the pool is kept for a while, so that a job of many tasks costs
//! a few such looks, and not one for each task.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::{JobName, Task};

/// A costly plan is followed for this part of its tasks,
const FOLLOWED_SHARE: usize = 16;
/// or for so long for each span and segment that it has looked at.
const KEPT_PER_LOOK: Duration = Duration::from_millis(1);
const MAX_PARALLEL_TASKS: usize = 4;

#[derive(Default)]
pub struct Plan {
    tasks: VecDeque<Task>,
    /// How many of them show in the status under each name, and their bytes.
    listed: BTreeMap<JobName, (usize, u64)>,
    tasks_to_follow: usize,
    good_until: Option<Instant>,
}

impl Plan {
    /// With a `cost` of zero it is stale at once.
    pub fn new(tasks: Vec<Task>, cost: usize, now: Instant) -> Self {
        let mut plan = Self {
            tasks_to_follow: (tasks.len() / FOLLOWED_SHARE).max(1),
            good_until: (cost > 0).then(|| now + KEPT_PER_LOOK * cost as u32),
            ..Self::default()
        };
        tasks.into_iter().rev().for_each(|task| plan.put_back(task));
        plan
    }

    pub fn is_stale(&self, now: Instant) -> bool {
        self.tasks_to_follow == 0 || self.good_until.is_none_or(|until| until <= now)
    }

    pub fn expire(&mut self) {
        self.good_until = None;
    }

    pub fn tasks(&self) -> impl Iterator<Item = &Task> {
        self.tasks.iter()
    }

    pub fn listed(&self) -> impl Iterator<Item = (JobName, u64)> {
        self.listed.iter().filter(|(_, it)| it.0 > 0).map(|(name, it)| (*name, it.1))
    }

    pub fn has(&self, admits: impl Fn(JobName) -> bool, is_ready: impl Fn(&Task) -> bool) -> bool {
        self.tasks.iter().any(|task| admits(task.job) && is_ready(task))
    }

    /// Takes out the first task that is ready, and those after it that may run beside it. On disks
    /// that `seek`, they would only get in each other's way.
    pub fn take(&mut self, seek: bool, is_ready: impl Fn(&Task) -> bool) -> Vec<Task> {
        let Some(at) = self.tasks.iter().position(&is_ready) else { return Vec::new() };
        let mut taken = Vec::from_iter(self.tasks.remove(at));
        let fits = |taken: &[Task], next: &Task| {
            let is_apart =
                |it: &Task| it.parallel_on.zip(next.parallel_on).is_some_and(|(a, b)| a != b);
            taken.len() < MAX_PARALLEL_TASKS && taken.iter().all(is_apart) && is_ready(next)
        };
        while !seek && self.tasks.get(at).is_some_and(|next| fits(&taken, next)) {
            taken.extend(self.tasks.remove(at));
        }
        for task in taken.iter().filter(|task| !task.is_routine) {
            self.listed.entry(task.job).and_modify(|it| *it = (it.0 - 1, it.1 - task.bytes));
        }
        taken
    }

    pub fn note_done(&mut self) {
        self.tasks_to_follow = self.tasks_to_follow.saturating_sub(1);
    }

    /// For a task that has failed.
    pub fn put_back(&mut self, task: Task) {
        if !task.is_routine {
            let (count, bytes) = self.listed.entry(task.job).or_default();
            (*count, *bytes) = (*count + 1, *bytes + task.bytes);
        }
        self.tasks.push_front(task);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn task(key: usize, span: Option<u64>) -> Task {
        let parallel_on = span.map(|span| crate::format::Address { span, offset: 0 });
        Task { key: key as u64, parallel_on, ..Task::new(JobName::Repair, 0, 1, |_| Ok(())) }
    }

    #[test]
    fn a_job_of_many_tasks_looks_at_each_only_a_few_times() {
        let (now, mut left, mut looks) = (Instant::now(), 20_000, 0);
        let mut plan = Plan::default();
        while left > 0 {
            if plan.is_stale(now) {
                plan = Plan::new((0..left).map(|key| task(key, None)).collect(), left, now);
                looks += left;
            }
            left -= plan.take(false, |_| true).len();
            plan.note_done();
            assert_eq!(plan.listed().map(|it| it.1).sum::<u64>(), left as u64);
        }
        assert!(looks < 20 * 20_000, "{looks}");
    }

    #[test]
    fn only_neighbours_that_work_on_different_segments_run_together() {
        let spans = [Some(1), Some(2), Some(2), None, Some(3), Some(4), Some(5), Some(6), Some(7)];
        let tasks = spans.into_iter().enumerate().map(|(key, span)| task(key, span));
        let mut plan = Plan::new(tasks.collect(), 0, Instant::now());
        assert_eq!([(); 6].map(|()| plan.take(false, |_| true).len()), [2, 1, 1, 4, 1, 0]);
    }
}
