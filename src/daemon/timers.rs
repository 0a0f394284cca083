//! The threads that commit, take checkpoints, watch the disks and do background work.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{RecvTimeoutError, Sender, bounded};

use super::state;
use crate::upkeep::Upkeep;

const COMMIT_EVERY: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_secs(1);

pub struct Timers {
    /// Dropping it ends the threads.
    running: Sender<()>,
    threads: Vec<JoinHandle<()>>,
}

type Tick = Box<dyn FnMut(&Upkeep) -> io::Result<()> + Send>;

pub fn start(upkeep: &Arc<Upkeep>) -> io::Result<Timers> {
    let (running, ended) = bounded(0);
    let mut remembered = None;
    let watch = move |upkeep: &Upkeep| {
        upkeep.watch();
        let (meta, roster) = (&upkeep.fs.meta, Some(upkeep.fs.meta.roster()));
        if meta.is_writer() && roster != remembered {
            remembered = roster;
            state::remember(meta.pool, &meta.roster())?;
        }
        Ok(())
    };
    let ticks: [(&str, Duration, Tick); 4] = [
        ("commit", COMMIT_EVERY, Box::new(commit)),
        ("checkpoint", LOOK_EVERY, Box::new(checkpoint)),
        ("watch", LOOK_EVERY, Box::new(watch)),
        ("upkeep", LOOK_EVERY, Box::new(work)),
    ];
    let start = |(name, every, mut tick): (&'static str, Duration, Tick)| {
        let (upkeep, ended) = (upkeep.clone(), ended.clone());
        std::thread::Builder::new().name(name.into()).spawn(move || {
            let mut was_failing = false;
            loop {
                let outcome = tick(&upkeep);
                if let (Err(error), false) = (&outcome, was_failing) {
                    log::warn!("the {name} fails: {error}");
                }
                was_failing = outcome.is_err();
                if ended.recv_timeout(every) != Err(RecvTimeoutError::Timeout) {
                    return;
                }
            }
        })
    };
    Ok(Timers { running, threads: ticks.into_iter().map(start).collect::<io::Result<_>>()? })
}

fn commit(Upkeep { fs, .. }: &Upkeep) -> io::Result<()> {
    if !fs.meta.is_writer() {
        return Ok(());
    }
    // The names alone, if the data is stuck.
    let synced = fs.sync().inspect_err(|_| drop(fs.commit()));
    fs.meta.mark()?;
    Ok(synced?)
}

fn checkpoint(Upkeep { fs, .. }: &Upkeep) -> io::Result<()> {
    if fs.is_writable() && fs.meta.is_checkpoint_due() {
        fs.checkpoint()?;
    }
    Ok(())
}

fn work(upkeep: &Upkeep) -> io::Result<()> {
    while upkeep.step() {}
    Ok(())
}

impl Timers {
    pub fn stop(self) {
        drop(self.running);
        self.threads.into_iter().for_each(|thread| drop(thread.join()));
    }
}
