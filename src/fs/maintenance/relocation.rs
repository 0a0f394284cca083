//! Points extents at the new place of their bytes, and drops the spans that none names any more.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::losses::as_extents_see;
use super::moves::{Version, without_losses};
use super::{Move, Moves};
use crate::format::{Extent, FramesRow, Loss, MAX_SPAN_OFFSET, PolicyRow, View};
use crate::fs::Syncer;
use crate::meta::{AddressCursor, Meta};
use crate::store::{Segment, Store, Stretch};

/// How many extents one pass holds in memory.
pub const EXTENTS_PER_PASS: usize = 128 << 10;
const COMMIT_AFTER_BYTES: usize = 2 << 20;

pub struct Relocator {
    pub(super) meta: Arc<Meta>,
    pub(super) syncer: Arc<Syncer>,
}

impl Relocator {
    /// Moves all that is used of these closed spans, but for their losses, a new span at a time.
    /// They have one policy, and the copy keeps it.
    /// `copy` makes each durable, and puts it in the catalog, before any extent names it.
    pub fn move_out(
        &self,
        spans: &[u64],
        losses: &[Loss],
        copy: impl Fn(&Moves) -> io::Result<()>,
    ) -> io::Result<()> {
        let Store { allocator, catalog, .. } = &*self.meta.store;
        let policy = spans.iter().find_map(|span| catalog.policy_of(*span)).unwrap_or_default();
        let (losses, max_bytes) =
            (as_extents_see(&self.meta, losses)?, allocator.max_copy_bytes(&policy));
        loop {
            let whole = spans.iter().map(|span| (*span, 0..MAX_SPAN_OFFSET));
            let extents = extents_at(&self.meta, whole, EXTENTS_PER_PASS, |_| Ok(true))?;
            let readable = without_losses(&extents, &losses);
            if readable.is_empty() {
                return Ok(());
            }
            let moves = Moves::new(&readable, max_bytes, allocator.new_id(), policy.clone());
            copy(&moves)?;
            self.repoint(&moves, extents)?;
            self.follow(&moves, |_| Ok(true))?;
        }
    }

    /// Where the bytes of some pieces are to be had, in their order.
    pub fn locate(&self, pieces: &[Move]) -> io::Result<Vec<Stretch>> {
        let (store, mut all) = (&self.meta.store, Vec::with_capacity(pieces.len()));
        for some in pieces.chunks(store.tuning.batch_rows) {
            all.append(&mut self.meta.with(|rows| {
                let mut its = Vec::new();
                some.iter()
                    .try_for_each(|it| rows.frames().locate(store, (it.from, it.len), &mut its))?;
                io::Result::Ok(its)
            })?);
        }
        Ok(all)
    }

    /// For a copy whose segments are in the catalog. They go when its span does.
    pub fn record_frames(&self, frames: &[FramesRow]) -> io::Result<()> {
        frames.chunks(self.meta.store.tuning.batch_rows).try_for_each(|some| {
            self.meta.with(|rows| some.iter().try_for_each(|row| rows.put(row.clone())))
        })
    }

    /// Points the extents on bytes that were copied at the copy, in the files that `admits` admits,
    /// and commits. Users may split and clone them meanwhile.
    pub(super) fn follow(
        &self,
        moves: &Moves,
        mut admits: impl FnMut(u64) -> io::Result<bool>,
    ) -> io::Result<()> {
        loop {
            let is_due = |it: &Extent| Ok(moves.touches(it) && admits(it.ino)?);
            let extents = extents_at(&self.meta, moves.sources(), EXTENTS_PER_PASS, is_due)?;
            if !self.repoint(moves, extents)? {
                return Ok(self.syncer.commit()?);
            }
        }
    }

