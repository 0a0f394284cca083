//! A model of which bytes files and snapshots share, and so of the space that they take.
//!
//! Each written byte gets a number of its own, which clones and snapshots keep. What the engine
//! counts must be the count of those numbers, whatever it has moved meanwhile.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, ensure};
use itertools::Itertools;

use super::actions::Action;
use super::life::Life;
use super::model::Model;
use super::op::Op;
use super::quotas::check_balances;
use crate::format::{Address, Extent, JobRow, Reservation, Snapshot, View};
use crate::fs::snapshots::{Transfers, used_bytes};
use crate::fs::{Error, Fs, Node, Seek};
use crate::store::Stretch;

/// Offsets in a file, with the number of the first of those bytes.
type Piece = (Range<usize>, u128);
/// By inode number.
type Files = BTreeMap<u64, Vec<Piece>>;

#[derive(Clone)]
pub struct SpaceModel {
    live: Files,
    snapshots: BTreeMap<String, Files>,
    next_number: u128,
}

fn within(pieces: &[Piece], range: Range<usize>) -> impl Iterator<Item = Piece> {
    pieces.iter().filter_map(move |(its, number)| {
        let part = its.start.max(range.start)..its.end.min(range.end);
        (!part.is_empty()).then(|| (part.clone(), number + (part.start - its.start) as u128))
    })
}

/// How many different bytes these have.
fn distinct<'a>(files: impl Iterator<Item = &'a Files>) -> u64 {
    let pieces = files.flat_map(|files| files.values().flatten());
    let numbers = pieces.map(|(range, first)| (*first, first + range.len() as u128)).sorted();
    let add = |(count, seen), (start, end): (u128, u128)| {
        (count + end.saturating_sub(start.max(seen)), end.max(seen))
    };
    numbers.fold((0, 0), add).0 as u64
}

impl SpaceModel {
    /// A crash may leave any mix of writes, so it starts from the addresses that a mount finds.
    pub fn of(fs: &Fs) -> Result<Self> {
        let extents = fs.meta.with(|rows| rows.page::<Extent>(None, usize::MAX))?;
        let files = |view: View| {
            let seen = extents.iter().filter(|(life, _)| life.is_seen_in(view)).map(|(_, it)| {
                let number = u128::from(it.span) << 64 | u128::from(it.offset);
                (it.ino, (it.start as usize..it.end as usize, number))
            });
            seen.into_group_map().into_iter().collect()
        };
        let snapshots = fs
            .snapshots()?
            .into_iter()
            .map(|it| (String::from_utf8_lossy(&it.name).into(), files(View(it.generation))));
        Ok(Self { live: files(View::LIVE), snapshots: snapshots.collect(), next_number: 0 })
    }

    /// Follows a call that has succeeded on `before`.
    pub fn apply(&mut self, op: &Op, before: &Model) {
        self.live.retain(|ino, _| before.live.contains_key(ino));
        match op {
            Op::Write { ino, offset, bytes } => {
                let range = *offset..offset + bytes.0.len();
                self.replace(*ino, range.clone(), vec![(range, self.next_number)]);
                self.next_number += bytes.0.len() as u128;
            }
            Op::Allocate { ino, offset, len, how } if how.clear => {
                self.replace(*ino, *offset..offset + len, Vec::new());
            }
            Op::SetAttr { ino, set } => {
                let size = set.size.map_or(usize::MAX, |size| size as usize);
                self.replace(*ino, size..usize::MAX, Vec::new());
            }
            Op::Clone { snapshot, from, to, len } => {
                let size = before.tree(snapshot.as_deref())[&from.0].bytes.0.len();
                let len = size.saturating_sub(from.1).min(*len);
                let files = snapshot.as_ref().map_or(&self.live, |name| &self.snapshots[name]);
                let source = within(files.get(&from.0).map_or(&[], |it| it), from.1..from.1 + len);
                let shift = |at: usize| at - from.1 + to.1;
                let pieces = source.map(|(it, number)| (shift(it.start)..shift(it.end), number));
                self.replace(to.0, to.1..to.1 + len, pieces.collect());
            }
            Op::CreateSnapshot(name) => {
                drop(self.snapshots.insert(name.clone(), self.live.clone()))
            }
            Op::DeleteSnapshot(name) => drop(self.snapshots.remove(name)),
            _ => {}
        }
    }

    /// The parts of a live file that are no holes.
    pub fn data_of(&self, ino: u64) -> impl Iterator<Item = Range<u64>> {
        self.live.get(&ino).into_iter().flatten().map(|(it, _)| it.start as u64..it.end as u64)
    }

    fn replace(&mut self, ino: u64, range: Range<usize>, mut new: Vec<Piece>) {
        let pieces = self.live.entry(ino).or_default();
        new.extend(within(pieces, 0..range.start).chain(within(pieces, range.end..usize::MAX)));
        *pieces = new;
    }
}

