//! The room that `fallocate` sets aside for the first write of each hole in a range.
//!
//! The rows name the holes, and the store knows their total. No place on a disk is chosen.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use itertools::Itertools;

use super::tx::{Transactions, Tx};
use super::{Node, Result};
use crate::format::{Inode, Life, Reservation, View};
use crate::meta::FileExtents;
use crate::store::Store;

pub struct Reservations {
    txs: Arc<Transactions>,
    store: Arc<Store>,
}

impl Reservations {
    /// Adds up what earlier mounts have granted.
    pub fn load(txs: Arc<Transactions>, store: Arc<Store>) -> Result<Self> {
        let mut last: Option<(Life, Reservation)> = None;
        loop {
            let (mut page, bytes) = txs.step(|tx| {
                let (page, mut bytes) = (tx.tables.page(last.as_ref(), tx.budget)?, 0);
                for (_, row) in &page {
                    // A mount that mends the rows may have dropped the file.
                    let file = tx.tables.get::<Inode>(View::LIVE, &(row.ino,))?;
                    bytes += file.map_or(0, |_| row.end - row.start);
                }
                Ok((page, bytes))
            })?;
            store.space.reserved_bytes.fetch_add(bytes, Relaxed);
            last = page.pop();
            if last.is_none() {
                return Ok(Self { txs, store });
            }
        }
    }

    fn are_none(&self) -> bool {
        self.store.space.reserved_bytes.load(Relaxed) == 0
    }

    /// For how much of a short range room is set aside.
    pub fn within(&self, ino: u64, range: &Range<u64>) -> Result<u64> {
        if self.are_none() {
            return Ok(0);
        }
        let rows =
            self.txs.step(|tx| Ok(tx.tables.reservations(ino, range.clone(), usize::MAX)?))?;
        Ok(rows.iter().map(|row| overlap(row, range)).sum())
    }

    /// How much room it would take to reserve a range.
    pub fn needed_for(&self, ino: u64, range: &Range<u64>) -> Result<u64> {
        let (mut at, mut bytes) = (range.start, 0);
        while at < range.end {
            let holes;
            (holes, at) = self.txs.step(|tx| unreserved_holes(tx, ino, at..range.end))?;
            bytes += total(&holes);
        }
        Ok(bytes)
    }

    /// Records a range's holes. The caller has had the store set `paid` bytes aside for them.
    pub fn record(&self, ino: u64, range: &Range<u64>, paid: u64) -> Result<()> {
        let (space, mut at, mut recorded) = (&self.store.space, range.start, 0);
        let mut record_all = || {
            while at < range.end {
                let bytes;
                (bytes, at) = self.txs.step(|tx| {
                    let (holes, until) = unreserved_holes(tx, ino, at..range.end)?;
                    tx.require_quota_to_grow(&tx.file(Node(ino))?, total(&holes))?;
                    for &Range { start, end } in &holes {
                        tx.tables.put(Reservation { ino, end, start })?;
                    }
                    Ok((total(&holes), until))
                })?;
                recorded += bytes;
            }
            Ok(())
        };
        let outcome = record_all();
        // Pages of a mapping may have been written since the holes were counted.
        space.reserved_bytes.fetch_add(recorded.saturating_sub(paid), Relaxed);
        space.unreserve(paid.saturating_sub(recorded));
        outcome
    }

    /// Gives back the room of a range that has been written, or is not to be.
    pub fn release(&self, ino: u64, range: Range<u64>) -> Result<()> {
        while !self.are_none() && !range.is_empty() {
            let (bytes, is_all) = self.txs.step(|tx| {
                let rows = tx.tables.reservations(ino, range.clone(), tx.budget)?;
                for row in &rows {
                    if row.end > range.end {
                        tx.tables.put(Reservation { start: range.end, ..*row })?;
                    } else {
                        tx.tables.delete(row)?;
                    }
                    if row.start < range.start {
                        tx.tables.put(Reservation { end: range.start, ..*row })?;
                    }
                }
                Ok((rows.iter().map(|row| overlap(row, &range)).sum(), rows.len() < tx.budget))
            })?;
            self.store.space.unreserve(bytes);
            if is_all {
                break;
            }
        }
        Ok(())
    }
}

fn overlap(row: &Reservation, range: &Range<u64>) -> u64 {
    row.end.min(range.end) - row.start.max(range.start)
}

fn total(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

/// How many bytes of a short range of a live file are holes for which no room is set aside.
pub fn unreserved_bytes(tx: &Tx, ino: u64, mut range: Range<u64>) -> Result<u64> {
    let mut bytes = 0;
    while !range.is_empty() {
        let (holes, until) = unreserved_holes(tx, ino, range.clone())?;
        (bytes, range.start) = (bytes + total(&holes), until);
    }
    Ok(bytes)
}

/// Those at the start of a range, as far as one step gets, and how far that is.
fn unreserved_holes(tx: &Tx, ino: u64, range: Range<u64>) -> Result<(Vec<Range<u64>>, u64)> {
    let limit = tx.budget.max(1);
    let FileExtents { extents, until } =
        tx.tables.extents().of_file(View::LIVE, ino, range.clone(), limit)?;
    let rows = tx.tables.reservations(ino, range.start..until, limit)?;
    let until = rows.get(limit - 1).map_or(until, |last| last.end.min(until));
    let pieces = tx.state.overlay(Node(ino)).into_iter();
    let pieces = pieces.flat_map(|overlay| overlay.overlapping(range.start..until));
    let taken = pieces
        .filter(|piece| piece.bytes.is_some())
        .map(|piece| (piece.range.start, piece.range.end))
        .chain(extents.iter().map(|extent| (extent.start, extent.end)))
        .chain(rows.iter().map(|row| (row.start, row.end)));
    let (mut holes, mut at) = (Vec::new(), range.start);
    for (start, end) in taken.sorted().chain([(until, until)]) {
        holes.extend(Some(at..start.min(until)).filter(|hole| !hole.is_empty()));
        at = at.max(end);
    }
    Ok((holes, until))
}
