//! Background work: a scheduler, and one type for each job.
//!
//! No list of things to do is stored. Each job compares what is stored with what the roster
//! asks for, and the most urgent task that follows is done, so work resumes after any crash.

mod compact;
mod convert;
mod defragment;
mod drain;
mod drop_spans;
mod estimate;
mod follow;
mod ops;
mod purge;
mod rebalance;
mod reclaimer;
mod repair;
mod scheduler;
mod scrub;
mod sweep;
mod upload;

use std::io;
use std::sync::Arc;

use crossbeam::channel::Receiver;

use crate::fs::{Fs, SpaceRequest};
use crate::lock::{Rank, Ranked};
use compact::Compact;
use convert::Convert;
use defragment::Defragment;
use drain::{Dismiss, Drain};
use drop_spans::DropSpans;
use follow::Follow;
use ops::{
    BucketCheckpointer, LayerChanger, Parker, Rebuilder, Restorer, Rewriter, SegmentEditor,
    Verifier,
};
use purge::Purge;
use rebalance::Rebalance;
use reclaimer::Reclaimer;
use repair::Repair;
use scheduler::{Agenda, Job, ProgressBoard};
use scrub::Scrub;
use sweep::Sweep;
use upload::Upload;

pub use estimate::{Estimate, Reshaping};
pub use ops::{Ownership, checkpoint_began_at, checkpointed_at, order_upload};
pub use scheduler::{JobControl, JobName, JobStatus, Scheduler, Settings};
pub use scrub::next_scrub;

/// Gives each job what it needs, and starts the thread that serves `requests`.
pub fn start(
    fs: &Fs,
    control: &Arc<JobControl>,
    ownership: Arc<Ownership>,
    dismiss: Dismiss,
    requests: Receiver<SpaceRequest>,
) -> io::Result<Arc<Scheduler>> {
    let (pool, store, fs) = (fs.meta.pool, || fs.store.clone(), || fs.maintenance.clone());
    let (uncommitted, fresh, verified, known_damaged, rescued, spared) = Default::default();

    let drops = Arc::new(DropSpans { store: store(), fs: fs(), uncommitted });
    let rewriter =
        Arc::new(Rewriter { store: store(), fs: fs(), drops: drops.clone(), fresh, rescued });
    let editor = Arc::new(SegmentEditor { store: store(), fs: fs(), control: control.clone() });
    let rebuilder = Arc::new(Rebuilder { store: store(), fs: fs(), editor: editor.clone() });
    let verifier = Arc::new(Verifier {
        store: store(),
        fs: fs(),
        editor: editor.clone(),
        verified,
        known_damaged,
    });
    let restorer = Arc::new(Restorer {
        rebuilder: rebuilder.clone(),
        parker: Arc::new(Parker { editor: editor.clone() }),
        rewriter: rewriter.clone(),
        verifier: verifier.clone(),
    });
    let checkpointer = Arc::new(BucketCheckpointer {
        store: store(),
        fs: fs(),
        ownership,
        last: Default::default(),
    });
    let upload = Arc::new(Upload {
        store: store(),
        fs: fs(),
        rewriter: rewriter.clone(),
        checkpointer: checkpointer.clone(),
        arrivals: Default::default(),
    });
    let purge = Arc::new(Purge { fs: fs() });
    let (activity, survey) = Default::default();
    let defragment = Arc::new(Defragment {
        store: store(),
        fs: fs(),
        rewriter: rewriter.clone(),
        activity,
        survey,
    });
    let compact = Arc::new(Compact {
        store: store(),
        fs: fs(),
        rewriter: rewriter.clone(),
        defragment: defragment.clone(),
    });
    let sweep = Sweep {
        store: store(),
        fs: fs(),
        control: control.clone(),
        verifier: verifier.clone(),
        spared,
    };

    // Most urgent first.
    let jobs: Vec<Arc<dyn Job>> = vec![
        drops.clone(),
        Arc::new(Repair { fs: fs(), restorer: restorer.clone() }),
        Arc::new(sweep),
        purge.clone(),
        compact.clone(),
        Arc::new(Drain { restorer, checkpointer, dismiss }),
        upload.clone(),
        Arc::new(Convert {
            store: store(),
            fs: fs(),
            control: control.clone(),
            layers: Arc::new(LayerChanger { editor }),
            rewriter: rewriter.clone(),
        }),
        Arc::new(Follow { store: store(), fs: fs(), rewriter, state: Default::default() }),
        Arc::new(Rebalance { fs: fs(), rebuilder }),
        Arc::new(Scrub { pool, control: control.clone(), fs: fs(), verifier: verifier.clone() }),
        defragment,
    ];
    let scheduler = Arc::new(Scheduler {
        jobs,
        control: control.clone(),
        store: store(),
        fs: fs(),
        agenda: Ranked::new(Rank::Jobs, Agenda::default()),
        progress: ProgressBoard::default(),
    });
    Reclaimer { scheduler: scheduler.clone(), drops, purge, compact, upload }.start(requests)?;
    Ok(scheduler)
}
