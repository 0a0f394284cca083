//! Checkpoints: commits after which the journal before them can go.
//!
//! An incremental one holds what that journal has changed. A full one holds all rows, and is taken
//! when the increments have grown long beside it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rusqlite::Connection;

use super::features::record_features;
use super::root_writer::Audience;
use super::savepoints::commit_and_save;
use super::writer::Unwritten;
use super::{Log, LogWriter, Publish, checkpoint_segment, increment};
use crate::disk::{Lane, Replies};
use crate::format::{Checkpoint, Checkpoints, Features, Position, Record};
use crate::meta::Tables;
use crate::meta::db::Totals;
use crate::store::Segment;

/// Some file systems show the space of deleted files only after a moment.
const FREEING_TAKES: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CheckpointKind {
    Cheapest,
    /// No byte of the older ones is left.
    Full,
}

/// A commit that is to become a checkpoint.
struct Cut {
    /// All rows, for a full one.
    rows: Option<Connection>,
    totals: Totals,
    position: Position,
    journal_from: u64,
    journal_bytes: u64,
    before: Checkpoints,
}

/// Commits, and replaces the journal up to that commit. Writers go on.
pub fn checkpoint(log: &Log, publish: Publish, kind: CheckpointKind) -> io::Result<()> {
    let _alone = log.checkpointing.lock();
    if kind == CheckpointKind::Cheapest {
        let Some(cut) = cut(log, publish, |totals| is_full_worth_it(log, totals))? else {
            return Ok(());
        };
        let is_full = cut.rows.is_some();
        match complete(log, cut) {
            Err(error) if !is_full && !log.is_stopping.load(Relaxed) => {
                log::debug!("a full checkpoint takes the place of an increment: {error}");
            }
            outcome => return outcome,
        }
    }
    cut(log, publish, |_| true)?.map_or(Ok(()), |cut| complete(log, cut))
}

fn is_full_worth_it(log: &Log, totals: Totals) -> bool {
    let lengths: Vec<u64> = log.durable.checkpoints().iter().map(|it| it.length).collect();
    let (rows, stored) = (totals.checkpoint_bytes(), lengths.iter().sum::<u64>());
    let small = log.store.tuning.small_checkpoint_bytes;
    rows <= small.max(log.durable.journal_bytes().min(32 * small) / 2)
        || stored - lengths[0] > (lengths[0] / 2).max(small)
        || stored > rows + rows / 2
}

/// None if the disks are so full that the commit has taken a checkpoint itself.
fn cut(log: &Log, publish: Publish, is_full: impl Fn(Totals) -> bool) -> io::Result<Option<Cut>> {
    let freeze = |tables: &Tables| {
        Ok((is_full(tables.totals).then(|| tables.freeze()).transpose()?, tables.totals))
    };
    // A savepoint from before the checkpoint would be of no use once the journal has gone.
    commit_and_save(log, publish, freeze, |writer, (rows, totals)| {
        writer.journal.rotate();
        Cut {
            rows,
            totals,
            position: writer.head,
            journal_from: log.store.allocator.new_id(),
            journal_bytes: log.durable.journal_bytes(),
            before: writer.roots.root.checkpoints.clone(),
        }
    })
}

fn complete(log: &Log, cut: Cut) -> io::Result<()> {
    let Cut { rows, totals, position, journal_from, journal_bytes, before } = cut;
    let (written, kept) = match rows {
        Some(rows) => (write_full(log, &rows, totals, || log.is_stopping.load(Relaxed))?, None),
        None => {
            record_features(log, &[Features::INCREMENTS])?;
            let Some((written, kept)) = increment::write(log, &before, position)? else {
                return Ok(());
            };
            (written, Some(kept))
        }
    };
    let mut writer = log.writer.lock();
    // A commit that finds the disks full takes a checkpoint itself, which is then the later one.
    if writer.roots.root.checkpoints != before {
        log.store.discard(&written);
        return Ok(());
    }
    let new = Checkpoint { position, sum: totals.sum, segment: written.info.clone(), journal_from };
    let checkpoints = match kept {
        None => Checkpoints::new(new),
        Some(kept) => {
            Checkpoints { increments: [&before.increments[..kept], &[new]].concat(), ..before }
        }
    };
    writer.adopt(checkpoints, written, journal_bytes);
    let sent = writer.send_root(Audience::All);
    drop(writer);
    let answers = sent.wait();
    log.writer.lock().roots.conclude(answers)
}

/// Commits without a record, on disks that are too full for one. Whatever was deleted is then
/// no burden, and the journal and the checkpoints before make room for the reserves again.
pub fn commit_by_checkpoint(log: &Log, writer: &mut LogWriter, publish: Publish) -> io::Result<()> {
    let disks: Vec<_> = log.store.disks.writable().into_iter().map(|it| it.1).collect();
    let spend = || Replies::from_all(&disks, Lane::Admin, |io| io.spend_reserves()).wait_for_all();
    spend();
    let after = match &writer.unwritten {
        Some((Unwritten::Record(record, _), _)) => record.head.position,
        Some((Unwritten::Checkpoint(position), _)) => *position,
        None => writer.head,
    };
    let (mut tables, roster) = log.complete(publish)?;
    let (totals, changes) = (tables.totals, tables.pending.len());
    let record = Record::new(&writer.codec, log.epoch, after, totals.sum, &tables.pending);
    tables.flush(log.pool, writer.head)?;
    let (position, rows) = (record.head.position, tables.freeze()?);
    drop((tables, record));

    let written = match write_full(log, &rows, totals, || false) {
        Err(error) if error.kind() == io::ErrorKind::StorageFull => {
            // The sweep cannot help, since it has to commit first.
            for (id, disk) in log.store.disks.writable() {
                let _ = checkpoint_segment::drop_leftovers(&log.store, id, &disk);
            }
            writer.roots.drop_old_journals();
            std::thread::sleep(log.store.disks.clock.real_wait(FREEING_TAKES));
            spend();
            write_full(log, &rows, totals, || false)?
        }
        written => written?,
    };
    // From here on a root may name it, so it is this commit that has to be completed first.
    let mut tables = log.copy.tables.lock();
    tables.pending.drain(..changes);
    drop(tables);
    writer.unwritten = Some((Unwritten::Checkpoint(position), roster));
    writer.journal.rotate();
    let (segment, journal_from) = (written.info.clone(), log.store.allocator.new_id());
    let checkpoint = Checkpoint { position, sum: totals.sum, segment, journal_from };
    writer.adopt(Checkpoints::new(checkpoint), written, u64::MAX);
    writer.write_unwritten()?;
    log.reserve().top_up();
    Ok(())
}

fn write_full(
    log: &Log,
    rows: &Connection,
    totals: Totals,
    gives_up: impl Fn() -> bool,
) -> io::Result<Arc<Segment>> {
    checkpoint_segment::write_rows(&log.store, rows, totals, &gives_up).inspect_err(|error| {
        if error.kind() == io::ErrorKind::InvalidData {
            log.copy.tables.lock().failed(error);
        }
    })
}
