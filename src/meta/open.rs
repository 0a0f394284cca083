//! Opens a surveyed pool: establishes its newest state or refuses, and begins a new epoch.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use itertools::Itertools;
use parking_lot::Mutex;

use super::commit::{Durable, Log, Turns};
use super::copy_file::{CopyFile, scratch_tables};
use super::history::{History, RecordReader};
use super::journal::Journal;
use super::record::{Position, pool_seed};
use super::root::Checkpoint;
use super::schema::{SegmentRow, Tail};
use super::tables::Stamp;
use super::{Meta, Refusal, Role, Roster, Survey, Tables, checkpoint};
use crate::disk::{DiskId, Disks};
use crate::store::{SegmentReader, Store, Stored, Tuning};

/// What each journal file counts for, so that many short mounts bring on a checkpoint too.
const FILE_WEIGHT_BYTES: u64 = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Falls back to reading when the disks are no majority.
    Write,
    Read,
    /// Reads whatever is left.
    Salvage,
}

#[derive(Clone, Debug)]
pub struct OpenOptions {
    pub access: Access,
    /// Where the working copy lives. Only a mount that writes needs one.
    pub working_copy: Option<PathBuf>,
    pub accept_rollback: bool,
    pub tuning: Tuning,
}

/// A pool whose newest state has been loaded, before anything is written.
pub(super) struct Loaded {
    pub survey: Survey,
    pub store: Arc<Store>,
    pub history: History,
    /// The commit that `tables` show.
    pub head: Position,
    pub tables: Tables,
    pub copy_file: Option<CopyFile>,
    checkpoint: Arc<Stored>,
    may_write: bool,
}

impl Meta {
    pub fn open(survey: Survey, options: &OpenOptions) -> Result<Arc<Self>, Refusal> {
        let Loaded { survey, store, history, head, tables, copy_file, checkpoint, may_write } =
            Loaded::new(survey, options)?;
        let roster = tables.roster().map_err(Refusal::MetadataLost)?;
        let relocated = survey.relocated(roster.clone());
        let tails = tables.all::<Tail>().map_err(Refusal::MetadataLost)?;

        let mut root = survey.root.clone();
        root.epoch = root.epoch.max(history.newest.epoch).saturating_add(1);
        root.serial = 0;
        let journal_bytes = history.files as u64 * FILE_WEIGHT_BYTES;
        let roster = if may_write { roster } else { relocated.clone() };
        let mut durable = Durable { roster, checkpoint, holders: HashMap::new(), journal_bytes };
        for link in history.chain.iter().filter(|it| !may_write || it.head.position <= root.mark) {
            durable.note_record(link.head.position.number, link.holders(), link.bytes());
        }
        let meta = Arc::new(Self {
            pool: root.pool,
            store,
            tables: Mutex::new(tables),
            copy_file,
            epoch: if may_write { root.epoch } else { 0 },
            durable: Mutex::new(durable),
            checkpointing: Mutex::new(()),
            turns: Turns::new(Log {
                journal: Journal::default(),
                head,
                unwritten: None,
                root,
                root_holders: Vec::new(),
                superseded: Vec::new(),
            }),
        });
        if may_write {
            meta.begin_epoch(&history, relocated).map_err(Refusal::Unwritable)?;
        }
        for (_, tails) in &tails.into_iter().chunk_by(|tail| tail.span) {
            let pieces: Vec<_> =
                tails.map(|tail| (tail.address(), tail.bytes.into_vec())).collect();
            meta.store.adopt(&pieces, may_write).map_err(Refusal::Unwritable)?;
        }
        Ok(meta)
    }

