//! The first step of a mount: locks the disks, and finds out which pool they hold and whose root
//! is the newest. It writes nothing.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use itertools::Itertools;
use uuid::Uuid;

use super::{Locked, Refusal};
use crate::crypto::PoolKey;
use crate::disk::{Disk, Disks, Io, Lane, Quorum, Replies, label};
use crate::format::{Checkpoints, DiskId, Label, LabelState, Role, Root, Roster, is_bucket};
use crate::meta::log::roots;

/// What a discovery does about an encrypted pool.
#[derive(Clone)]
pub enum Unlocking {
    /// It is refused, with what it takes to unlock it.
    None,
    With(Arc<PoolKey>),
    /// Its roots' outlines are believed. That finds its disks, and the pool cannot be opened.
    OutlineOnly,
}

impl Unlocking {
    pub fn with(key: Option<Arc<PoolKey>>) -> Self {
        key.map_or(Self::None, Self::With)
    }

    fn key(&self) -> Option<Arc<PoolKey>> {
        if let Self::With(key) = self { Some(key.clone()) } else { None }
    }
}

pub struct Discovery {
    pub disks: Arc<Disks>,
    pub key: Option<Arc<PoolKey>>,
    /// The slot that gave it.
    pub unlocked_by: Option<u32>,
    /// The newest root, with the highest epoch of all.
    pub root: Root,
    /// The disks of this history, whether or not they are still members.
    pub seen: Vec<Seen>,
    named: Vec<PathBuf>,
    /// Paths that hold no label.
    vacant: Vec<PathBuf>,
    /// Paths whose drives had not answered when enough others had.
    silent: Vec<PathBuf>,
}

pub struct Seen {
    pub disk: Arc<Disk>,
    pub label: Label,
    /// A disk whose slots cannot be read is still a member, and writing them mends it.
    pub root: io::Result<Option<Root>>,
}

impl Seen {
    pub fn root(&self) -> Option<&Root> {
        self.root.as_ref().ok()?.as_ref()
    }
}

/// Claims a disk, and reads its label and its newest root.
pub fn read_label_and_root(
    io: &Io,
    key: Option<&PoolKey>,
) -> io::Result<(LabelState, io::Result<Option<Root>>)> {
    io.statfs()?;
    let found = label::claim(io)?;
    let LabelState::Labelled(label) = &found else { return Ok((found, Ok(None))) };
    let root = roots::read(io, label.pool, key);
    Ok((found, root))
}

/// What some disks have shown.
#[derive(Default)]
struct Scan {
    seen: Vec<Seen>,
    vacant: Vec<PathBuf>,
    remains: Option<PathBuf>,
    unusable: Vec<(PathBuf, io::Error)>,
}

impl Scan {
    fn of(disks: &[Arc<Disk>], patient: bool, unlocking: &Unlocking) -> Result<Self, Refusal> {
        let key = unlocking.key();
        let read = move |io: &Io| read_label_and_root(io, key.as_deref());
        let replies = Replies::from_all(disks, Lane::Admin, read);
        let mut scan = Self::default();
        for reply in if patient { replies.wait_for_all() } else { replies.wait_for_most() } {
            let path = reply.disk.path().to_owned();
            match reply.result {
                Ok((LabelState::Labelled(label), root)) => {
                    scan.seen.push(Seen { disk: reply.disk, label, root });
                }
                Ok((LabelState::Unsupported(what), _)) => {
                    return Err(Refusal::Unsupported { path, what });
                }
                Ok((found, _)) => {
                    scan.remains =
                        scan.remains.or((found == LabelState::Unlabelled).then(|| path.clone()));
                    scan.vacant.push(path);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    return Err(Refusal::InUse(path));
                }
                Err(error) => scan.unusable.push((path, error)),
            }
        }
        Ok(scan)
    }

    /// A disk that was away gets the newest root before its label is updated.
    fn require_known_features(&self) -> Result<(), Refusal> {
        let unknown = |it: &Seen| Some((it.disk.path().into(), it.root()?.features.unknown()?));
        let unknown = self.seen.iter().find_map(unknown);
        unknown.map_or(Ok(()), |(path, what)| Err(Refusal::Unsupported { path, what }))
    }
}

impl Discovery {
    /// None if no disk holds anything of flexfs.
    pub fn run(disks: &Arc<Disks>, unlocking: &Unlocking) -> Result<Option<Self>, Refusal> {
        // The first look adds the remembered paths to these.
        Self::run_on(disks, &disks.all(), unlocking)
    }

