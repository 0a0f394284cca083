//! Lets others watch the pool: the status page, the metrics and the `on_event` program.
//!
//! One thread samples the status and all else works from its samples, so no number of scrapes
//! adds to the pool's load, and nothing that the pool needs ever waits for a watcher.

mod events;
mod hook;
mod metrics;
mod page;
mod web;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam::channel::{RecvTimeoutError, Sender, bounded};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::{Daemon, Report};
use events::Lookout;
use hook::Hook;

/// Short enough to catch a wiped disk before it is rebuilt in its place.
const MIN_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(300);
/// A status names every damaged file, so the pause grows with what it cost.
const PAUSE_PER_COST: u32 = 20;
/// A sample whose successor is this late no longer speaks for the pool.
const GRACE: Duration = Duration::from_secs(60);

pub struct Monitoring {
    pub address: Option<SocketAddr>,
    pub on_event: Option<PathBuf>,
}

pub(super) struct Prepared {
    listener: Option<TcpListener>,
    hook: Option<Hook>,
}

/// Dropping it ends the sampling and closes the port.
pub(super) struct Monitor {
    _sampling: Sender<()>,
    _serving: JoinSet<()>,
}

#[derive(Clone)]
struct Sample {
    report: Result<Arc<Report>, String>,
    good_until: Instant,
}

type Samples = watch::Receiver<Option<Sample>>;

impl Monitoring {
    /// Does all that can be refused, so that a mistake shows before the pool is mounted.
    pub(super) fn prepare(&self) -> Result<Prepared> {
        let listen = |address: SocketAddr| {
            let listener = std::net::TcpListener::bind(address).map_err(|error| {
                anyhow::anyhow!(
                    "cannot listen on {address}: {error}\n  Give --metrics another address or port."
                )
            })?;
            listener.set_nonblocking(true)?;
            TcpListener::from_std(listener).context("cannot listen for --metrics")
        };
        Ok(Prepared {
            listener: self.address.map(listen).transpose()?,
            hook: self.on_event.as_deref().map(Hook::start).transpose()?,
        })
    }
}

impl Prepared {
    pub fn address(&self) -> Option<SocketAddr> {
        self.listener.as_ref()?.local_addr().ok()
    }

    /// The pool is serving by now, and goes on even if it cannot be watched.
    pub fn start(self, daemon: Arc<Daemon>) -> Monitor {
        let ((sampling, ended), mut serving) = (bounded(0), JoinSet::new());
        let (publisher, samples) = watch::channel(None);
        let Self { listener, hook } = self;
        if listener.is_some() || hook.is_some() {
            let mut lookout = Lookout::default();
            let sampler = std::thread::Builder::new().name("monitor".into()).spawn(move || {
                loop {
                    let began = Instant::now();
                    let report = daemon.report().map(Arc::new).map_err(|it| it.to_string());
                    let (now, cost) = (Instant::now(), began.elapsed());
                    if let (Some(hook), Ok(report)) = (&hook, &report) {
                        let events = lookout.notice(&report.status, now);
                        events.into_iter().for_each(|event| hook.tell(event, report));
                    }
                    let pause = (cost * PAUSE_PER_COST).clamp(MIN_PAUSE, MAX_PAUSE);
                    let good_until = now + pause + cost + GRACE;
                    publisher.send_replace(Some(Sample { report, good_until }));
                    if ended.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
                        return;
                    }
                }
            });
            if let Err(error) = sampler {
                log::error!("there will be no metrics or events: {error}");
            }
        }
        if let Some(listener) = listener {
            serving.spawn(web::serve(listener, samples));
        }
        Monitor { _sampling: sampling, _serving: serving }
    }
}
