//! All that jobs may know of the rows, and do to them. None of it changes what a user sees.

mod census;
mod cursors;
mod losses;
mod moves;
mod purge;
mod relocation;
mod usage;

use std::sync::Arc;

use parking_lot::Mutex;

pub use census::{Census, SpanUsage};
pub use losses::damaged_files;
pub use moves::{Move, Moves};
pub use usage::Space;

use super::Syncer;
use super::tx::Transactions;
use crate::meta::{Durable, Meta};
use cursors::JobCursors;
use losses::Losses;
use purge::SnapshotPurge;
use relocation::Relocator;
use usage::SpaceUsage;

pub struct Maintenance {
    pub syncer: Arc<Syncer>,
    pub durable: Arc<Durable>,
    pub usage: SpaceUsage,
    pub cursors: JobCursors,
    pub losses: Losses,
    pub relocator: Relocator,
    pub purge: SnapshotPurge,
}

impl Maintenance {
    pub(super) fn new(meta: &Arc<Meta>, txs: Arc<Transactions>, syncer: &Arc<Syncer>) -> Self {
        let (measured, reclaimable_bytes) = Default::default();
        Self {
            syncer: syncer.clone(),
            durable: meta.log.durable.clone(),
            usage: SpaceUsage { meta: meta.clone(), txs, measured, reclaimable_bytes },
            cursors: JobCursors { meta: meta.clone(), syncer: syncer.clone() },
            losses: Losses(meta.clone()),
            relocator: Relocator { meta: meta.clone(), syncer: syncer.clone() },
            purge: SnapshotPurge { meta: meta.clone(), passes: Mutex::default() },
        }
    }
}