    /// Points those of the extents at the copy that are still as given. Returns whether any of them
    /// lay in what was copied.
    fn repoint(&self, moves: &Moves, mut extents: Vec<Version>) -> io::Result<bool> {
        extents.retain(|(_, extent)| moves.touches(extent));
        extents.sort_by_key(|(life, extent)| (extent.ino, life.died, extent.start));
        for some in extents.chunks(self.meta.store.tuning.batch_rows) {
            let pending_bytes = self.meta.with(|rows| {
                let mut unchanged = Vec::with_capacity(some.len());
                for version @ (life, extent) in some {
                    if rows.version(life.died, &(extent.ino, extent.end))?.as_ref() == Some(version)
                    {
                        rows.delete_version(life.died, extent)?;
                        unchanged.push(version.clone());
                    }
                }
                let mut moved = moves.apply(&unchanged);
                // The first may continue the last of the step before.
                if let Some((life, first)) = moved.first_mut()
                    && let Some((its_life, before)) =
                        rows.version::<Extent>(life.died, &(first.ino, first.start))?
                    && its_life == *life
                    && before.adjoins(first)
                {
                    rows.delete_version(life.died, &before)?;
                    *first = Extent { end: first.end, ..before };
                }
                moved.into_iter().try_for_each(|(life, it)| rows.put_version(life, it))?;
                io::Result::Ok(rows.pending_bytes())
            })?;
            if pending_bytes > COMMIT_AFTER_BYTES {
                self.syncer.commit()?;
            }
        }
        Ok(!extents.is_empty())
    }

    /// Takes a closed span out of the rows and the catalog, and returns its segments. None if an
    /// extent names it; once none does, none ever can again.
    pub fn drop_span(&self, span: u64) -> io::Result<Option<Vec<Arc<Segment>>>> {
        let Meta { store, .. } = &*self.meta;
        loop {
            let dropped = self.meta.with(|rows| {
                if rows.usage(span).extents > 0 {
                    return Ok(Some(None));
                } else if rows.extents().any_in_span(span)? {
                    return Err(rows.damaged("its extents do not add up"));
                }
                let tails = rows.tails(span, 0..u64::MAX, store.tuning.batch_rows)?;
                if !tails.is_empty() {
                    return tails.iter().try_for_each(|tail| rows.delete(tail)).map(|()| None);
                }
                let frames = rows.frames().rows(span, 0, store.tuning.batch_rows)?;
                if !frames.is_empty() {
                    return frames.iter().try_for_each(|row| rows.delete(row)).map(|()| None);
                }
                rows.get::<PolicyRow>(View::LIVE, &(span,))?
                    .map_or(Ok(()), |row| rows.delete(&row))?;
                rows.losses_in(span)?.iter().try_for_each(|loss| rows.delete(loss))?;
                let segments = store.catalog.of_span(span);
                store.catalog.replace(&segments, &[]);
                Ok(Some(Some(segments)))
            })?;
            if let Some(segments) = dropped {
                return Ok(segments);
            }
        }
    }
}

/// A pass's worth of the extents that lie on what is moved.
pub fn extents_on(meta: &Meta, moves: &Moves) -> io::Result<Vec<Version>> {
    extents_at(meta, moves.sources(), EXTENTS_PER_PASS, |extent| Ok(moves.touches(extent)))
}

/// About `limit` extents of any generation that reach into these offsets of these spans, and that
/// `admits` admits, in the order of their addresses. Other calls go on while it looks.
pub fn extents_at(
    meta: &Meta,
    ranges: impl Iterator<Item = (u64, Range<u64>)>,
    limit: usize,
    mut admits: impl FnMut(&Extent) -> io::Result<bool>,
) -> io::Result<Vec<Version>> {
    let (mut found, batch) = (Vec::new(), meta.store.tuning.batch_rows);
    for (span, offsets) in ranges {
        let mut cursor = AddressCursor::new(span, offsets);
        while !cursor.is_done() && found.len() < limit {
            let some = meta.with(|rows| rows.extents().at_addresses(&mut cursor, batch))?;
            for version in some {
                found.extend(admits(&version.1)?.then_some(version));
            }
        }
    }
    found.sort_unstable_by_key(|(life, it)| (it.address(), it.ino, life.died, it.end));
    found.dedup();
    Ok(found)
}
