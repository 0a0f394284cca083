//! Background work: a scheduler, and one type for each job.
//!
//! Nothing here keeps a list of things to do. Each job compares what is stored with what the roster
//! asks for, and the most urgent task that follows is done, so work resumes after any crash.

mod compact;
mod convert;
mod drain;
mod drop_spans;
mod ops;
mod purge;
mod rebalance;
mod reclaimer;
mod repair;
mod scheduler;
mod scrub;
mod sweep;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::Receiver;
use parking_lot::Mutex;

pub use scheduler::{JobControl, JobName, JobStatus, Scheduler};

use crate::fs::{Fs, JobCursors, Losses, Relocator, SnapshotPurge, SpaceRequest};
use crate::lock::{Rank, Ranked};
use compact::Compact;
use convert::Convert;
use drain::{Dismiss, Drain};
use drop_spans::DropSpans;
use ops::{Rebuilder, Restorer, Rewriter, Verifier};
use purge::Purge;
use rebalance::Rebalance;
use reclaimer::Reclaimer;
use repair::Repair;
use scheduler::{Failures, Job, ProgressBoard};
use scrub::Scrub;
use sweep::Sweep;

#[derive(Clone, Debug)]
pub struct Settings {
    /// How long a disk may be out before others take its place.
    pub repair_after: Option<Duration>,
    pub scrub_every: Option<Duration>,
    /// Of users' data that jobs get through.
    pub max_bytes_per_second: Option<u64>,
}

/// Gives each job what it needs, and starts the thread that serves `requests`.
pub fn start(
    fs: &Fs,
    settings: &Settings,
    control: &Arc<JobControl>,
    dismiss: Dismiss,
    requests: Receiver<SpaceRequest>,
) -> io::Result<Arc<Scheduler>> {
    let (meta, cursors) = (&fs.meta, || JobCursors::new(&fs.meta, &fs.syncer));
    let (store, syncer, usage) = (|| fs.store.clone(), || fs.syncer.clone(), || fs.usage.clone());
    let (durable, allocator) = (|| meta.log.durable.clone(), || fs.store.allocator.clone());
    let relocator = Arc::new(Relocator::new(meta, &fs.syncer));

    let drops = Arc::new(DropSpans {
        store: store(),
        syncer: syncer(),
        usage: usage(),
        relocator: relocator.clone(),
        uncommitted: Mutex::default(),
    });
    let rewriter = Arc::new(Rewriter {
        store: store(),
        syncer: syncer(),
        durable: durable(),
        relocator,
        drops: drops.clone(),
        fresh: Mutex::default(),
    });
    let rebuilder = Arc::new(Rebuilder {
        store: store(),
        syncer: syncer(),
        durable: durable(),
        losses: Losses::new(meta),
        control: control.clone(),
    });
    let verifier = Arc::new(Verifier {
        store: store(),
        losses: Losses::new(meta),
        verified: Mutex::default(),
        with_damaged_files: Mutex::default(),
    });
    let restorer = Arc::new(Restorer {
        damage: fs.store.damage.clone(),
        rebuilder: rebuilder.clone(),
        rewriter: rewriter.clone(),
        verifier: verifier.clone(),
        rescued: Mutex::default(),
    });
    let purge =
        Arc::new(Purge { syncer: syncer(), cursors: cursors(), rows: SnapshotPurge::new(meta) });
    let compact = Arc::new(Compact {
        allocator: allocator(),
        syncer: syncer(),
        cursors: cursors(),
        rewriter: rewriter.clone(),
    });
    // Most urgent first.
    let jobs: Vec<Arc<dyn Job>> = vec![
        drops.clone(),
        Arc::new(Repair {
            store: store(),
            syncer: syncer(),
            durable: durable(),
            restorer: restorer.clone(),
        }),
        Arc::new(Sweep {
            store: store(),
            syncer: syncer(),
            durable: durable(),
            control: control.clone(),
            verifier: verifier.clone(),
            spared: Mutex::default(),
        }),
        purge.clone(),
        compact.clone(),
        Arc::new(Drain { restorer, dismiss }),
        Arc::new(Convert { allocator: allocator(), rewriter }),
        Arc::new(Rebalance { cursors: cursors(), rebuilder }),
        Arc::new(Scrub {
            pool: meta.pool,
            every: settings.scrub_every,
            syncer: syncer(),
            durable: durable(),
            cursors: cursors(),
            verifier,
        }),
    ];
    let scheduler = Arc::new(Scheduler {
        jobs,
        control: control.clone(),
        store: store(),
        syncer: syncer(),
        usage: usage(),
        durable: durable(),
        max_bytes_per_second: settings.max_bytes_per_second,
        failures: Ranked::new(Rank::Jobs, Failures::default()),
        cursors: cursors(),
        progress: ProgressBoard::default(),
    });
    Reclaimer { scheduler: scheduler.clone(), drops, purge, compact }.start(requests)?;
    Ok(scheduler)
}
