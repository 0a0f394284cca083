//! Establishes a discovered pool's newest state, or refuses. It writes nothing to the disks.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::{Discovery, Refusal};
use crate::disk::{Disks, Membership, Quorum};
use crate::format::{DiskId, Position, Role, Roster, SegmentRow, pool_seed};
use crate::meta::db::{DbFile, Inspection, build_tables};
use crate::meta::log::{History, Source};
use crate::meta::{Tables, fsck};
use crate::store::{Segment, Store, Tuning};

/// A mount says so much of what it has mended.
const MAX_LOGGED_FINDINGS: usize = 1000;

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
pub struct Loaded {
    pub discovery: Discovery,
    pub db_file: Option<DbFile>,
    pub state: State,
}

/// What one checkpoint leads to.
pub struct State {
    pub store: Arc<Store>,
    pub history: History,
    /// The commit that `tables` show, but for what was mended.
    pub head: Position,
    pub tables: Tables,
    pub mended: fsck::Findings,
    pub left_out_segments: usize,
    pub checkpoint: Arc<Segment>,
    pub may_write: bool,
}

impl Loaded {
    pub fn new(mut discovery: Discovery, options: &OpenOptions) -> Result<Self, Refusal> {
        discovery.attach();
        let lock = |path| DbFile::lock(path, discovery.disks.host.clone());
        let db_file = options.working_copy.as_deref().map(lock);
        let db_file = if options.access == Access::Salvage {
            db_file.and_then(Result::ok)
        } else {
            require_quorum(&discovery, &discovery.root.roster, None)?;
            db_file.transpose()?
        };
        // Any checkpoint will do from which the journal leads to the newest mark.
        let mut first_refusal = None;
        for checkpoint in discovery.checkpoints() {
            discovery.root.checkpoint = checkpoint;
            match State::load(&discovery, db_file.as_ref(), options) {
                Err(refusal @ (Refusal::MetadataLost(_) | Refusal::JournalBroken { .. })) => {
                    first_refusal.get_or_insert(refusal);
                }
                Err(refusal) => return Err(first_refusal.unwrap_or(refusal)),
                Ok(state) => {
                    if first_refusal.is_some() {
                        log::warn!(
                            "the newest root's checkpoint is of no use; took another root's"
                        );
                    }
                    state.report_findings();
                    return Ok(Self { discovery, db_file, state });
                }
            }
        }
        Err(first_refusal.expect("a discovered pool has a root"))
    }
}

impl State {
    fn load(
        discovery: &Discovery,
        db_file: Option<&DbFile>,
        options: &OpenOptions,
    ) -> Result<Self, Refusal> {
        let (disks, root) = (&discovery.disks, &discovery.root);
        let is_strict = options.access != Access::Salvage;
        let mut history = History::find(&disks.attached(), pool_seed(root.pool), &root.checkpoint);
        let unsure = discovery.seen.iter().filter(|seen| seen.root.is_err());
        unsure.for_each(|seen| history.doubt(seen.label.disk));
        if is_strict {
            require_quorum(discovery, &root.roster, Some(&history))?;
            require_whole(discovery, &history)?;
        }

        let spec = root.roster.spec().map_err(Refusal::MetadataLost)?;
        let store = Store::new(disks.clone(), spec, options.tuning.clone());
        let checkpoint =
            store.catalog.load(root.checkpoint.segment.clone()).map_err(Refusal::MetadataLost)?;
        let mut may_write = options.access == Access::Write && is_majority(disks, &root.roster);
        let found = db_file.and_then(|file| file.inspect(may_write));
        let found = found.filter(|it| it.stamp.pool == root.pool);
        if let Some((confirmed, file)) = found.as_ref().map(|it| it.stamp.confirmed).zip(db_file)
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
        let (why_unfit, own_file) = (why_unfit(found.as_ref()), db_file.filter(|_| may_write));
        let resumed = found.filter(|it| fits(it.stamp.confirmed)).and_then(|it| {
            own_file.map_or(Ok(()), DbFile::break_seal).ok()?;
            Some((Tables::resume(it.sealed?, it.stamp.totals).ok()?, it.stamp.confirmed))
        });
        let (mut tables, (head, mended)) = match resumed {
            Some((tables, head)) => (tables, (head, Vec::new())),
            None => {
                let source = Source {
                    store: &store,
                    seed: pool_seed(root.pool),
                    checkpoint: &root.checkpoint,
                    chain: &history.chain,
                    is_salvage: !is_strict,
                };
                let built = build_tables(own_file, |tables| fill(tables, &source, discovery));
                if built.is_ok() && own_file.is_some() && history.head.number > 0 {
                    log::info!("rebuilt the working copy from the disks: {why_unfit}");
                }
                built.map_err(Refusal::MetadataLost)?
            }
        };

        let roster = tables.roster().map_err(Refusal::MetadataLost)?;
        for seen in discovery.seen.iter().filter(|seen| roster.member(seen.label.disk).is_none()) {
            log::warn!("{} is no longer part of the pool, and is left alone", seen.disk);
        }
        let left_out_segments =
            load_segments(&mut tables, &store, is_strict).map_err(Refusal::MetadataLost)?;
        if is_strict {
            require_quorum(discovery, &roster, Some(&history))?;
            require_data(discovery, &store, &roster)?;
        }
        may_write &= is_majority(disks, &roster);
        disks.set_quorum(Quorum::of(&roster));
        store.configure(roster.spec().map_err(Refusal::MetadataLost)?, Membership::of(&roster));
        Ok(Self { store, history, head, tables, mended, left_out_segments, checkpoint, may_write })
    }

