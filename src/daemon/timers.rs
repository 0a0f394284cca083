//! The threads that commit, take checkpoints, watch the disks and do background work.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{RecvTimeoutError, Sender, bounded, select};

use super::{Daemon, logging, snapshots, state};
use crate::fs::snapshots::Schedule;
use crate::meta::{CheckpointKind, adopt_features, is_savepoint_due};
use crate::pool::{Occasion, Pool};
use crate::{buffer, fs};

const COMMIT_EVERY: Duration = Duration::from_secs(5);
const TRIM_EVERY: Duration = Duration::from_secs(10);
const LOOK_EVERY: Duration = Duration::from_secs(1);

pub struct Timers {
    /// Dropping it ends the threads.
    running: Sender<()>,
    threads: Vec<JoinHandle<()>>,
}

/// Something that is done again and again, with a pause between.
pub struct Timer {
    pub name: &'static str,
    pub every: Duration,
    pub tick: fn(&Pool) -> io::Result<()>,
}

/// After its pause, this one sleeps on until an event wakes it.
const JOBS: &str = "jobs";

/// All that keeps a pool going. The simulator runs them too.
pub const TIMERS: [Timer; 7] = [
    Timer { name: "commit", every: COMMIT_EVERY, tick: commit },
    Timer { name: "checkpoint", every: LOOK_EVERY, tick: checkpoint },
    Timer { name: "working copy", every: LOOK_EVERY, tick: keep_working_copy },
    Timer { name: "disk monitor", every: LOOK_EVERY, tick: watch },
    Timer { name: "bucket monitor", every: LOOK_EVERY, tick: watch_buckets },
    Timer { name: "memory", every: TRIM_EVERY, tick: trim_memory },
    Timer { name: JOBS, every: LOOK_EVERY, tick: work },
];

type Tick = Box<dyn FnMut(&Pool) -> io::Result<()> + Send>;

pub(super) fn start(daemon: &Arc<Daemon>) -> io::Result<Timers> {
    let ((running, ended), pool, log) = (bounded(0), &daemon.pool, daemon.log.clone());
    let (daemon, mut schedule) = (daemon.clone(), Schedule::default());
    let keep_schedule = move |pool: &Pool| match snapshots::keep_schedule(&daemon, &mut schedule) {
        Err(fs::Error::Refused(why) | fs::Error::InUse(why)) => {
            Err(io::Error::other(pool.fs.meta.for_log(why)))
        }
        kept => Ok(kept?),
    };
    let mut remembered = None;
    let remember = move |pool: &Pool| {
        log.as_deref().into_iter().for_each(logging::keep);
        let (meta, roster) = (&pool.fs.meta, pool.fs.meta.roster());
        if meta.is_writer() && remembered.as_ref() != Some(&roster) {
            state::remember(meta.pool, &roster)?;
            remembered = Some(roster);
        }
        Ok(())
    };
    let ticks = TIMERS.map(|it| (it.name, it.every, Box::new(it.tick) as Tick)).into_iter();
    let ticks = ticks.chain([
        ("state folder", LOOK_EVERY, Box::new(remember) as Tick),
        ("schedule", LOOK_EVERY, Box::new(keep_schedule)),
    ]);
    let start = |(name, every, mut tick): (&'static str, Duration, Tick)| {
        let (pool, ended) = (pool.clone(), ended.clone());
        std::thread::Builder::new().name(name.into()).spawn(move || {
            let mut was_failing = false;
            loop {
                let outcome = tick(&pool);
                if let (Err(error), false) = (&outcome, was_failing) {
                    log::warn!("the {name} fails: {error}");
                }
                was_failing = outcome.is_err();
                if ended.recv_timeout(every) != Err(RecvTimeoutError::Timeout) {
                    return;
                } else if name == JOBS {
                    select! {
                        recv(ended) -> _ => return,
                        recv(pool.fs.store.wakeup.rung) -> _ => {}
                        default(pool.jobs.patience()) => {}
                    }
                }
            }
        })
    };
    Ok(Timers { running, threads: ticks.map(start).collect::<io::Result<_>>()? })
}

fn commit(Pool { fs, .. }: &Pool) -> io::Result<()> {
    if !fs.meta.is_writer() {
        return Ok(());
    }
    fs.maintenance.events.save()?;
    // What this cannot flush goes to the journal.
    let _ = fs.store.spans.flush_slow_spans();
    // The names alone, if the data is stuck.
    let synced = fs.syncer.sync().inspect_err(|_| drop(fs.syncer.commit()));
    fs.meta.log.mark()?;
    synced?;
    if fs.syncer.is_writable() { adopt_features(&fs.meta.log) } else { Ok(()) }
}

pub fn checkpoint(Pool { fs, .. }: &Pool) -> io::Result<()> {
    if fs.syncer.is_writable() && fs.meta.log.durable.is_checkpoint_due() {
        let taken = fs.syncer.checkpoint(CheckpointKind::Cheapest);
        taken.or_else(
            |error| if fs.meta.log.is_stopping.load(Relaxed) { Ok(()) } else { Err(error) },
        )?;
    }
    Ok(())
}

fn keep_working_copy(Pool { fs, .. }: &Pool) -> io::Result<()> {
    fs.meta.check_working_copy()?;
    if fs.syncer.is_writable() && is_savepoint_due(&fs.meta.log) {
        fs.syncer.save()?;
    }
    Ok(())
}

fn watch(pool: &Pool) -> io::Result<()> {
    pool.monitor.poll();
    Ok(())
}

fn watch_buckets(pool: &Pool) -> io::Result<()> {
    pool.buckets.poll(Occasion::Timer);
    Ok(())
}

fn trim_memory(pool: &Pool) -> io::Result<()> {
    pool.fs.store.reader.cache.forget_stale();
    buffer::release_unused();
    Ok(())
}

fn work(pool: &Pool) -> io::Result<()> {
    while pool.jobs.step() {}
    Ok(())
}

impl Timers {
    pub fn stop(self) {
        drop(self.running);
        self.threads.into_iter().for_each(|thread| drop(thread.join()));
    }
}
