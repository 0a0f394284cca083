//! Turns written bytes into rows.
//!
//! Bytes that are in a durable stripe are published as extents alone. The others go into the same
//! commit as tails; large amounts are flushed first, so that those stay few. A file is published from
//! its start on, so a commit between two batches shows no zeros in place of written bytes.

use std::collections::BTreeSet;
use std::ops::Range;

use itertools::Itertools;

use super::overlay::Piece;
use super::tx::{State, Tx};
use super::{Node, Result};
use crate::format::{Extent, FramesRow, Inode, SECTOR_BYTES, Table, View};
use crate::store::Placed;

/// Up to this much is quicker to put in the journal than to wait for.
const MAX_UNFLUSHED_BYTES: u64 = 512 << 10;
const MAX_TAIL_BYTES: u64 = 1 << 20;

/// Files with the ticks up to which they are to be published.
pub type Due = Vec<(u64, u64)>;

/// What a step has put in the rows.
#[derive(Default)]
#[must_use]
pub struct Published {
    ranges: Vec<(u64, Range<u64>)>,
    finished: Due,
    /// Whether that is all that was asked for.
    pub is_complete: bool,
}

impl State {
    fn placed<'a>(&'a self, due: &'a [(u64, u64)]) -> impl Iterator<Item = &'a Placed> {
        let pieces = |&(ino, tick): &(u64, u64)| Some(self.dirty.get(&ino)?.overlay.up_to(tick));
        due.iter().filter_map(pieces).flatten().filter_map(|piece| piece.bytes.as_ref())
    }

    /// The spans to flush before these files are published; none if they hold little of them.
    pub fn spans_to_flush(&self, due: &[(u64, u64)]) -> BTreeSet<u64> {
        let (mut spans, mut bytes) = (BTreeSet::new(), 0);
        for (placed, len) in
            self.placed(due).map(|it| (it, it.unstored_len())).filter(|it| it.1 > 0)
        {
            spans.insert(placed.address.span);
            bytes += len;
        }
        if bytes > MAX_UNFLUSHED_BYTES { spans } else { BTreeSet::new() }
    }

    /// The last of these files' bytes in each span that compresses.
    pub fn last_framed(&self, due: &[(u64, u64)]) -> Vec<Placed> {
        let framed = self.placed(due).filter(|placed| placed.address.is_framed());
        let last = framed.into_grouping_map_by(|it| it.address.span).max_by_key(|_, it| it.address);
        last.into_values().cloned().collect()
    }

    pub fn first_due(&self, limit: usize) -> Due {
        self.due.iter().map(|(ino, tick)| (*ino, *tick)).take(limit).collect()
    }

    /// Takes what [`Tx::publish`] has put in the rows out of the overlays.
    pub fn forget(&mut self, published: Published) {
        for (ino, range) in published.ranges {
            self.edit(ino, |dirty| _ = dirty.overlay.clear(range));
        }
        for (ino, tick) in published.finished {
            if self.due.get(&ino).is_some_and(|due| *due <= tick) {
                self.due.remove(&ino);
            }
        }
    }
}

impl Tx<'_> {
    /// Puts pieces in the rows, as far as the step's budget allows. The step ends with
    /// [`State::forget`].
    pub fn publish(&mut self, due: &[(u64, u64)]) -> Result<Published> {
        let mut published = Published::default();
        for &(ino, tick) in due {
            let pieces = self.state.overlay(Node(ino)).into_iter().flat_map(|it| it.up_to(tick));
            let pieces: Vec<_> = pieces.take(self.budget.saturating_add(1)).cloned().collect();
            if !pieces.is_empty() && !self.publish_file(ino, pieces, &mut published)? {
                return Ok(published);
            }
            published.finished.push((ino, tick));
        }
        Ok(Published { is_complete: true, ..published })
    }

    /// Returns whether the budget was enough.
    fn publish_file(&mut self, ino: u64, pieces: Vec<Piece>, done: &mut Published) -> Result<bool> {
        let (mut inode, mut is_complete) = (self.inode(Node(ino))?, true);
        for piece in pieces {
            let mut at = piece.range.start;
            while at < piece.range.end && self.budget > 0 {
                at = self.publish_start_of(&mut inode, piece.within(&(at..u64::MAX)))?;
            }
            done.ranges.push((ino, piece.range.start..at));
            if at < piece.range.end {
                is_complete = false;
                break;
            }
        }
        self.tables.put(inode)?;
        Ok(is_complete)
    }

    /// Puts in the rows what it takes for an extent to name some bytes: their frames, and those
    /// of them that no segment holds yet.
    pub fn keep(&mut self, placed: &Placed) -> Result<()> {
        let (span, is_framed) = (placed.address.span, placed.address.is_framed());
        for row in placed.frames() {
            if self.tables.get::<FramesRow>(View::LIVE, &row.key())?.as_ref() != Some(&row) {
                self.tables.put(row)?;
                self.spend(1);
            }
        }
        for offsets in placed.unstored() {
            // Many small files may share a frame.
            if !(is_framed && self.tables.has_tail(span, offsets.end)?)
                && let Some(tail) = placed.tail(offsets)
            {
                self.spend(tail.bytes.len() / SECTOR_BYTES);
                self.tables.record_policy(span, placed.policy())?;
                self.tables.put(tail)?;
            }
        }
        Ok(())
    }

    /// Returns how far it got.
    fn publish_start_of(&mut self, inode: &mut Inode, piece: Piece) -> Result<u64> {
        let Range { start, end } = piece.range;
        let unstored = piece.bytes.as_ref().map_or(0, Placed::unstored_len);
        let end = self.punch(inode, start..end - unstored.saturating_sub(MAX_TAIL_BYTES))?;
        self.spend(1);
        let Some(placed) = piece.within(&(start..end)).bytes else {
            self.note_resize(inode, inode.size.max(end))?;
            inode.size = inode.size.max(end);
            return Ok(end);
        };
        self.keep(&placed)?;
        let extent = Extent::new(inode.ino, start, placed.len, placed.address);
        if !self.map(inode, extent.clone())? {
            self.state.fragments.note(self.tables, &extent)?;
        }
        Ok(end)
    }
}
