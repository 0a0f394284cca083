//! The progress of each kind of work, for users to see.

use std::collections::BTreeMap;
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::task::{Kind, Task, Work};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub kind: Kind,
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// At the pace so far.
    pub seconds_left: Option<u64>,
    /// Why some of it has to wait for another try.
    pub error: Option<String>,
}

struct Progress {
    since: Instant,
    done_bytes: u64,
    left_bytes: u64,
    error: Option<String>,
}

#[derive(Default)]
pub(super) struct Jobs(Mutex<BTreeMap<Kind, Progress>>);

impl Jobs {
    /// Takes in a new plan. Jobs that have no part in it have ended.
    pub fn plan(&self, tasks: &[Task], error: impl Fn(&Task) -> Option<String>) {
        let mut jobs = self.0.lock();
        let mut before = std::mem::take(&mut *jobs);
        // Looking over a disk that was away is routine, and not a repair yet.
        for task in tasks.iter().filter(|it| !matches!(it.work, Work::Sweep(_) | Work::Conclude(_)))
        {
            let job = jobs.entry(task.kind).or_insert_with(|| {
                let (since, done_bytes) = before
                    .remove(&task.kind)
                    .map_or((Instant::now(), 0), |it| (it.since, it.done_bytes));
                Progress { since, done_bytes, left_bytes: 0, error: None }
            });
            job.left_bytes += task.bytes;
            job.error = job.error.take().or_else(|| error(task));
        }
        for (kind, job) in
            before.into_iter().filter(|(kind, it)| it.done_bytes > 0 && *kind != Kind::Compact)
        {
            log::info!("{kind} has ended, after {} MiB", job.done_bytes.div_ceil(1 << 20));
        }
    }

    pub fn advance(&self, kind: Kind, bytes: u64) {
        if let Some(job) = self.0.lock().get_mut(&kind) {
            job.done_bytes += bytes;
            job.left_bytes = job.left_bytes.saturating_sub(bytes);
        }
    }

    pub fn all(&self) -> Vec<Job> {
        let job = |(kind, it): (&Kind, &Progress)| Job {
            kind: *kind,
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