    fn begin_epoch(&self, history: &History, relocated: Roster) -> io::Result<()> {
        let (disks, mut turn) = (&self.store.disks, self.turns.take());
        let log = turn.log();
        let (marked, newest) = (log.root.roster.quorum(), self.roster().quorum());

        // Nothing else may be written until no other mount can choose this epoch.
        let mut both = newest.clone();
        both.voters = newest.voters.iter().chain(&marked.voters).copied().unique().collect();
        disks.set_quorum(both);
        let holders =
            log.root.spread(disks, newest.to_start_writing().max(marked.to_start_writing()));
        disks.set_quorum(newest.clone());
        if [&marked, &newest]
            .iter()
            .any(|it| it.count(holders.iter().copied()) <= it.voters.len() / 2)
        {
            let trouble = disks
                .attached()
                .iter()
                .find_map(|disk| Some(format!("{disk} {}", disk.trouble()?)));
            let trouble = trouble.unwrap_or_default();
            return Err(io::Error::other(format!(
                "only {} disks take writes; {trouble}",
                holders.len()
            )));
        }
        self.store.begin_epoch(self.epoch);

        // Records above the mark may be on one disk alone, or only in its page cache.
        let mut reader = RecordReader::new(self.seed());
        for link in history.chain.iter().filter(|link| link.head.position > log.root.mark) {
            let sectors = reader.read(link)?.to_sectors(self.seed());
            let holders =
                log.journal.write(&self.store, sectors, (marked != newest).then_some(&marked))?;
            self.durable.lock().note_record(link.head.position.number, holders, link.bytes());
        }

        let relocate = |tables: &mut Tables| {
            if tables.roster()? == relocated {
                Ok(())
            } else {
                tables.set_roster(relocated.clone())
            }
        };
        self.commit_in(&mut turn, &relocate, |_| Ok(()))?;
        self.spread_root(turn.log())?;
        self.drop_old_journals(turn.log());
        Ok(())
    }

    /// Replaces a damaged working copy by a new one from the disks. No change is lost.
    pub fn rebuild_if_damaged(&self) -> io::Result<()> {
        if !self.tables.lock().is_damaged() {
            return Ok(());
        }
        let _no_checkpoint = self.checkpointing.lock();
        let mut turn = self.turns.take();
        let (log, mut tables) = (turn.log(), self.tables.lock());
        if !tables.is_damaged() {
            return Ok(());
        }
        let mut history =
            History::find(&self.store.disks.attached(), self.seed(), &log.root.checkpoint);
        if history.head < log.head {
            return Err(io::Error::other("the journal on the disks at hand is incomplete"));
        }
        history.chain.retain(|link| link.head.position <= log.head);
        let copy_file = self.copy_file.as_ref().filter(|_| self.is_writer());
        // If the state folder is what fails, the system's temporary folder has to do.
        let draft = copy_file.and_then(|file| Some((file, file.draft().ok()?)));
        let (copy_file, mut fresh) = match draft {
            Some((file, draft)) => (Some(file), draft),
            None => (None, scratch_tables()?),
        };
        let stored = self.checkpoint_segment();
        fill(&mut fresh, &self.store, self.seed(), (&log.root.checkpoint, &stored), &history)?;
        log.unwritten.iter().try_for_each(|(record, _)| fresh.replay(record.changes()))?;
        fresh.replay(&tables.pending)?;
        if let Some(copy_file) = copy_file {
            fresh.save(self.pool, log.head)?;
            fresh = copy_file.replace_by(fresh)?;
        }
        fresh.load_counters()?;
        fresh.counters = tables.counters.clone();
        fresh.pending = std::mem::take(&mut tables.pending);
        *tables = fresh;
        log::warn!("rebuilt the working copy from the disks");
        Ok(())
    }

    /// Marks the last commit on every disk, and seals the working copy if it shows that commit.
    pub fn close(&self) -> io::Result<()> {
        let Some(copy_file) = self.copy_file.as_ref().filter(|_| self.is_writer()) else {
            return Ok(());
        };
        let marked = self.mark();
        let mut turn = self.turns.take();
        let (log, closed) = (turn.log(), scratch_tables()?);
        closed.give_up();
        let tables = std::mem::replace(&mut *self.tables.lock(), closed);
        if !tables.is_damaged() && tables.pending.is_empty() && log.unwritten.is_none() {
            let sealed = tables.save(self.pool, log.head).and_then(|()| copy_file.seal(tables));
            if let Err(error) = sealed {
                log::warn!("the next mount will rebuild the working copy: {error}");
            }
        }
        marked
    }

    /// Lets go of the disks and the working copy, for another mount to take.
    pub fn release(&self) {
        self.store.stop();
        self.copy_file.iter().for_each(CopyFile::unlock);
        self.store.disks.release();
    }
}

