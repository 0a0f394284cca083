//! Watches the pool for others: its events, the status page, the metrics and the `on_event` program.
//!
//! One thread samples the status and all else works from its samples, so no number of scrapes
//! adds to the pool's load, and nothing that the pool needs ever waits for a watcher.

mod endpoint;
mod events;
mod hook;
mod metrics;
mod page;
mod web;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam::channel::{RecvTimeoutError, Sender, bounded};
use itertools::Itertools;
use parking_lot::Mutex;
use tokio::sync::watch;

pub use endpoint::Endpoint;
pub use hook::Hook;

use super::{Daemon, Report};
use crate::fs::EventKind;
use events::Lookout;

/// Short enough to catch a wiped disk before it is rebuilt in its place.
const MIN_PAUSE: Duration = Duration::from_millis(250);
/// While only the history needs the samples.
const MIN_UNWATCHED_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(300);
/// A status names every damaged file, so the pause grows with what it cost.
const PAUSE_PER_COST: u32 = 20;
/// A sample whose successor is this late no longer speaks for the pool.
const GRACE: Duration = Duration::from_secs(60);

pub struct Monitoring {
    pub address: Option<SocketAddr>,
    pub on_event: Option<PathBuf>,
}

pub(super) struct Monitor {
    pub endpoint: Endpoint,
    hook: Mutex<Option<Hook>>,
    publisher: watch::Sender<Option<Sample>>,
}

#[derive(Clone)]
struct Sample {
    report: Result<Arc<Report>, String>,
    good_until: Instant,
}

type Samples = watch::Receiver<Option<Sample>>;

impl Monitor {
    /// A pool that exists is mounted though its port is taken, and `at_boot` though its program is gone.
    pub fn new(
        Monitoring { address, on_event }: &Monitoring,
        at_boot: bool,
        is_new_pool: bool,
    ) -> Result<Self> {
        let warn = |error: &anyhow::Error| log::warn!("{error}");
        let (publisher, samples) = watch::channel(None);
        let listener = match address.map(Endpoint::listen).transpose() {
            Err(error) if is_new_pool => return Err(error),
            listener => listener.inspect_err(warn).unwrap_or_default(),
        };
        match on_event.as_deref().map_or(Ok(()), Hook::check) {
            Err(error) if at_boot => warn(&error),
            checked => checked?,
        }
        let (endpoint, hook) =
            (Endpoint::new(samples), on_event.as_deref().map(Hook::start).transpose()?);
        endpoint.serve(*address, listener);
        Ok(Self { endpoint, hook: hook.into(), publisher })
    }

    pub fn program(&self) -> Option<PathBuf> {
        self.hook.lock().as_ref().map(|hook| hook.program.clone())
    }

    /// The one before still gets the events that wait for it.
    pub fn set_hook(&self, hook: Option<Hook>) {
        *self.hook.lock() = hook;
    }

    pub fn warnings(&self) -> Vec<String> {
        let awaited = self.endpoint.wanted().filter(|_| self.endpoint.address().is_none());
        let awaited = awaited.map(|it| format!("the metrics are not served until {it} is free"));
        awaited.into_iter().chain(self.hook.lock().as_ref().and_then(Hook::trouble)).collect()
    }

    /// Returns how long it is until the next.
    fn sample(&self, daemon: &Daemon, lookout: &mut Lookout) -> Duration {
        self.endpoint.retry();
        let (events, began) = (&daemon.pool.fs.maintenance.events, Instant::now());
        let report = daemon.report().map(Arc::new).map_err(|it| it.to_string());
        let (now, cost, hook) = (Instant::now(), began.elapsed(), self.hook.lock());
        if let Ok(report) = &report {
            lookout.notice(&report.status, now).into_iter().for_each(|event| events.record(event));
            // A failure is noticed here later than the pool acts on it, and must be told first.
            for event in events
                .take_alerts()
                .into_iter()
                .sorted_by_key(|it| it.kind != EventKind::DiskFailed)
            {
                hook.as_ref().inspect(|hook| hook.tell(event, report));
            }
        }
        let is_watched = hook.is_some() || self.endpoint.wanted().is_some();
        let least = if is_watched { MIN_PAUSE } else { MIN_UNWATCHED_PAUSE };
        let pause = (cost * PAUSE_PER_COST).clamp(least, MAX_PAUSE);
        self.publisher
            .send_replace(Some(Sample { report, good_until: now + pause + cost + GRACE }));
        pause
    }
}

/// Samples until what it returns is dropped. The pool is serving by now, and goes on even if it
/// cannot be watched.
pub(super) fn start(daemon: Arc<Daemon>) -> Sender<()> {
    let ((sampling, ended), mut lookout) = (bounded(0), Lookout::default());
    let sample = move || {
        while ended.recv_timeout(daemon.monitor.sample(&daemon, &mut lookout))
            == Err(RecvTimeoutError::Timeout)
        {}
    };
    if let Err(error) = std::thread::Builder::new().name("monitor".into()).spawn(sample) {
        log::error!("there will be no metrics or events: {error}");
    }
    sampling
}
