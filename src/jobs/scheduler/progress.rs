//! The progress of each job, for users to see.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::JobName;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobStatus {
    pub kind: JobName,
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// At the pace so far.
    pub seconds_left: Option<u64>,
    /// Why some of it has to wait for another try.
    pub error: Option<String>,
    #[serde(default)]
    pub paused: bool,
}

struct Tally {
    /// From when the pace is measured, and how much was done by then.
    since: (Instant, u64),
    done_bytes: u64,
    left_bytes: u64,
    error: Option<String>,
}

#[derive(Default)]
pub struct ProgressBoard(Mutex<BTreeMap<JobName, Tally>>);

impl ProgressBoard {
    /// Takes in a new plan, as each task's job, bytes and last error. Returns the jobs that it
    /// lacks, with the bytes that they have done.
    pub fn plan(
        &self,
        tasks: impl Iterator<Item = (JobName, u64, Option<String>)>,
    ) -> Vec<(JobName, u64)> {
        let mut jobs = self.0.lock();
        let mut before = std::mem::take(&mut *jobs);
        for (name, bytes, error) in tasks {
            let job = jobs.entry(name).or_insert_with(|| {
                let known = before.remove(&name).map(|it| (it.since, it.done_bytes));
                let (since, done_bytes) = known.unwrap_or(((Instant::now(), 0), 0));
                Tally { since, done_bytes, left_bytes: 0, error: None }
            });
            job.left_bytes += bytes;
            job.error = job.error.take().or(error);
        }
        before.into_iter().map(|(name, job)| (name, job.done_bytes)).collect()
    }

    pub fn forget(&self, name: JobName) {
        self.0.lock().remove(&name);
    }

    /// The time of a pause says nothing of a job's pace.
    pub fn resume(&self, name: JobName) {
        self.0.lock().entry(name).and_modify(|job| job.since = (Instant::now(), job.done_bytes));
    }

    pub fn advance(&self, name: JobName, bytes: u64) {
        if let Some(job) = self.0.lock().get_mut(&name) {
            job.done_bytes += bytes;
            job.left_bytes = job.left_bytes.saturating_sub(bytes);
        }
    }

    /// A paused job is listed even if it has nothing to do.
    pub fn all(&self, paused: &BTreeSet<JobName>) -> Vec<JobStatus> {
        let jobs = self.0.lock();
        let status = |kind: JobName| {
            let (job, paused) = (jobs.get(&kind), paused.contains(&kind));
            (job.is_some() || paused).then(|| JobStatus {
                kind,
                done_bytes: job.map_or(0, |it| it.done_bytes),
                total_bytes: job.map_or(0, |it| it.done_bytes + it.left_bytes),
                seconds_left: job.filter(|_| !paused).and_then(Tally::seconds_left),
                error: job.and_then(|it| it.error.clone()),
                paused,
            })
        };
        JobName::ALL.into_iter().filter_map(status).collect()
    }
}

impl Tally {
    fn seconds_left(&self) -> Option<u64> {
        let (elapsed, bytes) = (self.since.0.elapsed(), self.done_bytes - self.since.1);
        (bytes > 0).then(|| (elapsed.as_secs_f64() * self.left_bytes as f64 / bytes as f64) as u64)
    }
}