    pub(super) fn run_on(
        disks: &Arc<Disks>,
        named: &[Arc<Disk>],
        unlocking: &Unlocking,
    ) -> Result<Option<Self>, Refusal> {
        // Buckets are searched only if nothing else is named. Else the mount finds them later.
        let folders = named.iter().filter(|disk| !disk.is_bucket()).cloned().collect_vec();
        if folders.is_empty() {
            return Self::run_with(disks, named, true, unlocking);
        }
        let named = &folders;
        let quick = Self::run_with(disks, named, false, unlocking);
        let is_short = |discovery: &Self| {
            let quorum = Quorum::of(&discovery.root.roster);
            quorum.count(discovery.seen.iter().map(|it| it.label.disk)) < quorum.to_start_early()
        };
        let is_enough = matches!(&quick, Ok(Some(discovery)) if !is_short(discovery))
            || matches!(quick, Err(Refusal::Locked(_)));
        // Drives that are spinning up are waited for unless the pool can well do without them.
        if is_enough || disks.all().iter().all(|disk| disk.stalled_for(Lane::Admin).is_zero()) {
            return quick;
        }
        Self::run_with(disks, named, true, unlocking)
    }

    /// Unless it is `patient`, it does without disks that are far later than the others.
    pub(super) fn run_with(
        disks: &Arc<Disks>,
        named: &[Arc<Disk>],
        patient: bool,
        unlocking: &Unlocking,
    ) -> Result<Option<Self>, Refusal> {
        let scan = Scan::of(named, patient, unlocking)?;
        let path = |seen: &Seen| seen.disk.path().to_owned();
        if let Some((a, b)) =
            scan.seen.iter().tuple_windows().find(|(a, b)| a.label.pool != b.label.pool)
        {
            return Err(Refusal::TwoPools(path(a), path(b)));
        }
        if let (Unlocking::None, Some(locked)) = (unlocking, Locked::of(named, &scan.seen)) {
            return Err(Refusal::Locked(locked));
        }
        scan.require_known_features()?;
        let Scan { mut seen, mut vacant, remains, mut unusable } = scan;
        let Some(mut root) = newest_root(&seen)? else {
            return match (seen.first().map(path).or(remains), unusable.pop()) {
                (_, Some((path, error))) => Err(Refusal::Unusable { path, error }),
                (Some(path), None) if is_bucket(&path) => Err(Refusal::NoCheckpoint(path)),
                (Some(path), None) => Err(Refusal::Remains(path)),
                (None, None) => Ok(None),
            };
        };

        let named: Vec<PathBuf> = named.iter().map(|disk| disk.path().into()).collect();
        let (mut tried, is_of_buckets) = (named.clone(), named.iter().all(|it| is_bucket(it)));
        // A copy of a pool must never reach for the original's folders.
        while !is_of_buckets && has_not_moved(&root.roster, &seen) {
            let is_new = |path: &&Path| tried.iter().all(|it| it != path);
            let remembered = root
                .roster
                .members
                .iter()
                .filter(|it| it.is_at_path && !it.is_bucket())
                .map(|it| it.path());
            let more: Vec<_> = remembered.filter(is_new).map(|path| disks.at(path)).collect();
            if more.is_empty() {
                break;
            }
            tried.extend(more.iter().map(|disk| disk.path().into()));
            // Whatever else is there now is not this pool's business.
            let scans = more.chunks(1).filter_map(|disk| Scan::of(disk, true, unlocking).ok());
            for disk in scans.filter(|it| it.require_known_features().is_ok()) {
                seen.extend(disk.seen.into_iter().filter(|it| it.label.pool == root.pool));
                vacant.extend(disk.vacant);
            }
            root = newest_root(&seen)?.expect("there was one before");
        }
        if let Some([a, b]) =
            seen.iter().array_combinations().find(|[a, b]| a.label.disk == b.label.disk)
        {
            return Err(Refusal::SameDisk(path(a), path(b)));
        }
        let is_silent = |it: &mut (_, io::Error)| !patient && it.1.kind() == ErrorKind::TimedOut;
        let silent = unusable.extract_if(.., is_silent).map(|(path, _)| path).collect();
        for (path, error) in unusable {
            log::warn!("cannot use {path:?}: {error}");
        }
        let is_shut_out = |it: &mut Seen| {
            it.root().is_some_and(|its| its.lineage != root.lineage)
                && root.roster.member(it.label.disk).is_none()
        };
        for shut_out in seen.extract_if(.., is_shut_out) {
            log::warn!(
                "{} was left out when the pool was recovered; wipe it to use it again",
                shut_out.disk
            );
        }
        Ok(Some(Self {
            disks: disks.clone(),
            key: unlocking.key(),
            unlocked_by: None,
            root,
            seen,
            named,
            vacant,
            silent,
        }))
    }

