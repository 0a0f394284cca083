//! Points extents at the new place of their bytes, and drops the spans that none names any more.

use std::io;
use std::sync::Arc;

use super::Moves;
use super::moves::{Version, without_losses};
use crate::format::{Extent, Loss};
use crate::fs::Syncer;
use crate::meta::Meta;
use crate::store::Segment;

/// How many extents one pass holds in memory, and how many it changes while it holds the rows.
const EXTENTS_PER_PASS: usize = 256 << 10;
const EXTENTS_PER_STEP: usize = 1024;
const STEPS_PER_COMMIT: usize = 64;

pub struct Relocator {
    pub(super) meta: Arc<Meta>,
    pub(super) syncer: Arc<Syncer>,
}

impl Relocator {
    /// Moves all that is used of these closed spans, but for their losses, a new span at a time.
    /// `copy` makes each durable, and puts it in the catalog, before any extent names it.
    pub fn move_out(
        &self,
        spans: &[u64],
        losses: &[Loss],
        copy: impl Fn(&Moves) -> io::Result<()>,
    ) -> io::Result<()> {
        let allocator = &self.meta.store.allocator;
        loop {
            let extents = self.extents_in(spans)?;
            let readable = without_losses(&extents, losses);
            if readable.is_empty() {
                return Ok(());
            }
            let moves = Moves::new(&readable, allocator.max_span_bytes(), allocator.new_id());
            copy(&moves)?;
            self.repoint(&moves, extents)?;
            // Users may have split or cloned some of them meanwhile.
            while self.repoint(&moves, self.extents_in(spans)?)? {}
            self.syncer.commit()?;
        }
    }

    /// The first extents of these spans, in the order of their addresses within each.
    fn extents_in(&self, spans: &[u64]) -> io::Result<Vec<Version>> {
        let mut extents = Vec::new();
        for &span in spans {
            if let Some(limit) = EXTENTS_PER_PASS.checked_sub(extents.len()).filter(|&it| it > 0) {
                extents.extend(self.meta.with(|rows| rows.extents_in_span(span, limit))?);
            }
        }
        Ok(extents)
    }

    /// Points those of the extents at the copy that are still as given. Returns whether any of them
    /// lay in what was copied.
    fn repoint(&self, moves: &Moves, mut extents: Vec<Version>) -> io::Result<bool> {
        extents.retain(|(_, extent)| moves.touches(extent));
        extents.sort_by_key(|(life, extent)| (extent.ino, life.died, extent.start));
        for (step, some) in extents.chunks(EXTENTS_PER_STEP).enumerate() {
            self.meta.with(|rows| {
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
                moved.into_iter().try_for_each(|(life, it)| rows.put_version(life, it))
            })?;
            if step % STEPS_PER_COMMIT == STEPS_PER_COMMIT - 1 {
                self.syncer.commit()?;
            }
        }
        Ok(!extents.is_empty())
    }

    /// Takes a closed span out of the rows and the catalog, and returns its segments. None if an
    /// extent names it; once none does, none ever can again.
    pub fn drop_span(&self, span: u64) -> io::Result<Option<Vec<Arc<Segment>>>> {
        self.meta.with(|rows| {
            if rows.usage().contains_key(&span) {
                return Ok(None);
            } else if !rows.extents_in_span(span, 1)?.is_empty() {
                return Err(rows.damaged("its extents do not add up"));
            }
            rows.tails(span, 0..u64::MAX)?.iter().try_for_each(|tail| rows.delete(tail))?;
            let losses = rows.all::<Loss>()?;
            losses.iter().filter(|it| it.span == span).try_for_each(|loss| rows.delete(loss))?;
            let segments = self.meta.store.catalog.of_span(span);
            self.meta.store.catalog.replace(&segments, &[]);
            Ok(Some(segments))
        })
    }
}
