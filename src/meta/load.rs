//! Establishes a surveyed pool's newest state, or refuses. It writes nothing to the disks.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::copy_file::{CopyFile, scratch_tables};
use super::history::{History, RecordReader};
use super::record::{Position, pool_seed};
use super::root::Checkpoint;
use super::schema::SegmentRow;
use super::stamp::Stamp;
use super::{Access, OpenOptions, Refusal, Role, Roster, Survey, Tables, checkpoint};
use crate::disk::{DiskId, Disks};
use crate::store::{SegmentReader, Store, Stored};

/// A pool whose newest state has been loaded, before anything is written.
pub(super) struct Loaded {
    pub survey: Survey,
    pub store: Arc<Store>,
    pub history: History,
    /// The commit that `tables` show.
    pub head: Position,
    pub tables: Tables,
    pub copy_file: Option<CopyFile>,
    pub checkpoint: Arc<Stored>,
    pub may_write: bool,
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
pub(super) fn fill(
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