impl Loaded {
    pub fn new(survey: Survey, options: &OpenOptions) -> Result<Self, Refusal> {
        let (disks, root) = (survey.disks.clone(), &survey.root);
        let is_strict = options.access != Access::Salvage;
        survey.seen.iter().for_each(|seen| seen.disk.attach(seen.label.disk));
        if is_strict {
            require_quorum(&survey, &root.roster, None)?;
        }
        let mut history = History::find(&disks.attached(), pool_seed(root.pool), &root.checkpoint);
        let unsure = survey.seen.iter().filter(|seen| seen.root.is_err());
        unsure.for_each(|seen| history.doubt(seen.label.disk));
        if is_strict {
            require_quorum(&survey, &root.roster, Some(&history))?;
            require_whole(&survey, &history)?;
        }

        let spec = root.roster.spec().map_err(Refusal::MetadataLost)?;
        let store = Store::new(disks.clone(), spec, options.tuning.clone());
        let checkpoint =
            store.load(root.checkpoint.segment.clone()).map_err(Refusal::MetadataLost)?;
        let mut may_write = options.access == Access::Write && is_majority(&disks, &root.roster);
        let copy_file = options.working_copy.as_deref().map(CopyFile::lock).transpose()?;
        let found =
            copy_file.as_ref().and_then(CopyFile::inspect).filter(|it| it.0.pool == root.pool);
        if let (Some((Stamp { confirmed, .. }, _)), Some(file)) = (found, &copy_file)
            && is_strict
            && !options.accept_rollback
            && confirmed.epoch >= root.checkpoint.position.epoch
            && !history.includes(confirmed)
        {
            let (disks, seen) = (history.head.number, confirmed.number);
            return Err(Refusal::RolledBack { copy: file.path().into(), disks, seen });
        }

        // In a salvage, a sealed copy that is ahead knows more than the disks that are left.
        let fits = |at: Position| at == history.head || (!is_strict && at > history.head);
        let sealed = found.filter(|(stamp, is_sealed)| *is_sealed && fits(stamp.confirmed));
        let resumed = sealed.zip(copy_file.as_ref()).and_then(|((stamp, _), file)| {
            Some((file.resume(&stamp, may_write).ok()?, stamp.confirmed))
        });
        let (tables, head) = match resumed {
            Some(resumed) => resumed,
            None => {
                let file = copy_file.as_ref().filter(|_| may_write);
                let tables = rebuild(file, &survey, &store, &checkpoint, &history)?;
                if file.is_some() && history.head.number > 0 {
                    log::info!("rebuilt the working copy from the disks: {}", why_unfit(found));
                }
                (tables, history.head)
            }
        };

        let roster = tables.roster().map_err(Refusal::MetadataLost)?;
        for seen in survey.seen.iter().filter(|seen| roster.member(seen.label.disk).is_none()) {
            log::warn!("{} is no longer part of the pool, and is left alone", seen.disk);
        }
        for row in tables.all::<SegmentRow>().map_err(Refusal::MetadataLost)? {
            store.catalog.restore(store.load(row.segment.0).map_err(Refusal::MetadataLost)?);
        }
        if is_strict {
            require_quorum(&survey, &roster, Some(&history))?;
            require_data(&survey, &store, &roster)?;
        }
        may_write &= is_majority(&disks, &roster);
        disks.set_quorum(roster.quorum());
        store.configure(
            roster.spec().map_err(Refusal::MetadataLost)?,
            roster.ids_with(Role::Draining),
        );
        Ok(Self { survey, store, history, head, tables, copy_file, checkpoint, may_write })
    }
}

fn why_unfit(found: Option<(Stamp, bool)>) -> &'static str {
    match found {
        None => "it was missing, unreadable or another pool's",
        Some((_, false)) => "it was damaged, or the last mount did not end cleanly",
        Some((_, true)) => "it did not show the disks' last commit",
    }
}

fn rebuild(
    file: Option<&CopyFile>,
    survey: &Survey,
    store: &Arc<Store>,
    stored: &Arc<Stored>,
    history: &History,
) -> Result<Tables, Refusal> {
    let unusable = |error: io::Error| {
        let path = file.map_or_else(std::env::temp_dir, |file| file.path().into());
        Refusal::WorkingCopy { path, why: error.to_string() }
    };
    let mut tables = file.map_or_else(scratch_tables, CopyFile::draft).map_err(unusable)?;
    let (pool, checkpoint) = (survey.root.pool, &survey.root.checkpoint);
    match fill(&mut tables, store, pool_seed(pool), (checkpoint, stored), history) {
        Err(error) if tables.is_damaged() => return Err(unusable(error)),
        filled => filled.map_err(Refusal::MetadataLost)?,
    }
    // Records above the mark may not be durable yet, and losing them would be no rollback.
    tables.save(pool, survey.root.mark).map_err(unusable)?;
    match file {
        Some(file) => file.replace_by(tables).map_err(unusable),
        None => tables.load_counters().map(|()| tables).map_err(Refusal::MetadataLost),
    }
}

