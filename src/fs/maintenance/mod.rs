//! All that jobs may know of the rows, and do to them. None of it changes what a user sees.

mod census;
mod class_census;
mod cursors;
mod events;
mod fragments;
mod losses;
mod misplaced;
mod moves;
mod purge;
mod relocation;
mod span_index;
mod usage;
mod walk;

use std::io;
use std::sync::Arc;

pub use census::{Census, target_of};
pub use class_census::ClassCensus;
pub use events::{Event, EventKind};
pub use fragments::{FragmentCounts, SHORT_PIECE_BYTES, Survey};
pub use losses::damaged_files;
pub use misplaced::Following;
pub use moves::{Move, Moves};
pub use span_index::SpanUsage;
pub use usage::Space;

use super::Syncer;
use super::tx::Transactions;
use crate::meta::{Durable, Meta};
use cursors::JobCursors;
use events::EventLog;
use fragments::Defragmenter;
use losses::Losses;
use misplaced::MisplacedData;
use purge::SnapshotPurge;
use relocation::Relocator;
use usage::SpaceUsage;

pub struct Maintenance {
    pub syncer: Arc<Syncer>,
    pub durable: Arc<Durable>,
    pub usage: SpaceUsage,
    pub cursors: JobCursors,
    pub events: EventLog,
    pub losses: Losses,
    pub relocator: Arc<Relocator>,
    pub defragmenter: Defragmenter,
    pub misplaced: MisplacedData,
    pub purge: SnapshotPurge,
}

impl Maintenance {
    pub(super) fn new(
        meta: &Arc<Meta>,
        txs: Arc<Transactions>,
        syncer: &Arc<Syncer>,
    ) -> io::Result<Self> {
        let relocator = Arc::new(Relocator { meta: meta.clone(), syncer: syncer.clone() });
        Ok(Self {
            syncer: syncer.clone(),
            durable: meta.log.durable.clone(),
            misplaced: MisplacedData::new(txs.clone(), relocator.clone()),
            usage: SpaceUsage::new(meta.clone(), txs),
            cursors: JobCursors { meta: meta.clone(), syncer: syncer.clone() },
            events: EventLog::new(meta.clone(), syncer.clone()),
            losses: Losses(meta.clone()),
            defragmenter: Defragmenter { meta: meta.clone(), relocator: relocator.clone() },
            relocator,
            purge: SnapshotPurge::new(meta.clone())?,
        })
    }
}
