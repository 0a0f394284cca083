//! The progress of each job, for users to see.

use std::collections::BTreeMap;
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
}

struct Tally {
    since: Instant,
    done_bytes: u64,
    left_bytes: u64,
    error: Option<String>,
}

#[derive(Default)]
pub struct ProgressBoard(Mutex<BTreeMap<JobName, Tally>>);

impl ProgressBoard {
    /// Takes in a new plan, as each task's job, bytes and last error. Other jobs have ended.
    pub fn plan(&self, tasks: impl Iterator<Item = (JobName, u64, Option<String>)>) {
        let mut jobs = self.0.lock();
        let mut before = std::mem::take(&mut *jobs);
        for (name, bytes, error) in tasks {
            let job = jobs.entry(name).or_insert_with(|| {
                let known = before.remove(&name).map(|it| (it.since, it.done_bytes));
                let (since, done_bytes) = known.unwrap_or((Instant::now(), 0));
                Tally { since, done_bytes, left_bytes: 0, error: None }
            });
            job.left_bytes += bytes;
            job.error = job.error.take().or(error);
        }
        before.retain(|name, job| job.done_bytes > 0 && *name != JobName::Compact);
        for (name, job) in before {
            log::info!("{name} has ended, after {} MiB", job.done_bytes.div_ceil(1 << 20));
        }
    }

    pub fn advance(&self, name: JobName, bytes: u64) {
        if let Some(job) = self.0.lock().get_mut(&name) {
            job.done_bytes += bytes;
            job.left_bytes = job.left_bytes.saturating_sub(bytes);
        }
    }

    pub fn all(&self) -> Vec<JobStatus> {
        let job = |(name, it): (&JobName, &Tally)| JobStatus {
            kind: *name,
            done_bytes: it.done_bytes,
            total_bytes: it.done_bytes + it.left_bytes,
            seconds_left: (it.done_bytes > 0).then(|| {
                (it.since.elapsed().as_secs_f64() * it.left_bytes as f64 / it.done_bytes as f64)
                    as u64
            }),
            error: it.error.clone(),
        };
        self.0.lock().iter().map(job).collect()
    }
}
