//! Establishes a discovered pool's newest state, or refuses. It writes nothing to the disks.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::{Discovery, Refusal};
use crate::disk::{Disks, Membership, Quorum};
use crate::format::{
    Checkpoints, ClassRow, DiskId, Features, ParkedRow, PolicyRow, Position, RecordCodec, Role,
    Roster, SegmentRow, Tail,
};
use crate::meta::db::{DbFile, Inspection, build_tables};
use crate::meta::log::{History, Source};
use crate::meta::{Tables, fsck};
use crate::store::Policy;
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

/// What one root's checkpoints lead to.
pub struct State {
    pub store: Arc<Store>,
    pub history: History,
    /// The commit that `tables` show, but for what was mended.
    pub head: Position,
    pub tables: Tables,
    pub mended: fsck::Findings,
    pub left_out_segments: usize,
    pub checkpoints: Vec<Arc<Segment>>,
    pub rebuilt_because: Option<&'static str>,
    pub may_write: bool,
}

impl Loaded {
    pub fn new(mut discovery: Discovery, options: &OpenOptions) -> Result<Self, Refusal> {
        if discovery.key.is_none() && discovery.root.features.has(Features::ENCRYPTION) {
            return Err(Refusal::MetadataLost(io::Error::other(
                "it is encrypted, and has no keys",
            )));
        }
        if discovery.is_of_buckets() && options.access != Access::Salvage {
            return Err(Refusal::OnlyBuckets);
        }
        discovery.attach();
        let lock = |path| DbFile::lock(path, discovery.disks.host.clone(), discovery.key.clone());
        // What a working copy knows beyond the buckets' checkpoint was on the other disks.
        let db_file =
            options.working_copy.as_deref().filter(|_| !discovery.is_of_buckets()).map(lock);
        let db_file = if options.access == Access::Salvage {
            db_file.and_then(Result::ok)
        } else {
            require_quorum(&discovery, &discovery.root.roster, None)?;
            db_file.transpose()?
        };
        // Any checkpoints will do from which the journal leads to the newest mark.
        let (mut first_refusal, mut candidates) = (None, discovery.checkpoints());
        if options.access == Access::Salvage {
            // Without an increment that cannot be read, an older state is left.
            let newest = candidates[0].without_last();
            candidates.extend(std::iter::successors(newest, Checkpoints::without_last));
        }
        for checkpoints in candidates {
            discovery.root.checkpoints = checkpoints;
            match State::load(&discovery, db_file.as_ref(), options) {
                Err(refusal @ (Refusal::MetadataLost(_) | Refusal::JournalBroken { .. })) => {
                    first_refusal.get_or_insert(refusal);
                }
                Err(refusal) => return Err(first_refusal.unwrap_or(refusal)),
                Ok(state) => {
                    if first_refusal.is_some() {
                        log::warn!("the newest root's checkpoint is of no use; took another");
                    }
                    state.report_findings();
                    return Ok(Self { discovery, db_file, state });
                }
            }
        }
        match first_refusal.expect("a discovered pool has a root") {
            Refusal::MetadataLost(error) if discovery.is_of_buckets() => {
                let others = discovery
                    .root
                    .roster
                    .buckets()
                    .filter(|it| discovery.disks.get(it.id).is_none());
                let others = others.map(|it| it.path().into()).collect();
                Err(Refusal::TooFewBuckets { error, others })
            }
            refusal => Err(refusal),
        }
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
        let checkpoint = root.checkpoints.last();
        let codec = RecordCodec::new(root.pool, discovery.key.clone());
        let mut history = History::find(&disks.attached(), &codec, checkpoint);
        let unsure = discovery.seen.iter().filter(|seen| seen.root.is_err());
        unsure.for_each(|seen| history.doubt(seen.label.disk));
        if is_strict {
            require_quorum(discovery, &root.roster, Some(&history))?;
            require_whole(discovery, &history)?;
        }

        let spec = root.roster.spec().map_err(Refusal::MetadataLost)?;
        let store = Store::new(disks.clone(), spec, options.tuning.clone(), discovery.key.clone());
        let checkpoints = root.checkpoints.all().map(|it| store.catalog.load(it.segment.clone()));
        let checkpoints = checkpoints.collect::<io::Result<_>>().map_err(Refusal::MetadataLost)?;
        let mut may_write = options.access == Access::Write && is_majority(disks, &root.roster);
        // A salvage may be unable to rebuild a copy that turns out damaged.
        let verified_pages = if is_strict { options.tuning.verified_pages } else { usize::MAX };
        let found = db_file.and_then(|file| file.inspect(may_write, verified_pages));
        let found = found.filter(|it| it.stamp.pool == root.pool);
        if let Some((confirmed, file)) = found.as_ref().map(|it| it.stamp.confirmed).zip(db_file)
            && is_strict
            && !options.accept_rollback
            && confirmed.epoch >= checkpoint.position.epoch
            && !history.includes(confirmed)
        {
            let (disks, seen) = (history.head.number, confirmed.number);
            return Err(Refusal::RolledBack { copy: file.path().into(), disks, seen });
        }

        let source = Source {
            store: &store,
            codec: &codec,
            checkpoints: &root.checkpoints,
            chain: &history.chain,
            is_salvage: !is_strict,
        };
        let (resumed, own_file) = (resume(found, &source, &history), db_file.filter(|_| may_write));
        // A new pool has had none yet.
        let rebuilt_because = resumed.as_ref().err().copied().filter(|_| history.head.number > 0);
        let (mut tables, (head, mended)) = match resumed {
            Ok((tables, head)) => (tables, (head, Vec::new())),
            Err(_) => {
                build_tables(own_file, store.key(), |tables| fill(tables, &source, discovery))
                    .map_err(Refusal::MetadataLost)?
            }
        };

        let roster = tables.roster().map_err(Refusal::MetadataLost)?;
        for seen in discovery.seen.iter().filter(|seen| roster.member(seen.label.disk).is_none()) {
            log::warn!("{} is no longer part of the pool, and is left alone", seen.disk);
        }
        let left_out_segments =
            load_segments(&mut tables, &store, is_strict).map_err(Refusal::MetadataLost)?;
        disks.set_membership(Membership::of(&roster));
        if is_strict {
            require_quorum(discovery, &roster, Some(&history))?;
            require_data(discovery, &store, &roster)?;
            require_newest(discovery, &roster)?;
        }
        may_write &= is_majority(disks, &roster);
        disks.set_quorum(Quorum::of(&roster));
        store.configure(roster.spec().map_err(Refusal::MetadataLost)?, Membership::of(&roster));
        Ok(Self {
            store,
            history,
            head,
            tables,
            mended,
            left_out_segments,
            checkpoints,
            rebuilt_because,
            may_write,
        })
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

/// Brings the working copy's last savepoint up to date, and returns the commit that it then shows.
/// Else says why it is of no use.
fn resume(
    found: Option<Inspection>,
    source: &Source,
    history: &History,
) -> Result<(Tables, Position), &'static str> {
    const DAMAGED: &str = "it was damaged";
    let found = found.ok_or("it was missing, unreadable or another pool's")?;
    let (mut tables, shown) =
        found.saved.ok_or("it was an older version's, or had no whole savepoint")?;
    let start = source.checkpoints.last().position;
    let is_on_the_chain =
        shown == start || (shown.number > start.number && history.includes(shown));
    // In a salvage, a copy that is ahead knows more than the disks that are left.
    let is_ahead = source.is_salvage && shown > history.head;
    if !is_on_the_chain && !is_ahead {
        return Err("the journal does not go on from its savepoint");
    }
    let replayed = source.catch_up(&mut tables, shown).or(Err(DAMAGED))?;
    let may_disagree = tables.restore_under_way().or(Err(DAMAGED))?.is_some();
    if replayed.wrong_since.is_some() || (tables.totals.imbalance != 0 && !may_disagree) {
        return Err("its rows did not agree");
    }
    // What the mount reads next must not turn out damaged when it is too late to rebuild.
    let mut read_essentials = || {
        tables.load_counters()?;
        tables.all::<ParkedRow>().and(tables.all::<ClassRow>()).and(tables.all::<PolicyRow>())?;
        tables.roster().and(tables.all::<SegmentRow>()).and(tables.all::<Tail>())
    };
    read_essentials().or(Err(DAMAGED))?;
    Ok((tables, replayed.head))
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
    tables.flush(discovery.root.pool, discovery.root.mark)?;
    Ok((replayed.head, wrong_sum.into_iter().chain(findings).collect()))
}

/// Returns how many a salvage had to leave out.
fn load_segments(tables: &mut Tables, store: &Store, is_strict: bool) -> io::Result<usize> {
    store.space.set_classes(&tables.all::<ClassRow>()?);
    let (classes, mut left_out) = (store.space.classes(), 0);
    let policies = tables.all::<PolicyRow>()?.into_iter().map(|row| (row.span, row));
    let policies: HashMap<_, _> = policies.collect();
    let mut parked: HashMap<_, _> =
        tables.all::<ParkedRow>()?.into_iter().map(|row| (row.id, row)).collect();
    for row in tables.all::<SegmentRow>()? {
        let parked = parked.remove(&row.id);
        let columns = parked.as_ref().map(|it| it.columns.0.clone()).unwrap_or_default();
        let info = row.segment.0.clone();
        let policy = policies.get(&info.start.span).map_or(Ok(Policy::DEFAULT), Policy::of);
        match policy.and_then(|it| store.catalog.load_with_parked((info, columns, it), &classes)) {
            Err(error) if !is_strict => {
                log::warn!("segment {:016x} is left out: {error}", row.id);
                tables.delete(&row)?;
                parked.iter().try_for_each(|parked| tables.delete(parked))?;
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
        .filter(|member| member.role != Role::Spare && !member.is_bucket() && lacks(member.id))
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
    match store.awaiting_disks(&store.disks.attached_ids(), &roster.ids()) {
        Some(segment) => Err(too_many_missing(discovery, roster, segment.spec().tolerance())),
        None => Ok(()),
    }
}

/// Where the metadata bears more losses than the pool's code, a few disks are enough to read it, and
/// the others may have gone on without them. Only a salvage shows what those few have.
fn require_newest(discovery: &Discovery, roster: &Roster) -> Result<(), Refusal> {
    let quorum = Quorum::of(roster);
    let absent = quorum.voters.len() - quorum.count(discovery.disks.attached_ids());
    let can_lose = roster.spec().map_err(Refusal::MetadataLost)?.tolerance();
    if absent > can_lose && absent >= quorum.to_keep_writing() {
        return Err(too_many_missing(discovery, roster, can_lose));
    }
    Ok(())
}
