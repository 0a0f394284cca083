//! Finds the parts of files that lie in many short pieces, and moves each into one.
//!
//! A region of a file is marked, by a row, when it has taken many scattered writes. Bytes are moved
//! for all who share them, and only if that leaves fewer pieces in all files and snapshots together.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use itertools::Itertools;

use super::moves::Version;
use super::relocation::{EXTENTS_PER_PASS, extents_on};
use super::{Moves, Relocator};
use crate::format::{Address, Extent, JobRow, Life, NEVER, Time, View};
use crate::meta::{FileExtents, Meta, Tables};
use crate::store::{Policy, Stretch};

const REGION_BYTES: u64 = 256 << 20;
/// A region is judged, and moved, in windows of at most this.
const WINDOW_BYTES: u64 = 16 << 20;
/// Longer extents stay where they are.
const MAX_MOVED_BYTES: u64 = 2 << 20;
/// Extents with a shorter hole between them are read together.
const MAX_HOLE_BYTES: u64 = 64 << 10;
/// So many regions are counted at a time, and looked at in one task.
const MAX_COUNTED_REGIONS: usize = 16 << 10;
const REGIONS_PER_TASK: usize = 256;
const MARK_PREFIX: &str = "defragment ";

/// The pieces of a window that is defragmented unasked are shorter than this on average.
pub const SHORT_PIECE_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Region {
    ino: u64,
    start: u64,
}

impl Region {
    fn of(extent: &Extent) -> Self {
        Self { ino: extent.ino, start: extent.start / REGION_BYTES * REGION_BYTES }
    }

    /// Its cursor is one more than the offset in the region from which on it is to be looked at.
    fn mark(self, from: u64) -> JobRow {
        let name = format!("{MARK_PREFIX}{:010x} {:016x}", self.ino, self.start);
        JobRow { name: name.into_bytes().into(), cursor: from + 1, finished: Time(0) }
    }

    /// With the offsets in its file that are left to look at.
    fn marked_by(row: &JobRow) -> Option<(Self, Range<u64>)> {
        let (ino, start) =
            str::from_utf8(&row.name).ok()?.strip_prefix(MARK_PREFIX)?.split_once(' ')?;
        let (ino, start) =
            (u64::from_str_radix(ino, 16).ok()?, u64::from_str_radix(start, 16).ok()?);
        let from = start.checked_add(row.cursor.checked_sub(1)?)?;
        Some((Self { ino, start }, from..start.checked_add(REGION_BYTES)?))
    }
}

/// Counts the short pieces that are written to each region.
#[derive(Default)]
pub struct FragmentCounts {
    counts: HashMap<Region, usize>,
    enough: usize,
}

impl FragmentCounts {
    pub fn new(min_fragments: usize) -> Self {
        Self { counts: HashMap::new(), enough: min_fragments * min_fragments / 4 }
    }

    /// Notes a new extent that does not continue the one before.
    pub fn note(&mut self, rows: &mut Tables, extent: &Extent) -> io::Result<()> {
        if extent.start == 0 || extent.len() >= SHORT_PIECE_BYTES {
            return Ok(());
        } else if self.counts.len() >= MAX_COUNTED_REGIONS {
            self.counts.clear();
        }
        let region = Region::of(extent);
        let count = self.counts.remove(&region).unwrap_or(0) + 1;
        if count >= self.enough {
            return rows.put(region.mark(0));
        }
        self.counts.insert(region, count);
        Ok(())
    }
}

/// How far a look at all extents has got.
#[derive(Default)]
pub struct Survey {
    last: Option<Version>,
    /// In the region of the last extent.
    breaks: usize,
    pub is_done: bool,
}

pub struct Defragmenter {
    pub(super) meta: Arc<Meta>,
    pub(super) relocator: Arc<Relocator>,
}

/// What one task moves.
struct Batch {
    /// Each byte keeps its policy.
    extents: HashMap<Policy, Vec<Version>>,
    room_bytes: u64,
    /// How many more extents it may look at.
    budget: usize,
}

impl Defragmenter {
    fn marks(&self, limit: usize) -> io::Result<Vec<JobRow>> {
        self.meta.with(|rows| rows.jobs_named_like(MARK_PREFIX.as_bytes(), limit))
    }

    pub fn has_work(&self) -> io::Result<bool> {
        Ok(!self.marks(1)?.is_empty())
    }

    /// Looks at a batch of extents, and marks the regions that are in many pieces.
    pub fn survey(&self, survey: &mut Survey) -> io::Result<()> {
        let tuning = &self.meta.store.tuning;
        self.meta.with(|rows| {
            let page = rows.page::<Extent>(survey.last.as_ref(), tuning.batch_rows)?;
            let mut breaks = survey.breaks;
            for (before, version) in survey.last.iter().chain(&page).tuple_windows() {
                let region = Region::of(&version.1);
                breaks *= usize::from(Region::of(&before.1) == region);
                if !version.0.is_over() && is_break(before, version) {
                    breaks += 1;
                    if breaks == tuning.min_fragments {
                        rows.put(region.mark(0))?;
                    }
                }
            }
            *survey = Survey { is_done: page.is_empty(), last: page.last().cloned(), breaks };
            Ok(())
        })
    }

