//! The thread that frees space for writers who wait: when the pool is full, and when they outrun
//! the background.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crossbeam::channel::Receiver;

use super::Scheduler;
use super::compact::{Compact, Urgency};
use super::drop_spans::DropSpans;
use super::purge::Purge;
use super::scheduler::{Failures, Job, JobName, Task};
use super::upload::Upload;
use crate::format::JobRow;
use crate::fs::{Census, LOOK_AFTER_BYTES, Maintenance, Need, SpaceRequest};
use crate::store::Policy;

/// The kernel lets go of a deleted file a moment after `unlink` returns.
const FORGETTING_TAKES: Duration = Duration::from_millis(20);
/// Writers are never held back for less dead space than this.
const HARMLESS_BYTES: u64 = 256 << 20;

pub struct Reclaimer {
    pub scheduler: Arc<Scheduler>,
    pub drops: Arc<DropSpans>,
    pub purge: Arc<Purge>,
    pub compact: Arc<Compact>,
    pub upload: Arc<Upload>,
}

impl Reclaimer {
    /// The thread ends with the file system that sends the requests.
    pub fn start(self, requests: Receiver<SpaceRequest>) -> io::Result<()> {
        let serve = move || {
            for (need, answer) in requests {
                let met = match need {
                    // It may have been made for the writer before.
                    Need::Room(policy, bytes)
                        if self.scheduler.store.space.available_for(&policy) >= bytes =>
                    {
                        Ok(true)
                    }
                    Need::Room(policy, bytes) => {
                        self.ahead_of_the_background(|| self.make_room(&policy, bytes))
                    }
                    Need::CatchUp => self.catch_up().map(|()| true),
                };
                let met = met.inspect_err(|error| log::debug!("cannot reclaim space: {error}"));
                let _ = answer.send(met.unwrap_or(false));
            }
        };
        std::thread::Builder::new().name("reclaimer".into()).spawn(serve).map(drop)
    }

    /// Its tasks are in no plan, so a failure is only of note if the background meets it too.
    fn run(&self, task: Task, census: &Census) -> bool {
        self.scheduler.store.disks.uplink.begin_task();
        self.scheduler.run(&[task], census, &mut Failures::default())[0]
    }

    fn ahead_of_the_background<T>(&self, work: impl FnOnce() -> T) -> T {
        self.scheduler.control.is_urgent.store(true, SeqCst);
        let (_alone, outcome) = (self.scheduler.take_agenda(), work());
        self.scheduler.control.is_urgent.store(false, SeqCst);

        outcome
    }

    /// If far too much is dead, frees twice what the writers have replaced since the last look.
    fn catch_up(&self) -> io::Result<()> {
        let (Maintenance { syncer, usage, .. }, control) =
            (&*self.scheduler.fs, &self.scheduler.control);
        let is_too_much = |dead: u64, used: u64| dead > (used / 100 * 55).max(HARMLESS_BYTES);
        // What unpublished bytes have replaced still counts as used.
        let (space, unpublished) = (usage.totals(), usage.unpublished_bytes());
        let (dead, used) = (space.local_reclaimable_bytes(), space.local_used_bytes());
        if !is_too_much(dead + unpublished, used.saturating_sub(unpublished)) {
            return Ok(());
        }
        syncer.sync()?;
        self.ahead_of_the_background(|| {
            let (mut goal, mut tried) = (None, HashSet::new());
            loop {
                control.require_writable()?;
                let census = usage.census()?;
                let goal = *goal.get_or_insert(census.dead.saturating_sub(2 * LOOK_AFTER_BYTES));
                let mut tasks = self.drops.clone().plan(&census)?;
                tasks.extend(self.compact.plan_on_disks(&census, Urgency::Usual));
                let is_behind = census.dead > goal && is_too_much(census.dead, census.used);
                let task = tasks.into_iter().find(|task| is_behind && tried.insert(task.key));
                if !task.is_some_and(|task| self.run(task, &census)) {
                    return Ok(());
                }
            }
        })
    }

    /// Reclaims space until so many bytes can be written. Returns whether they can.
    fn make_room(&self, policy: &Policy, bytes: u64) -> io::Result<bool> {
        let Scheduler { control, store, fs, .. } = &*self.scheduler;
        let Maintenance { syncer, usage, .. } = &**fs;
        let has_room = || store.space.available_for(policy) >= bytes;
        if has_room() {
            return Ok(true);
        }
        control.require_writable()?;
        if usage.has_orphans() {
            std::thread::sleep(FORGETTING_TAKES);
        }
        // Overwritten bytes die only when their successors are published.
        syncer.sync().or_else(|_| syncer.commit())?;
        store.probe(true);
        let mut tried = HashSet::new();
        while !has_room() {
            control.require_writable()?;
            let census = usage.census()?;
            let mut tasks = self.drops.clone().plan(&census)?;
            tasks.extend(self.purge.clone().plan(&census)?);
            tasks.extend(self.compact.plan_on_disks(&census, Urgency::PoolFull));
            if !control.is_paused(JobName::Upload) {
                tasks.extend(self.upload.plan_for_room(&census));
            }
            let Some(task) = tasks.into_iter().find(|task| !tried.contains(&task.key)) else {
                return Ok(false);
            };
            // A purge takes the same task again and again.
            let (key, has_failed) = (task.key, !self.run(task, &census));
            tried.extend((has_failed || key != Task::key(JobRow::PURGE)).then_some(key));
        }
        Ok(true)
    }
}
