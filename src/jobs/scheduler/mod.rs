//! Has the jobs plan, and runs the most urgent of their tasks.

mod control;
mod failures;
mod job;
mod plan;
mod progress;
mod throttle;

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{Builder, ScopedJoinHandle};
use std::time::{Duration, Instant};

use itertools::Itertools;
use parking_lot::MutexGuard;

use super::ops::{order_upload, upload_order};
use crate::disk::is_broken_off;
use crate::format::Role;
use crate::fs::{Census, EventKind, Maintenance};
use crate::lock::{Guard, RankedMutex};
use crate::store::{Kind, Store};
use crate::text::Bytes;
use plan::Plan;

pub use control::{JobControl, Settings};
pub use failures::Failures;
pub use job::{Job, JobName, Task};
pub use progress::{JobStatus, ProgressBoard};
pub use throttle::Throttle;

/// With no event, the jobs are asked again after this: a scrub may be due, or a disk have room.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);

pub struct Scheduler {
    /// Most urgent first.
    pub(super) jobs: Vec<Arc<dyn Job>>,
    pub(super) control: Arc<JobControl>,
    pub(super) store: Arc<Store>,
    pub(super) fs: Arc<Maintenance>,
    /// Held while tasks run, so that only those of one plan run together.
    pub(super) agenda: RankedMutex<Agenda>,
    pub progress: ProgressBoard,
}

#[derive(Default)]
pub struct Agenda {
    pub failures: Failures,
    /// By job.
    plans: Vec<Plan>,
    /// The count of reported damage that they know of.
    known_damage: u64,
}

impl Scheduler {
    /// Does the most urgent task. Returns false if there is none that can be done now.
    pub fn step(&self) -> bool {
        let stepped = self.step_while(|_| true);
        stepped.inspect_err(|error| log::debug!("background work waits: {error}")).unwrap_or(false)
    }

    /// How long the next step can wait if no event comes.
    pub fn patience(&self) -> Duration {
        // What is listed and was not done has failed, and waits for another try.
        if self.status().iter().all(|job| job.paused) { LONGEST_SLEEP } else { Duration::ZERO }
    }

    pub fn status(&self) -> Vec<JobStatus> {
        let paused = self.control.paused.lock().clone();
        self.progress.all(&paused)
    }

    /// Breaks off the tasks that are under way, and runs `change` before any other starts. Those that
    /// are still wanted afterwards begin again.
    pub fn interrupt<T>(&self, change: impl FnOnce() -> T) -> T {
        self.control.interruptions.fetch_add(1, SeqCst);
        let _alone = self.take_agenda();
        self.control.interruptions.fetch_sub(1, SeqCst);
        let outcome = change();
        self.control.note_change();
        outcome
    }