    /// Moves up to `room_bytes` of the first marked regions, where their pieces are shorter than
    /// `piece_bytes` on average. `copy` makes the new span durable, and puts it in the catalog.
    pub fn advance(
        &self,
        piece_bytes: u64,
        room_bytes: u64,
        copy: impl Fn(&Moves) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut batch = Batch { extents: HashMap::new(), room_bytes, budget: EXTENTS_PER_PASS / 2 };
        let (window_bytes, mut visited) = (WINDOW_BYTES.min(room_bytes), Vec::new());
        for mark in self.marks(REGIONS_PER_TASK)? {
            let mut left = Region::marked_by(&mark);
            while let Some((region, range)) = left.as_mut().filter(|it| !it.1.is_empty())
                && batch.room_bytes >= window_bytes
                && batch.budget > 0
            {
                let (extents, until) = self.window(region.ino, range.clone(), window_bytes)?;
                (range.start, batch.budget) = (until, batch.budget.saturating_sub(extents.len()));
                let policy_of = |it: &Extent| self.meta.store.catalog.policy_of(it.span);
                for (policy, its) in extents.into_iter().into_group_map_by(policy_of) {
                    policy.map_or(Ok(()), |it| {
                        self.add_if_worth_it(&mut batch, (it, its), piece_bytes)
                    })?;
                }
            }
            let left = left.filter(|(_, range)| !range.is_empty());
            visited
                .push((mark, left.map(|(region, range)| region.mark(range.start - region.start))));
        }
        for (policy, mut extents) in batch.extents {
            extents.sort_by_key(|(_, extent)| extent.address());
            let moves = Moves::new(&extents, u64::MAX, self.meta.store.allocator.new_id(), policy);
            copy(&moves)?;
            self.relocator.follow(&moves, |_| Ok(true))?;
        }
        for (mark, left) in visited.into_iter().filter(|(mark, left)| left.as_ref() != Some(mark)) {
            self.meta.with(|rows| match &left {
                Some(left) => rows.put(left.clone()),
                None => rows.delete(&mark),
            })?;
        }
        Ok(())
    }

    /// The live extents from the first in a range on, cut to a window, and where that ends.
    fn window(&self, ino: u64, range: Range<u64>, bytes: u64) -> io::Result<(Vec<Extent>, u64)> {
        let (mut window, mut found) = (range, Vec::<Extent>::new());
        while !window.is_empty() && found.len() < EXTENTS_PER_PASS / 4 {
            let limit = self.meta.store.tuning.batch_rows;
            let FileExtents { extents, until } = self
                .meta
                .with(|rows| rows.extents().of_file(View::LIVE, ino, window.clone(), limit))?;
            if let Some(first) = extents.first().filter(|_| found.is_empty()) {
                window.end = window.end.min(first.start.max(window.start) + bytes);
            }
            let inside = extents.iter().filter(|extent| extent.start < window.end);
            found.extend(inside.map(|extent| extent.within(&window)));
            window.start = until.min(window.end);
        }
        Ok((found, window.start))
    }

    fn add_if_worth_it(
        &self,
        batch: &mut Batch,
        (policy, extents): (Policy, Vec<Extent>),
        piece_bytes: u64,
    ) -> io::Result<()> {
        let store = &self.meta.store;
        let is_stored = |stretch: &Stretch| {
            let end = |(address, len): (Address, u64)| (address, address.offset + len);
            stretch
                .needs()
                .map(end)
                .is_some_and(|(it, end)| store.catalog.held_until(it, end) >= end)
        };
        let is_movable = |it: &Extent| {
            let stretches =
                || self.meta.with(|rows| rows.frames().stretches(store, (it.address(), it.len())));
            it.len() < MAX_MOVED_BYTES && stretches().is_ok_and(|all| all.iter().all(is_stored))
        };
        let live = Life { born: 0, died: NEVER };
        let mut moved: Vec<Version> =
            extents.into_iter().filter(is_movable).map(|it| (live, it)).collect();
        let (pieces, bytes) = (breaks(&moved), moved.iter().map(|it| it.1.len()).sum::<u64>());
        if pieces < store.tuning.min_fragments || bytes / pieces as u64 >= piece_bytes {
            return Ok(());
        }
        for span in moved.iter().map(|(_, extent)| extent.span).unique() {
            if !self.meta.with(|rows| rows.losses_in(span))?.is_empty() {
                return Ok(());
            }
        }
        moved.sort_by_key(|(_, extent)| extent.address());
        let moves = Moves::new(&moved, u64::MAX, 0, policy.clone());
        let mut sharers = extents_on(&self.meta, &moves)?;
        sharers.sort_by_key(|(life, extent)| (extent.ino, life.died, extent.start));
        batch.budget = batch.budget.saturating_sub(sharers.len().saturating_sub(moved.len()));
        if breaks(&moves.apply(&sharers)) + pieces / 2 <= breaks(&sharers) {
            batch.room_bytes -= bytes;
            batch.extents.entry(policy).or_default().append(&mut moved);
        }
        Ok(())
    }
}

/// Whether a reader of one extent and the next has to turn to another place on the disks.
fn is_break((its_life, one): &Version, (life, next): &Version) -> bool {
    (one.ino, its_life.died) == (next.ino, life.died)
        && next.start < one.end + MAX_HOLE_BYTES
        && one.address().plus(one.len()) != next.address()
}

fn breaks(extents: &[Version]) -> usize {
    extents.iter().tuple_windows().filter(|(one, next)| is_break(one, next)).count()
}
