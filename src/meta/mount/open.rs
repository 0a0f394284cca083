//! Opens a pool whose state is loaded, and begins a new epoch if the mount may write.

use std::io;
use std::sync::Arc;

use itertools::Itertools;

use super::buckets::attach_buckets;
use super::load::{Loaded, State};
use super::{Discovery, OpenOptions, Refusal};
use crate::disk::{Answer, Disk, Lane, Quorum, Replies, label};
use crate::format::{DiskId, DiskRow, LabelState, RecordCodec, Roster, Tail};
use crate::lock::{Rank, Ranked};
use crate::meta::db::WorkingCopy;
use crate::meta::log::roots::Spread;
use crate::meta::log::{
    History, Journal, Link, Log, LogWriter, RootWriter, adopt_features, commit_by_checkpoint,
    found_room,
};
use crate::meta::{Durable, Meta, Tables};

/// What each journal file counts for, so that many short mounts bring on a checkpoint too.
const FILE_WEIGHT_BYTES: u64 = 32 << 10;

pub fn open(discovery: Discovery, options: &OpenOptions) -> Result<Arc<Meta>, Refusal> {
    let Loaded { discovery, db_file, state } = Loaded::new(discovery, options)?;
    let State {
        store, history, head, tables, mended, checkpoints, rebuilt_because, may_write, ..
    } = state;
    let roster = tables.roster().map_err(Refusal::MetadataLost)?;
    let relocated = discovery.relocated(roster.clone());
    let tails = tables.all::<Tail>().map_err(Refusal::MetadataLost)?;

    let mut root = discovery.root.clone();
    root.epoch = root.epoch.max(history.newest.epoch).saturating_add(1);
    root.serial = 0;
    let journal_bytes = history.files as u64 * FILE_WEIGHT_BYTES;
    let roster = if may_write { roster } else { relocated.clone() };
    let features = root.features.clone();
    let durable =
        Arc::new(Durable::new(store.clone(), roster, checkpoints, features, journal_bytes));
    for link in history.chain.iter().filter(|it| !may_write || it.head.position <= root.mark) {
        durable.note_record(link.head.position.number, link.holders(), link.bytes());
    }
    let (pool, newest_epoch) = (root.pool, root.epoch - u32::from(!may_write));
    let epoch = if may_write { root.epoch } else { 0 };
    let copy = Arc::new(WorkingCopy::new(tables, db_file, may_write, store.disks.clock.clone()));
    let writer = LogWriter {
        store: store.clone(),
        durable: durable.clone(),
        codec: RecordCodec::new(pool, store.key()),
        journal: Journal::default(),
        head,
        unwritten: None,
        roots: RootWriter::new(store.clone(), root),
    };
    let log = Log {
        pool,
        epoch,
        durable,
        is_stopping: false.into(),
        store: store.clone(),
        copy: copy.clone(),
        writer: Ranked::new(Rank::Log, writer),
        checkpointing: Ranked::new(Rank::Checkpoint, ()),
        changing_keys: Ranked::new(Rank::Keyring, ()),
        saving: Ranked::new(Rank::Savepoint, None),
    };
    let meta = Arc::new(Meta { pool, store, copy, log, mended, rebuilt_because, newest_epoch });
    if may_write {
        let left = leave_offline_disks(&meta, &history).map_err(Refusal::MetadataLost)?;
        let first_commit = || first_commit(&meta.log, &history, &relocated);
        let with_them = |error| {
            if left.is_empty() {
                Err(error)
            } else {
                take_back(&left).and_then(|()| claim_epoch(&meta.log))
            }
        };
        let begun = claim_epoch(&meta.log)
            .or_else(with_them)
            .and_then(|()| meta.retry_after_rebuild(first_commit));
        begun.map_err(Refusal::Unwritable)?;
    }
    attach_buckets(&meta).map_err(Refusal::MetadataLost)?;
    for (span, tails) in &tails.into_iter().chunk_by(|tail| tail.span) {
        let pieces: Vec<_> = tails.map(|tail| (tail.address(), tail.bytes.into_vec())).collect();
        let policy = meta.with(|rows| rows.policy_of(span)).map_err(Refusal::MetadataLost)?;
        meta.store.appender.adopt(&pieces, policy, may_write).map_err(Refusal::Unwritable)?;
    }
    Ok(meta)
}

