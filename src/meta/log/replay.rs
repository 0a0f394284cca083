//! Fills tables from the disks: a checkpoint, and the journal's records on top of it.

use std::io;
use std::sync::Arc;

use super::history::RecordReader;
use super::writer::Unwritten;
use super::{History, Link, Log, LogWriter, checkpoint_segment};
use crate::format::{Checkpoint, Position, Root};
use crate::meta::Tables;
use crate::store::{Store, read_segment};

pub struct Source<'a> {
    pub store: &'a Arc<Store>,
    /// Of the pool's records.
    pub seed: u64,
    pub checkpoint: &'a Checkpoint,
    pub chain: &'a [Link],
    /// Whether a record that cannot be read ends the chain, and is no error.
    pub is_salvage: bool,
}

/// What a replay has reached.
pub struct Replayed {
    pub head: Position,
    /// The first commit since which the records' sums have been wrong, if the last one is. Such
    /// records are whole all the same; it is their writer's working copy that was not.
    pub wrong_since: Option<u64>,
}

impl Source<'_> {
    /// Fills empty tables.
    pub fn replay(&self, tables: &mut Tables) -> io::Result<Replayed> {
        let segment = self.store.catalog.load(self.checkpoint.segment.clone())?;
        checkpoint_segment::load(
            tables,
            read_segment(&self.store.stripes, &segment),
            self.checkpoint.sum,
        )?;
        let mut replayed = Replayed { head: self.checkpoint.position, wrong_since: None };
        let mut reader = RecordReader::new(self.seed);
        for link in self.chain {
            match reader.read(link) {
                Err(error) if self.is_salvage => {
                    log::warn!("{error}, so the state before it is shown");
                    break;
                }
                record => tables.replay(record?.changes())?,
            };
            replayed.head = link.head.position;
            let since = replayed.wrong_since.unwrap_or(replayed.head.number);
            replayed.wrong_since = (tables.totals.sum != link.head.sum).then_some(since);
        }
        Ok(replayed)
    }
}

/// Replaces a damaged working copy by a new one from the disks. No change is lost.
pub fn rebuild_if_damaged(log: &Log) -> io::Result<()> {
    if !log.copy.is_damaged() {
        return Ok(());
    }
    let _no_checkpoint = log.checkpointing.lock();
    let (writer, mut tables) = (log.writer.lock(), log.copy.tables.lock());
    if !tables.is_damaged() {
        return Ok(());
    }
    log.copy.require_open()?;
    let LogWriter { store, seed, head, root: Root { checkpoint, .. }, .. } = &*writer;
    let mut history = History::find(&store.disks.attached(), *seed, checkpoint);
    if history.head < *head {
        return Err(io::Error::other("the journal on the disks at hand is incomplete"));
    }
    history.chain.retain(|link| link.head.position <= *head);
    let source =
        Source { store, seed: *seed, checkpoint, chain: &history.chain, is_salvage: false };
    let mut fresh = log.copy.rebuild(|fresh| {
        source.replay(fresh)?;
        if let Some((Unwritten::Record(record, _), _)) = &writer.unwritten {
            fresh.replay(record.changes())?;
        }
        fresh.replay(&tables.pending)?;
        fresh.load_counters()?;
        fresh.save(log.pool, *head)
    })?;
    fresh.counters = tables.counters.clone();
    fresh.pending = std::mem::take(&mut tables.pending);
    *tables = fresh;
    log::warn!("rebuilt the working copy from the disks");
    Ok(())
}
