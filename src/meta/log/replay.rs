//! Fills tables from the disks: the checkpoints, and the journal's records on top of it.

use std::io;
use std::sync::Arc;

use super::history::RecordReader;
use super::writer::Unwritten;
use super::{History, Link, Log, LogWriter, checkpoint_segment};
use crate::format::{Checkpoint, Checkpoints, Position, RecordCodec};
use crate::meta::Tables;
use crate::meta::db::Loader;
use crate::store::{Store, read_segment};

pub struct Source<'a> {
    pub store: &'a Arc<Store>,
    pub codec: &'a RecordCodec,
    pub checkpoints: &'a Checkpoints,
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

impl Replayed {
    fn reach(&mut self, head: Position, is_sum_right: bool) {
        let since = self.wrong_since.unwrap_or(head.number);
        *self = Self { head, wrong_since: (!is_sum_right).then_some(since) };
    }
}

impl Source<'_> {
    /// Fills empty tables.
    pub fn replay(&self, tables: &mut Tables) -> io::Result<Replayed> {
        let (Checkpoints { full, increments }, stripes) = (self.checkpoints, &self.store.stripes);
        let load = |loader: &mut Loader, checkpoint: &Checkpoint| {
            let segment = self.store.catalog.load(checkpoint.segment.clone())?;
            checkpoint_segment::load(loader, read_segment(stripes, &segment))?;
            io::Result::Ok(loader.sum() == checkpoint.sum)
        };
        let mut loader = Loader::new(tables);
        if !load(&mut loader, full)? {
            return Err(io::Error::other("the checkpoint's rows do not add up to its sum"));
        }
        loader.expects_changes = true;
        let mut replayed = Replayed { head: full.position, wrong_since: None };
        for increment in increments {
            replayed.reach(increment.position, load(&mut loader, increment)?);
        }
        self.replay_records(tables, replayed)
    }

    /// Brings tables up to date that show one of the chain's commits, or the last checkpoint's.
    pub fn catch_up(&self, tables: &mut Tables, shown: Position) -> io::Result<Replayed> {
        self.replay_records(tables, Replayed { head: shown, wrong_since: None })
    }

    fn replay_records(&self, tables: &mut Tables, mut replayed: Replayed) -> io::Result<Replayed> {
        let (mut reader, from) = (RecordReader::new(self.codec), replayed.head);
        for link in self.chain.iter().filter(|link| link.head.position > from) {
            match reader.read(link) {
                Err(error) if self.is_salvage => {
                    log::warn!("{error}, so the state before it is shown");
                    break;
                }
                record => tables.replay(record?.changes())?,
            };
            replayed.reach(link.head.position, tables.totals.sum == link.head.sum);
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
    let LogWriter { store, codec, head, roots, .. } = &*writer;
    let checkpoints = &roots.root.checkpoints;
    let history = History::until(&store.disks, codec, checkpoints.last(), *head)?;
    let source = Source { store, codec, checkpoints, chain: &history.chain, is_salvage: false };
    let mut fresh = log.copy.rebuild(|fresh| {
        source.replay(fresh)?;
        if let Some((Unwritten::Record(record, _), _)) = &writer.unwritten {
            fresh.replay(record.changes())?;
        }
        fresh.replay(&tables.pending)?;
        fresh.load_counters()?;
        fresh.flush(log.pool, *head)
    })?;
    fresh.counters = tables.counters.clone();
    fresh.pending = std::mem::take(&mut tables.pending);
    fresh.changed_spans().extend(tables.changed_spans().drain());
    *tables = fresh;
    log::warn!("rebuilt the working copy from the disks");
    Ok(())
}