    /// Waits for the tasks that are under way, but not for the end of an upload.
    pub(super) fn take_agenda(&self) -> Guard<MutexGuard<'_, Agenda>> {
        let _interruption = self.store.disks.uplink.interrupt();
        self.agenda.lock()
    }

    /// Whether a job has an order that it has not carried out. None if it goes by none.
    fn is_ordered(&self, name: JobName) -> io::Result<Option<bool>> {
        if name != JobName::Upload {
            return name.row().map(|row| Ok(self.fs.cursors.get(row)? > 0)).transpose();
        }
        let classes = self.store.space.classes();
        classes
            .remote()
            .map(|class| upload_order(&self.fs, &class))
            .process_results(|mut orders| Some(orders.any(|it| it > 0)))
    }

    /// Sets the cursor of a job that has one, unless it is under way already.
    pub fn order(&self, name: JobName) -> io::Result<()> {
        if name == JobName::Upload {
            self.fs.syncer.sync()?;
            self.store
                .space
                .classes()
                .remote()
                .try_for_each(|class| order_upload(&self.store, &self.fs, &class))?;
            return Ok(self.fs.syncer.commit()?);
        }
        let Some(row) = name.row() else { return Ok(()) };
        let cursor = if name == JobName::Compact {
            // Bytes that wait in an open span's last stripe belong in a segment too.
            self.store.appender.close_spans()?;
            self.fs.syncer.sync()?;
            self.store.allocator.new_id()
        } else {
            self.fs.syncer.sync()?;
            self.fs.cursors.get(row)?.max(1)
        };
        self.fs.cursors.set(row, cursor)?;
        Ok(self.fs.syncer.commit()?)
    }

    /// Works until nothing of a job is left that can be done, or it is paused. Fails if some of it has failed.
    pub fn finish(&self, name: JobName) -> io::Result<()> {
        let step = || {
            // Segments that were written while disks were out may be too narrow to be safe.
            let widens = || {
                let Store { damage, catalog, space, .. } = &*self.store;
                let wanted =
                    |it: &Kind| space.classes().route_from(&it.policy, &it.class).spec.tolerance();
                damage.margins(catalog).iter().any(|(kind, margin)| *margin < wanted(kind) as isize)
            };
            let converts = || name == JobName::Repair && widens();
            // A segment keeps its layers until its damage is mended.
            let Store { damage, catalog, .. } = &*self.store;
            let mends = || name == JobName::Convert && !damage.damaged(catalog).is_empty();
            io::Result::Ok(
                self.step_while(|job| job == name)?
                    || (converts() && self.step_while(|job| job == JobName::Convert)?)
                    || (mends() && self.step_while(|job| job == JobName::Repair)?),
            )
        };
        while self.is_ordered(name)? != Some(false) {
            if !step()? {
                self.agenda.lock().plans.iter_mut().for_each(Plan::expire);
                if !step()? {
                    break;
                }
            }
        }
        // The status is to show it as ended when this returns.
        let _ = self.step_while(|_| false);
        let failure = |why| Err(io::Error::other(format!("the {name} is not complete: {why}")));
        self.agenda.lock().failures.lasting(name).map_or(Ok(()), failure)
    }

    /// Breaks off the tasks that are under way, waits for them, and starts no other.
    pub fn stop(&self) {
        self.control.is_stopping.store(true, SeqCst);
        drop(self.take_agenda());
    }

    /// Does the most urgent task of all, provided that one of an `awaited` job can be done.
    fn step_while(&self, awaited: impl Fn(JobName) -> bool) -> io::Result<bool> {
        let mut agenda = self.agenda.lock();
        self.control.require_writable().inspect_err(|_| {
            for (name, bytes) in self.progress.plan([].into_iter()).into_iter().filter(is_of_note) {
                log::info!("the {name} was interrupted after {}, and goes on later", Bytes(bytes));
            }
        })?;
        self.store.disks.uplink.begin_task();
        let census = self.update(&mut agenda)?;
        let (Agenda { failures, plans, .. }, now) = (&mut *agenda, self.store.disks.clock.now());
        self.show_progress(plans, failures, &census)?;
        let paused = self.control.paused.lock().clone();
        let is_ready = |task: &Task| {
            (task.is_essential || !paused.contains(&task.job)) && !failures.has_to_wait(task, now)
        };
        if !plans.iter().any(|plan| plan.has(&awaited, is_ready)) {
            return Ok(false);
        }
        let plan = plans.iter_mut().find(|plan| plan.has(|_| true, is_ready)).expect("it was seen");
        let tasks = plan.take(self.store.disks.seek(), is_ready);
        let outcomes = self.run(&tasks, &census, failures);
        for (task, is_done) in tasks.into_iter().zip(outcomes).rev() {
            if is_done { plan.note_done() } else { plan.put_back(task) }
        }
        MutexGuard::unlock_fair(agenda.inner);
        Ok(true)
    }

    fn show_progress(
        &self,
        plans: &[Plan],
        failures: &Failures,
        census: &Census,
    ) -> io::Result<()> {
        let mut listed: Vec<_> = plans.iter().flat_map(Plan::listed).collect();
        // Their last task is routine.
        for name in [JobName::Rebalance, JobName::Scrub] {
            let cursor = name.row().map_or(Ok(0), |row| self.fs.cursors.get(row))?;
            listed.extend((cursor > 0).then_some((name, 0)));
        }
        let listed = listed.into_iter().map(|(name, bytes)| (name, bytes, failures.why(name)));
        for (name, bytes) in self.progress.plan(listed).into_iter().filter(is_of_note) {
            let is_complete = match name {
                JobName::Repair => census.segments_on(|role| role == Some(Role::Away)).is_empty(),
                JobName::Drain => census.roster.ids_with(Role::Draining).is_empty(),
                JobName::Convert => census.unconverted().is_empty(),
                _ => failures.why(name).is_none(),
            };
            let bytes = Bytes(bytes);
            if is_complete {
                let news = format!("the {name} has ended, after {bytes} in this mount");
                self.fs.events.announce(EventKind::JobEnded, news);
            } else {
                log::info!("the {name} has got as far as it can for now, after {bytes}");
            }
        }
        Ok(())
    }

    /// Has the jobs plan whose plans are stale.
    fn update(&self, Agenda { failures, plans, known_damage }: &mut Agenda) -> io::Result<Census> {
        plans.resize_with(self.jobs.len(), Plan::default);
        let has_news = self.control.has_news.swap(false, SeqCst);
        if has_news {
            *failures = Failures::default();
            self.jobs.iter().for_each(|job| job.reset());
        }
        let damage = self.store.damage.reported_count.load(SeqCst);
        if std::mem::replace(known_damage, damage) != damage || has_news {
            plans.iter_mut().for_each(Plan::expire);
        }
        let (census, now) = (self.fs.usage.census()?, self.store.disks.clock.now());
        for (job, plan) in self.jobs.iter().zip(plans) {
            if plan.is_stale(now) {
                let (tasks, cost) = (job.clone().plan(&census)?, census.looked_at.take());
                let is_cheap = cost < self.store.tuning.cheap_plan_size;
                let old =
                    std::mem::replace(plan, Plan::new(tasks, if is_cheap { 0 } else { cost }, now));
                failures.forget_dropped(&old, plan);
            }
        }
        Ok(census)
    }

    /// Runs tasks side by side. Returns whether each has succeeded.
    pub(super) fn run(
        &self,
        tasks: &[Task],
        census: &Census,
        failures: &mut Failures,
    ) -> Vec<bool> {
        let (store, is_much_dead) = (&self.store, census.dead > census.used / 2);
        let run = |task: &Task| {
            // Compaction that yields to the writers it cleans up after would never catch up.
            let is_behind = task.job == JobName::Compact && is_much_dead;
            (task.run)(&Throttle {
                control: &self.control,
                store,
                report: &|bytes| self.progress.advance(task.job, bytes),
                rate: &|| {
                    Some(self.control.settings().rate_of(task.job)?.div_ceil(tasks.len() as u64))
                },
                yields_to_users: !is_behind && task.margin > 0,
                resumed: Cell::new((Instant::now(), store.user_activity())),
            })
        };
        let outcomes: Vec<io::Result<()>> = std::thread::scope(|scope| {
            let start =
                |task| Builder::new().name("jobs".into()).spawn_scoped(scope, move || run(task));
            let others: Vec<_> = tasks[1..].iter().map(start).collect();
            let join = |thread: io::Result<ScopedJoinHandle<_>>| {
                thread?.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            };
            [run(&tasks[0])].into_iter().chain(others.into_iter().map(join)).collect()
        });
        let note = |(task, outcome): (&Task, io::Result<()>)| {
            let Err(error) = outcome else {
                failures.forget(task.key);
                return true;
            };
            if self.control.is_interrupted()
                || (is_broken_off(&error) && store.disks.uplink.require_wanted().is_err())
            {
                return false;
            }
            let is_news = failures.note(task, error.to_string(), store.disks.clock.now());
            if is_news && self.control.require_running().is_ok() {
                log::warn!("some of the {} has to wait: {error}", task.job);
            }
            false
        };
        tasks.iter().zip(outcomes).map(note).collect()
    }
}

/// Compaction and uploads come and go all the time.
fn is_of_note(&(name, done_bytes): &(JobName, u64)) -> bool {
    done_bytes > 0 && !matches!(name, JobName::Compact | JobName::Upload)
}