/// Loads the checkpoint into empty tables, and replays the journal on it.
fn fill(
    tables: &mut Tables,
    store: &Arc<Store>,
    seed: u64,
    (checkpoint, stored): (&Checkpoint, &Arc<Stored>),
    history: &History,
) -> io::Result<()> {
    checkpoint::load(tables, SegmentReader::new(store, stored), checkpoint.sum)?;
    let mut reader = RecordReader::new(seed);
    for link in &history.chain {
        tables.replay(reader.read(link)?.changes())?;
        if tables.totals.sum != link.head.sum {
            let number = link.head.position.number;
            return Err(io::Error::other(format!("the rows do not add up after commit {number}")));
        }
    }
    Ok(())
}

fn is_majority(disks: &Disks, roster: &Roster) -> bool {
    let quorum = roster.quorum();
    quorum.count(disks.attached().iter().filter_map(|disk| disk.id())) >= quorum.to_start_writing()
}

fn paths_of(survey: &Survey, roster: &Roster, lacks: impl Fn(DiskId) -> bool) -> Vec<PathBuf> {
    let roster = survey.relocated(roster.clone());
    roster
        .members
        .iter()
        .filter(|member| member.role != Role::Spare && lacks(member.id))
        .map(|member| member.path().into())
        .collect()
}

fn too_many_missing(survey: &Survey, roster: &Roster, can_lose: usize) -> Refusal {
    let missing = paths_of(survey, roster, |id| survey.disks.get(id).is_none());
    Refusal::TooManyMissing {
        can_lose: can_lose.min(missing.len().saturating_sub(1)),
        missing,
        of: roster.voters().count(),
    }
}

/// With fewer voters than this, the last commit might be on none of them.
fn require_quorum(
    survey: &Survey,
    roster: &Roster,
    history: Option<&History>,
) -> Result<(), Refusal> {
    let quorum = roster.quorum();
    if quorum.count(survey.seen.iter().map(|seen| seen.label.disk)) < quorum.to_read() {
        let can_lose =
            roster.spec().map_or(quorum.tolerance, |spec| spec.tolerance().min(quorum.tolerance));
        return Err(too_many_missing(survey, roster, can_lose));
    }
    let Some(History { witnesses, unclear, .. }) = history else { return Ok(()) };
    let unclear = quorum.count(unclear.iter().copied()).min(quorum.spare_sectors);
    if quorum.count(witnesses.iter().copied()) + unclear < quorum.to_read() {
        let lacks = |id| survey.disks.get(id).is_some() && !witnesses.contains(&id);
        return Err(Refusal::JournalUnreadable(paths_of(survey, roster, lacks)));
    }
    Ok(())
}

/// The chain must reach the newest record, and pass through every mark.
fn require_whole(survey: &Survey, history: &History) -> Result<(), Refusal> {
    let known = history.newest.max(survey.root.mark);
    if (history.head.epoch, history.head.number) < (known.epoch, known.number) {
        return Err(Refusal::JournalBroken { reached: history.head.number, known: known.number });
    }
    let marks = survey.seen.iter().filter_map(|seen| {
        let root = seen.root().filter(|root| root.lineage == survey.root.lineage)?;
        Some((history.includes(root.mark), seen.disk.path().to_owned()))
    });
    let (on, off): (Vec<_>, Vec<_>) = marks.partition(|(is_on_the_chain, _)| *is_on_the_chain);
    match (on.first().or(off.last()), off.first()) {
        (Some((_, one)), Some((_, other))) => {
            Err(Refusal::TwoHistories(one.clone(), other.clone()))
        }
        _ => Ok(()),
    }
}

/// Data that only waits for missing disks is not to be taken for lost.
fn require_data(survey: &Survey, store: &Store, roster: &Roster) -> Result<(), Refusal> {
    match store.awaiting_disks(&roster.ids()) {
        Some(stored) => Err(too_many_missing(survey, roster, stored.spec().tolerance())),
        None => Ok(()),
    }
}