    pub fn pool(&self) -> Uuid {
        self.root.pool
    }

    /// Whether only buckets were named. They give the pool as of their last checkpoint.
    pub fn is_of_buckets(&self) -> bool {
        self.named.iter().all(|path| is_bucket(path))
    }

    /// Whether the user has named a path, and it was not only remembered.
    pub fn is_named(&self, path: &Path) -> bool {
        self.named.iter().any(|named| named == path)
    }

    /// As of the newest mark.
    pub fn roster(&self) -> &Roster {
        &self.root.roster
    }

    /// Puts the disks to use, and has those expected that may still be spinning up.
    pub fn attach(&self) {
        self.seen.iter().for_each(|seen| seen.disk.attach(seen.label.disk));
        for member in self.root.roster.members.iter().filter(|it| self.disks.get(it.id).is_none()) {
            if member.is_at_path && self.silent.iter().any(|path| path == member.path()) {
                self.disks.at(member.path()).await_member(Some(member.id));
            }
        }
    }

    /// Those that the roots of this history name, the newest root's first.
    pub fn checkpoints(&self) -> Vec<Checkpoints> {
        let roots = self.seen.iter().filter_map(Seen::root);
        let roots = roots.filter(|root| root.lineage == self.root.lineage);
        let newest_first = roots.sorted_by_key(|root| root.progress()).rev();
        let all = newest_first.map(|root| root.checkpoints.clone());
        all.unique_by(|it| it.last().segment.id).collect()
    }

    /// A roster with the paths that its disks have now.
    pub fn relocated(&self, mut roster: Roster) -> Roster {
        let (before, has_moved) = (roster.clone(), !has_not_moved(&roster, &self.seen));
        // Otherwise these disks may be copies, and the remembered paths the original's.
        let is_in_place = is_mostly_in_place(&roster, &self.seen);
        let disk_of =
            |id: DiskId| self.seen.iter().find(|it| it.label.disk == id).map(|it| &it.disk);
        let is_taken = |path: &Path| self.seen.iter().any(|it| it.disk.path() == path);
        let is_claimed = |path: &&PathBuf| {
            roster.members.iter().any(|it| it.path() == *path && disk_of(it.id).is_none())
        };
        let unclaimed: Vec<&PathBuf> =
            self.vacant.iter().filter(|path| !is_claimed(path)).collect();
        let mut unclaimed = unclaimed.into_iter();
        for member in &mut roster.members {
            let is_named = self.is_named(member.path());
            match disk_of(member.id) {
                Some(disk) => *member = disk.member(member.id, member.role),
                // The pool itself may be running on them.
                None if self.is_of_buckets() => member.is_at_path &= is_named,
                None if member.is_retired() || member.is_bucket() => {}
                None if !has_moved || (is_named && !is_taken(member.path())) => {}
                None => match unclaimed.next().filter(|_| member.role != Role::Spare) {
                    Some(path) => member.expect_at(path),
                    None => member.is_at_path &= is_in_place,
                },
            }
        }
        roster.rename_displaced(&before, |id| disk_of(id).is_none());
        roster
    }
}

/// Whether most disks are at paths of the pool, in whatever order.
fn is_mostly_in_place(roster: &Roster, seen: &[Seen]) -> bool {
    let is_known = |path| roster.members.iter().any(|it| it.is_at_path && it.path() == path);
    2 * seen.iter().filter(|it| is_known(it.disk.path())).count() > seen.len()
}

fn has_not_moved(roster: &Roster, seen: &[Seen]) -> bool {
    seen.iter()
        .all(|it| roster.member(it.label.disk).is_none_or(|member| member.path() == it.disk.path()))
}

/// The newest root of the latest history, with the highest epoch of all.
fn newest_root(seen: &[Seen]) -> Result<Option<Root>, Refusal> {
    let roots = || seen.iter().filter_map(|it| Some((it.root()?, it.disk.path())));
    let Some((newest, path)) = roots().max_by_key(|(root, _)| root.progress()) else {
        return Ok(None);
    };
    let mut merged = newest.clone();
    for (root, other_path) in roots() {
        if root.lineage.recoveries == newest.lineage.recoveries && root.lineage != newest.lineage {
            return Err(Refusal::TwoHistories(path.into(), other_path.into()));
        }
        merged.epoch = merged.epoch.max(root.epoch);
        merged.features = merged.features.union(&root.features);
    }
    Ok(Some(merged))
}