/// Once all is published and purged, the pool's figures must be the model's.
pub fn check(life: &mut Life) -> Result<()> {
    life.daemon.finish_background();
    let fs = life.daemon.fs.clone();
    for (_, transfer) in Transfers(&fs).unfinished()? {
        if !life.is_acknowledged(Transfers(&fs).abort(&transfer.folder).map(drop))? {
            return Ok(());
        }
    }
    if life.run.shape.has_settings && !allow_for_parted_clones(life)? {
        return Ok(());
    }
    check_costs(life)?;
    while fs.maintenance.cursors.get(JobRow::PURGE)? > 0 {
        fs.maintenance.purge.advance()?;
    }
    let is_stored = life.run.rng.bool() && life.perform(Action::CloseSpans)?;
    if !life.perform(Action::Sync)? {
        return Ok(());
    }
    let (SpaceModel { live, snapshots, .. }, model) = (&mut life.space, life.run.history.now());
    live.retain(|ino, _| model.live.contains_key(ino));
    let mapped = live.values().flatten().map(|(range, _)| range.len() as u64).sum();
    let (used, live) =
        (distinct(snapshots.values().chain([&*live])), distinct([&*live].into_iter()));
    let space = fs.maintenance.usage.totals();
    let expected = (mapped, mapped - live, used - live);
    let found = (space.live_bytes, space.shared_bytes, space.snapshot_bytes);
    ensure!(found == expected, "live, shared and held bytes are {found:?}, and not {expected:?}");
    if is_stored && *fs.store.space.backlog_bytes.lock() == 0 {
        let stored: u64 =
            fs.store.catalog.select(|_| true).iter().map(|segment| segment.length).sum();
        let space = fs.maintenance.usage.totals();
        let (found, expected) = (space.reclaimable_bytes, stored + space.saved_bytes - used);
        ensure!(found == expected, "{found} bytes are reclaimable, and not {expected}");
    }
    check_savings(&fs)?;
    check_reservations(&fs)?;
    check_balances(life)?;
    life.run.tally.space_checks.fetch_add(1, Relaxed);
    Ok(())
}

/// Clones under different settings get bytes of their own. So files and snapshots may share less
/// than the model has it, though never more. Returns whether the model could follow.
fn allow_for_parted_clones(life: &mut Life) -> Result<bool> {
    if !life.perform(Action::Sync)? {
        return Ok(false);
    }
    life.space.live.retain(|ino, _| life.run.history.now().live.contains_key(ino));
    let figures = |SpaceModel { live, snapshots, .. }: &SpaceModel| {
        let mapped: usize = live.values().flatten().map(|(range, _)| range.len()).sum();
        (mapped, distinct(snapshots.values().chain([live])))
    };
    let parted = SpaceModel::of(&life.daemon.fs)?;
    let (found, expected) = (figures(&parted), figures(&life.space));
    let is_right = found.0 == expected.0 && found.1 >= expected.1;
    ensure!(is_right, "live and used bytes are {found:?}, and not {expected:?}");
    life.space = parted;
    Ok(true)
}

/// What each snapshot alone holds must be right even before the purge.
fn check_costs(life: &mut Life) -> Result<()> {
    if !life.perform(Action::Sync)? {
        return Ok(());
    }
    let (fs, SpaceModel { live, snapshots, .. }) = (&life.daemon.fs, &mut life.space);
    live.retain(|ino, _| life.run.history.now().live.contains_key(ino));
    let (used, all) = (used_bytes(&fs.meta)?, distinct(snapshots.values().chain([&*live])));
    for Snapshot { name, generation, .. } in fs.snapshots()? {
        let others = snapshots.iter().filter(|it| it.0.as_bytes() != &name[..]).map(|it| it.1);
        let (found, expected) = (used.get(&generation), all - distinct(others.chain([&*live])));
        ensure!(*found.unwrap_or(&0) == expected, "a snapshot uses {found:?}, and not {expected}");
    }
    Ok(())
}

/// The running figure must be that of counting each frame's used bytes anew.
fn check_savings(fs: &Fs) -> Result<()> {
    let extents = fs.meta.with(|rows| rows.page::<Extent>(None, usize::MAX))?;
    let mut used: Vec<(Address, u64)> = Vec::new();
    for extent in extents.iter().map(|it| &it.1).sorted_by_key(|it| it.address()) {
        match used.last_mut() {
            Some((first, end)) if first.span == extent.span && extent.offset <= *end => {
                *end = (*end).max(extent.offset + extent.len());
            }
            _ => used.push((extent.address(), extent.offset + extent.len())),
        }
    }
    let mut expected = 0;
    for (first, end) in used {
        let len = end - first.offset;
        let stretches = fs.meta.with(|rows| rows.frames().stretches(&fs.store, (first, len)))?;
        expected += len - stretches.iter().filter_map(Stretch::share).map(|it| it.1).sum::<u64>();
    }
    let found = fs.maintenance.usage.totals().saved_bytes;
    ensure!(found == expected, "{found} bytes are saved, and not {expected}");
    Ok(())
}

/// Room is set aside only for holes of files that exist, and its total is that of the rows.
fn check_reservations(fs: &Fs) -> Result<()> {
    let rows = fs.meta.with(|rows| rows.all::<Reservation>())?;
    for row @ &Reservation { ino, start, end } in &rows {
        let data = match fs.seek(Node(ino), start, Seek::Data) {
            Err(Error::PastTheEnd) => u64::MAX,
            found => found.with_context(|| format!("{row:?}"))?,
        };
        ensure!(data >= end, "{row:?} has data at {data}");
    }
    let expected: u64 = rows.iter().map(|row| row.end - row.start).sum();
    let found = fs.maintenance.usage.totals().reserved_bytes;
    ensure!(found == expected, "{found} bytes are reserved, and not {expected}");
    Ok(())
}
