//! Commits and jobs: work that changes nothing that a user sees, done between calls or beside them.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};

use super::life::Life;
use super::run::Run;
use super::workload::any_of_kind;
use super::{one_in, skewed};
use crate::format::ROOT_INO;
use crate::fs::{self, Node};
use crate::jobs::JobName;
use crate::meta::CheckpointKind::{self, Cheapest, Full};
use crate::pool::Pool;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Fsync(u64),
    Sync,
    Commit,
    Checkpoint(CheckpointKind),
    Save,
    Mark,
    Flush,
    CloseSpans,
    Watch,
    Order(JobName),
    Pause(JobName),
    Resume(JobName),
    Cancel(JobName),
    /// At most so many of the tasks that there are.
    Tasks(usize),
}

impl Action {
    /// Returns how many tasks it has done.
    fn perform(self, pool: &Pool) -> fs::Result<usize> {
        let fs = &pool.fs;
        match self {
            Self::Fsync(ino) => fs.syncer.fsync(Node(ino))?,
            Self::Sync => fs.syncer.sync()?,
            Self::Commit => fs.syncer.commit()?,
            Self::Checkpoint(kind) => fs.syncer.checkpoint(kind)?,
            Self::Save => fs.syncer.save()?,
            Self::Mark => fs.meta.log.mark()?,
            Self::Flush => fs.store.spans.flush()?,
            Self::CloseSpans => fs.store.appender.close_spans()?,
            Self::Watch => pool.monitor.poll(),
            Self::Order(JobName::Upload) if fs.store.space.classes().remote().next().is_none() => {}
            Self::Order(job) => pool.steering.order(job)?,
            Self::Pause(job) => pool.steering.pause(job)?,
            Self::Resume(job) => pool.steering.resume(job)?,
            // Most are refused, since there is nothing to cancel.
            Self::Cancel(job) => drop(pool.steering.cancel(job)),
            Self::Tasks(most) => return Ok((0..most).take_while(|_| pool.jobs.step()).count()),
        }
        Ok(0)
    }
}

impl Life<'_, '_> {
    pub fn action(&mut self) -> Result<()> {
        use Action::*;
        use JobName::*;
        let Run { rng, history, shape, .. } = &mut self.run;
        let file = Fsync(any_of_kind(rng, &history.now().live, libc::S_IFREG).unwrap_or(ROOT_INO));
        let jobs = [Repair, Compact, Compact, Rebalance, Scrub];
        let (order, tasks) = (Order(jobs[rng.usize(..jobs.len())]), Tasks(1 + skewed(rng, 60)));
        let checkpoint = Checkpoint(if one_in(rng, 4) { Full } else { Cheapest });
        let commits = [file, file, file, Sync, Commit, checkpoint, Save, Mark, Flush, CloseSpans];
        let action = rng.choice([&commits[..], &[Watch, order, tasks, tasks]].concat());
        let action = action.expect("there are some");
        // The count of lost disks must be up to date when a repair takes their votes.
        if shape.is_concurrent && rng.bool() && action != Order(Repair) {
            self.run.note(format!("{action:?}, in the background"));
            let pool = self.daemon.pool.clone();
            self.daemon.in_background(move || drop(action.perform(&pool)));
            return Ok(());
        }
        self.perform(action).map(drop)
    }

    /// Steers a job, often while its tasks run.
    pub fn steer(&mut self) -> Result<()> {
        use Action::*;
        let under_way = self.daemon.pool.jobs.status().into_iter().map(|job| job.kind);
        let Run { rng, shape, tally, .. } = &mut self.run;
        let jobs: Vec<_> = under_way
            .flat_map(|job| [job; 6])
            .chain(JobName::ALL)
            .filter(|job| shape.has_buckets || *job != JobName::Upload)
            .collect();
        let job = jobs[rng.usize(..jobs.len())];
        let action = [Pause(job), Resume(job), Cancel(job)][rng.usize(..3)];
        tally.steerings.fetch_add(1, Relaxed);
        if shape.is_concurrent {
            let (pool, tasks) = (self.daemon.pool.clone(), Tasks(1 + skewed(rng, 60)));
            self.run.note(format!("{tasks:?}, in the background"));
            self.daemon.in_background(move || drop(tasks.perform(&pool)));
        }
        self.perform(action).map(drop)
    }

    /// Returns whether it was acknowledged.
    pub fn perform(&mut self, action: Action) -> Result<bool> {
        self.run.note(format!("{action:?}"));
        if action == Action::Order(JobName::Repair) {
            self.run.faults.behind = self.run.faults.lost();
        }
        let count = |tasks: usize| _ = self.run.tally.tasks.fetch_add(tasks as u64, Relaxed);
        let outcome = action.perform(&self.daemon.pool).map(count);
        let is_done = self.is_acknowledged(outcome).with_context(|| format!("{action:?}"))?;
        match action {
            Action::Fsync(ino) if is_done => self.run.history.acknowledge([ino]),
            Action::Sync if is_done => self.acknowledge_all(),
            Action::Commit | Action::Checkpoint(_) | Action::Save if is_done => {
                self.run.history.acknowledge([])
            }
            _ => {}
        }
        Ok(is_done)
    }
}
