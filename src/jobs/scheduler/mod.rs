//! Has the jobs plan, and runs the most urgent of their tasks, one at a time.

mod control;
mod failures;
mod job;
mod progress;
mod throttle;

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use parking_lot::MutexGuard;

pub use control::JobControl;
pub use failures::Failures;
pub use job::{Job, JobName, Task};
pub use progress::{JobStatus, ProgressBoard};
pub use throttle::Throttle;

use crate::fs::{Census, Maintenance};
use crate::lock::RankedMutex;
use crate::store::Store;

pub struct Scheduler {
    /// Most urgent first.
    pub(super) jobs: Vec<Arc<dyn Job>>,
    pub(super) control: Arc<JobControl>,
    pub(super) store: Arc<Store>,
    pub(super) fs: Arc<Maintenance>,
    pub(super) max_bytes_per_second: Option<u64>,
    /// Held for each task, so there is one at a time.
    pub(super) failures: RankedMutex<Failures>,
    pub progress: ProgressBoard,
}

impl Scheduler {
    /// Does the most urgent task. Returns false if there is none that can be done now.
    pub fn step(&self) -> bool {
        let stepped = self.step_while(|_| true);
        stepped.inspect_err(|error| log::debug!("background work waits: {error}")).unwrap_or(false)
    }

    /// Sets the cursor of a job that has one, unless it is under way already.
    pub fn order(&self, name: JobName) -> io::Result<()> {
        let Some(row) = name.row() else { return Ok(()) };
        let cursor = if name == JobName::Compact {
            // Bytes that wait in an open span's last stripe belong in a segment too.
            self.store.appender.close_spans()?;
            self.fs.syncer.sync()?;
            self.fs.usage.measure_shared_spans()?;
            self.store.allocator.new_id()
        } else {
            self.fs.syncer.sync()?;
            self.fs.cursors.get(row)?.max(1)
        };
        self.fs.cursors.set(row, cursor)?;
        Ok(self.fs.syncer.commit()?)
    }

    /// Works until nothing of a job is left that can be done. Fails if some of it has failed.
    pub fn finish(&self, name: JobName) -> io::Result<()> {
        while name.row().map(|row| self.fs.cursors.get(row)).transpose()? != Some(0) {
            // Segments that were written while disks were out may be too narrow to be safe.
            let widens = name == JobName::Repair
                && self.fs.durable.can_lose() < self.store.spec().tolerance() as isize;
            if !self.step_while(|job| job == name || (widens && job == JobName::Convert))? {
                break;
            }
        }
        let failure = |why| Err(io::Error::other(format!("the {name} is not complete: {why}")));
        self.failures.lock().lasting(name).map_or(Ok(()), failure)
    }

    /// Breaks off the task that is under way, waits for it, and starts no other.
    pub fn stop(&self) {
        self.control.is_stopping.store(true, SeqCst);
        drop(self.failures.lock());
    }

    /// Does the most urgent task of all, provided that one of an `awaited` job can be done.
    fn step_while(&self, awaited: impl Fn(JobName) -> bool) -> io::Result<bool> {
        let mut failures = self.failures.lock();
        self.control.require_writable().inspect_err(|_| self.progress.plan([].into_iter()))?;
        if self.control.has_news.swap(false, SeqCst) {
            *failures = Failures::default();
            self.jobs.iter().for_each(|job| job.reset());
        }
        let (census, mut tasks) = (self.fs.usage.measured_census()?, Vec::new());
        for job in &self.jobs {
            tasks.extend(job.plan(&census)?);
        }
        let listed = tasks.iter().filter(|task| !task.is_routine);
        self.progress.plan(listed.map(|task| (task.job, task.bytes, failures.why(task))));
        failures.keep_planned(&tasks);
        let now = self.store.disks.clock.now();
        tasks.retain(|task| !failures.has_to_wait(task, now));
        if !tasks.iter().any(|task| awaited(task.job)) {
            return Ok(false);
        }
        let _ = self.run(tasks.swap_remove(0), census, &mut failures);
        MutexGuard::unlock_fair(failures.inner);
        Ok(true)
    }

    pub(super) fn run(
        &self,
        task: Task,
        census: Census,
        failures: &mut Failures,
    ) -> io::Result<()> {
        let (Task { job, key, run, .. }, store) = (task, &self.store);
        // Compaction that yields to the writers it cleans up after would never catch up.
        let is_behind = job == JobName::Compact && census.dead() > census.used() / 2;
        // Shards go only when no one holds their segment.
        drop(census);
        let outcome = run(&Throttle {
            control: &self.control,
            store,
            report: &|bytes| self.progress.advance(job, bytes),
            max_bytes_per_second: self.max_bytes_per_second,
            yields_to_users: !is_behind,
            resumed: Cell::new((Instant::now(), store.user_activity())),
        });
        outcome.inspect(|()| failures.forget(key)).inspect_err(|error| {
            let is_news = failures.note(job, key, error.to_string(), store.disks.clock.now());
            if is_news && self.control.require_running().is_ok() {
                log::warn!("some of the {job} has to wait: {error}");
            }
        })
    }
}