    fn report_findings(&self) {
        let scope = if self.may_write { "" } else { ", for reading only" };
        for finding in self.mended.iter().take(MAX_LOGGED_FINDINGS) {
            log::warn!("mended the metadata{scope}: {finding}");
        }
        if let more @ 1.. = self.mended.len().saturating_sub(MAX_LOGGED_FINDINGS) {
            log::warn!("mended the metadata{scope} in {more} more places");
        }
    }
}

fn why_unfit(found: Option<&Inspection>) -> &'static str {
    match found {
        None => "it was missing, unreadable or another pool's",
        Some(Inspection { sealed: None, .. }) => {
            "it was damaged, or the last mount did not end cleanly"
        }
        Some(_) => "it did not show the disks' last commit",
    }
}

/// Returns the commit that it has reached, and what it had to mend.
fn fill(
    tables: &mut Tables,
    source: &Source,
    discovery: &Discovery,
) -> io::Result<(Position, fsck::Findings)> {
    let replayed = source.replay(tables)?;
    let wrong_sum = replayed.wrong_since.map(|number| {
        format!("the journal's sums were wrong from commit {number} on; its changes were kept")
    });
    let findings = fsck::mend(tables, &discovery.root.roster)?;
    // Records above the mark may not be durable yet, and losing them would be no rollback.
    tables.save(discovery.root.pool, discovery.root.mark)?;
    Ok((replayed.head, wrong_sum.into_iter().chain(findings).collect()))
}

/// Returns how many a salvage had to leave out.
fn load_segments(tables: &mut Tables, store: &Store, is_strict: bool) -> io::Result<usize> {
    let mut left_out = 0;
    for row in tables.all::<SegmentRow>()? {
        match store.catalog.load(row.segment.0.clone()) {
            Err(error) if !is_strict => {
                log::warn!("segment {:016x} is left out: {error}", row.id);
                tables.delete(&row)?;
                left_out += 1;
            }
            segment => store.catalog.restore(segment?),
        }
    }
    Ok(left_out)
}

fn is_majority(disks: &Disks, roster: &Roster) -> bool {
    let quorum = Quorum::of(roster);
    quorum.count(disks.attached_ids()) >= quorum.to_start_writing()
}

fn paths_of(
    discovery: &Discovery,
    roster: &Roster,
    lacks: impl Fn(DiskId) -> bool,
) -> Vec<PathBuf> {
    let roster = discovery.relocated(roster.clone());
    roster
        .members
        .iter()
        .filter(|member| member.role != Role::Spare && lacks(member.id))
        .map(|member| member.path().into())
        .collect()
}

fn too_many_missing(discovery: &Discovery, roster: &Roster, can_lose: usize) -> Refusal {
    let missing = paths_of(discovery, roster, |id| discovery.disks.get(id).is_none());
    Refusal::TooManyMissing {
        can_lose: can_lose.min(missing.len().saturating_sub(1)),
        missing,
        of: roster.voters().count(),
    }
}

/// With fewer voters than this, the last commit might be on none of them.
fn require_quorum(
    discovery: &Discovery,
    roster: &Roster,
    history: Option<&History>,
) -> Result<(), Refusal> {
    let quorum = Quorum::of(roster);
    if quorum.count(discovery.seen.iter().map(|seen| seen.label.disk)) < quorum.to_read() {
        let can_lose =
            roster.spec().map_or(quorum.tolerance, |spec| spec.tolerance().min(quorum.tolerance));
        return Err(too_many_missing(discovery, roster, can_lose));
    }
    let Some(History { witnesses, unclear, .. }) = history else { return Ok(()) };
    let unclear = quorum.count(unclear.iter().copied()).min(quorum.spare_sectors);
    if quorum.count(witnesses.iter().copied()) + unclear < quorum.to_read() {
        let lacks = |id| discovery.disks.get(id).is_some() && !witnesses.contains(&id);
        return Err(Refusal::JournalUnreadable(paths_of(discovery, roster, lacks)));
    }
    Ok(())
}

/// The chain must reach the newest record, and pass through every mark.
fn require_whole(discovery: &Discovery, history: &History) -> Result<(), Refusal> {
    let known = history.newest.max(discovery.root.mark);
    if (history.head.epoch, history.head.number) < (known.epoch, known.number) {
        return Err(Refusal::JournalBroken { reached: history.head.number, known: known.number });
    }
    let marks = discovery.seen.iter().filter_map(|seen| {
        let root = seen.root().filter(|root| root.lineage == discovery.root.lineage)?;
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
fn require_data(discovery: &Discovery, store: &Store, roster: &Roster) -> Result<(), Refusal> {
    match store.catalog.awaiting_disks(&store.disks.attached_ids(), &roster.ids()) {
        Some(segment) => Err(too_many_missing(discovery, roster, segment.spec().tolerance())),
        None => Ok(()),
    }
}
