//! The room that `fallocate` sets aside for the first write of each hole in a range.
//!
//! The rows name the holes, and the store knows their total for each policy. No place on a disk is chosen.

use std::collections::hash_map::{Entry, HashMap};
use std::mem::take;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use itertools::Itertools;
use parking_lot::Mutex;

use super::settings::Settings;
use super::tx::{Transactions, Tx};
use super::{Node, Result};
use crate::format::{Inode, Life, Reservation, View};
use crate::meta::FileExtents;
use crate::store::{Policy, Store};

pub struct Reservations {
    txs: Arc<Transactions>,
    store: Arc<Store>,
    /// What each file has, and the policy under which the store counts it.
    files: Mutex<HashMap<u64, (Policy, u64)>>,
}

impl Reservations {
    /// Adds up what earlier mounts have granted.
    pub fn load(txs: Arc<Transactions>, store: Arc<Store>) -> Result<Self> {
        let this = Self { txs, store, files: Mutex::default() };
        let mut last: Option<(Life, Reservation)> = None;
        loop {
            let (mut page, found) = this.txs.step(|tx| {
                let (page, mut found) = (tx.tables.page(last.as_ref(), tx.budget)?, Vec::new());
                for (_, row) in &page {
                    // A mount that mends the rows may have dropped the file.
                    found.extend(policy_of(tx, row.ino)?.map(|policy| (row.clone(), policy)));
                }
                Ok((page, found))
            })?;
            found.iter().for_each(|(row, policy)| this.add(row.ino, policy, row.end - row.start));
            last = page.pop();
            if last.is_none() {
                return Ok(this);
            }
        }
    }

    /// All of a file's room then counts under this policy.
    fn add(&self, ino: u64, policy: &Policy, bytes: u64) {
        let (mut files, space) = (self.files.lock(), &self.store.space);
        let (old, before) = files.remove(&ino).unwrap_or_default();
        space.add_reserved(policy, (before + bytes) as i64);
        space.add_reserved(&old, -(before as i64));
        files.extend((before + bytes > 0).then(|| (ino, (policy.clone(), before + bytes))));
    }

    fn subtract(&self, ino: u64, bytes: u64) {
        if let Entry::Occupied(mut file) = self.files.lock().entry(ino) {
            let (policy, left) = file.get_mut();
            self.store.space.add_reserved(policy, -(bytes.min(*left) as i64));
            *left = left.saturating_sub(bytes);
            if *left == 0 {
                file.remove();
            }
        }
    }

    /// Counts each file's room under the policy that it has now, if any may have got another.
    pub fn follow_settings(&self) -> Result<()> {
        if !self.are_none() && take(&mut self.txs.state.lock().rules.have_changed_for_files) {
            let files = self.files.lock().keys().copied().collect_vec();
            for ino in files {
                let policy = self.txs.step(|tx| policy_of(tx, ino))?;
                policy.iter().for_each(|policy| self.add(ino, policy, 0));
            }
        }
        Ok(())
    }

    /// A file's room, and the policy under which it counts.
    pub fn of(&self, ino: u64) -> Option<(Policy, u64)> {
        self.files.lock().get(&ino).cloned()
    }

    fn are_none(&self) -> bool {
        self.store.space.reserved_bytes.load(Relaxed) == 0
    }

    /// For how much of a short range room is set aside.
    pub fn within(&self, ino: u64, range: &Range<u64>) -> Result<u64> {
        if self.are_none() {
            return Ok(0);
        }
        self.follow_settings()?;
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
    pub fn record(&self, ino: u64, range: &Range<u64>, policy: &Policy, paid: u64) -> Result<()> {
        let mut at = range.start;
        let mut record_all = || {
            while at < range.end {
                let (bytes, whole);
                (bytes, at, whole) = self.txs.step(|tx| {
                    let (holes, until) = unreserved_holes(tx, ino, at..range.end)?;
                    tx.require_quota_to_grow(&tx.file(Node(ino))?, total(&holes))?;
                    for &Range { start, end } in &holes {
                        tx.tables.put(Reservation { ino, end, start })?;
                    }
                    Ok((total(&holes), until, policy_of(tx, ino)?))
                })?;
                self.add(ino, whole.as_ref().unwrap_or(policy), bytes);
            }
            Ok(())
        };
        let outcome = record_all();
        self.store.space.add_reserved(policy, -(paid as i64));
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
            self.subtract(ino, bytes);
            if is_all {
                break;
            }
        }
        Ok(())
    }
}

/// None if there is no such file.
fn policy_of(tx: &mut Tx, ino: u64) -> Result<Option<Policy>> {
    let Some(file) = tx.tables.get::<Inode>(View::LIVE, &(ino,))? else { return Ok(None) };
    let in_effect = tx.in_effect(&file)?.unwrap_or_default();
    policy_under(tx, &file, &in_effect.settings).map(Some)
}

/// That of the file once its room is written, which may lie past its end.
pub fn policy_under(tx: &Tx, file: &Inode, settings: &Settings) -> Result<Policy> {
    Ok(settings.for_writes(file.size.max(tx.tables.reserved_until(file.ino)?)))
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