/// Lets go of them before anything is written, as far as the mount can do without them.
fn leave_offline_disks(meta: &Meta, history: &History) -> io::Result<Vec<(DiskId, Arc<Disk>)>> {
    let mut left = Vec::new();
    let (disks, root) = (&meta.store.disks, meta.log.writer.lock().roots.root.clone());
    let quorums = [Quorum::of(&root.roster), Quorum::of(&meta.roster())];
    let rows = meta.with(|rows| rows.all::<DiskRow>())?;
    for id in rows.iter().filter(|row| row.record.0.is_offline).map(|row| DiskId(row.id)) {
        let others = Vec::from_iter(disks.attached_ids().into_iter().filter(|other| *other != id));
        let is_held = |link: &Link| link.holders().iter().any(|disk| others.contains(disk));
        if let Some(disk) = disks.get(id)
            && meta.log.durable.can_lose() > 0
            && quorums.iter().all(|it| it.count(others.iter().copied()) >= it.to_start_writing())
            && history.chain.iter().all(is_held)
        {
            disk.let_go();
            left.push((id, disk));
        }
    }
    Ok(left)
}

/// For when others turn out to take no writes.
fn take_back(disks: &[(DiskId, Arc<Disk>)]) -> io::Result<()> {
    for (id, disk) in disks {
        if matches!(Replies::call(disk, Lane::Admin, label::claim)?, LabelState::Labelled(it) if it.disk == *id)
        {
            disk.attach(*id);
        }
    }
    Ok(())
}

/// Nothing else may be written until no other mount can choose this epoch.
fn claim_epoch(log: &Log) -> io::Result<()> {
    let (disks, roots) = (&log.store.disks, &mut log.writer.lock().roots);
    let (marked, newest) = (Quorum::of(&roots.root.roster), Quorum::of(&log.durable.roster()));
    let enough = newest.to_start_writing().max(marked.to_start_writing());
    let spread =
        Spread::start(&roots.root, log.store.key(), &disks.writable_in(&[&newest, &marked]));
    let holders = Answer::holders(&spread.wait(enough));
    let has_majority = |it: &Quorum| it.count(holders.iter().copied()) > it.voters.len() / 2;
    if !has_majority(&marked) || !has_majority(&newest) {
        let fault =
            disks.attached().iter().find_map(|disk| Some(format!("{disk} {}", disk.fault()?)));
        let fault = fault.unwrap_or_default();
        return Err(io::Error::other(format!("only {} disks take writes; {fault}", holders.len())));
    }
    log.store.allocator.begin_epoch(log.epoch);
    roots.holders = holders;
    Ok(())
}

fn first_commit(log: &Log, history: &History, relocated: &Roster) -> io::Result<()> {
    let mut writer = log.writer.lock();
    let (mark, marked) = (writer.roots.root.mark, Quorum::of(&writer.roots.root.roster));
    let newest = Quorum::of(&log.durable.roster());
    let relocate = |tables: &mut Tables| {
        if tables.roster()? != *relocated {
            tables.set_roster(relocated.clone())?;
        }
        Ok(true)
    };
    // Records above the mark may be on one disk alone, or only in its page cache.
    let unmarked = history.chain.iter().filter(|link| link.head.position > mark);
    let unmarked: Vec<&Link> = unmarked.collect();
    // On full disks, more copies of them could take the last room for a checkpoint.
    let is_committed = !unmarked.is_empty()
        && marked == newest
        && log.reserve().is_short_of_room()
        && found_room(commit_by_checkpoint(log, &mut writer, &relocate))?;
    if !is_committed {
        let other = (marked != newest).then_some(&marked);
        if found_room(writer.write_again(&unmarked, other))? {
            log.commit_in(&mut writer, &relocate, |_, _| Ok(()))?;
        } else {
            commit_by_checkpoint(log, &mut writer, &relocate)?;
        }
    }
    // The commit timer tries again.
    let _ = adopt_features(log);
    writer.spread_root(None)?;
    writer.roots.drop_old_journals();
    log.reserve().restore();
    Ok(())
}
