//! Gives space back: dead spans, rows of deleted snapshots, and shards that nothing names.

use std::collections::HashSet;
use std::io;

use super::Upkeep;
use super::moves::stretches;
use super::worker::Memory;
use crate::disk::{DiskId, Io, Lane, Replies};
use crate::meta::{Chore, Entry, Extent, Inode, Life, Loss, Table, Tables, Time, View, Xattr};
use crate::store::{Damage, SHARD_FOLDER, Segment};

const ROWS_PER_STEP: usize = 2048;
const STEPS_PER_TASK: usize = 32;

/// How far the purge has got in each table that snapshots keep.
#[derive(Default)]
pub struct Purge {
    /// When the snapshot was deleted that this pass is for.
    cause: Time,
    extents: Pass<Extent>,
    inodes: Pass<Inode>,
    entries: Pass<Entry>,
    xattrs: Pass<Xattr>,
}

#[derive(Default)]
enum Pass<T> {
    #[default]
    Start,
    After((Life, T)),
    Done,
}

impl<T: Table> Pass<T> {
    /// Returns whether there was anything left to look at.
    fn advance(&mut self, rows: &mut Tables) -> io::Result<bool> {
        let mut page = match self {
            Self::Start => rows.page::<T>(None, ROWS_PER_STEP)?,
            Self::After(last) => rows.page(Some(last), ROWS_PER_STEP)?,
            Self::Done => return Ok(false),
        };
        for (life, row) in &page {
            if life.is_over() && !rows.is_pinned(life.born..life.died) {
                rows.delete_version(life.died, row)?;
            }
        }
        *self = page.pop().map_or(Self::Done, Self::After);
        Ok(true)
    }
}

impl Upkeep {
    pub(super) fn purge(&self, purge: &mut Purge) -> io::Result<()> {
        for _ in 0..STEPS_PER_TASK {
            let has_more = self.rows(|rows| {
                let chore: Chore = rows.expect(View::LIVE, &(Chore::PURGE.to_vec().into(),))?;
                if chore.finished != purge.cause {
                    *purge = Purge { cause: chore.finished, ..Purge::default() };
                }
                let has_more = purge.extents.advance(rows)?
                    || purge.inodes.advance(rows)?
                    || purge.entries.advance(rows)?
                    || purge.xattrs.advance(rows)?;
                if !has_more {
                    *purge = Purge::default();
                    rows.put(Chore { cursor: 0, ..chore })?;
                }
                Ok(has_more)
            })?;
            if !has_more {
                break;
            }
        }
        Ok(self.fs.commit()?)
    }

    pub(super) fn drop_spans(&self, spans: &[u64], memory: &mut Memory) -> io::Result<()> {
        // A span that is closed, and that no extent names, can never be named again.
        for &span in spans.iter().filter(|span| !self.store.is_open(**span)) {
            self.rows(|rows| {
                if rows.usage().contains_key(&span) {
                    return Ok(());
                } else if !rows.extents_in_span(span, 1)?.is_empty() {
                    return Err(rows.damaged("its extents do not add up"));
                }
                rows.tails(span, 0..u64::MAX)?.iter().try_for_each(|tail| rows.delete(tail))?;
                let losses = rows.all::<Loss>()?;
                losses
                    .iter()
                    .filter(|it| it.span == span)
                    .try_for_each(|loss| rows.delete(loss))?;
                let segments = self.store.catalog.of_span(span);
                self.store.catalog.replace(&segments, &[]);
                memory.dropped.extend(segments);
                memory.measured.remove(&span);
                memory.settled.remove(&span);
                Ok(())
            })?;
        }
        // The record must be durable first: until it is, a mount would look for these shards.
        self.fs.commit()?;
        memory.dropped.drain(..).for_each(|stored| self.store.discard(&stored));
        self.look_at_space();
        Ok(())
    }

    /// Deletes a disk's shards that nothing names, and reports those that it lacks.
    pub(super) fn sweep(&self, id: DiskId) -> io::Result<()> {
        let Some(disk) = self.store.disks.get(id) else { return Ok(()) };
        let segments = self.store.catalog.all();
        self.fs.commit()?;
        let mut found = HashSet::new();
        for folder in Replies::call(&disk, Lane::Care, |io| io.list(SHARD_FOLDER))? {
            let folder = format!("{SHARD_FOLDER}/{folder}");
            let list = move |io: &Io| match io.list(&folder) {
                Err(error) if Io::is_about_the_file(&error) => Ok(Vec::new()),
                names => Ok(names?.iter().map(|name| format!("{folder}/{name}")).collect()),
            };
            found.extend(Replies::call(&disk, Lane::Care, list)?);
        }
        let checkpoint = self.meta.checkpoint_segment();
        for stored in segments.iter().chain([&checkpoint]) {
            let column = stored.segment.disks.iter().position(|disk| *disk == id);
            if let Some(column) = column.filter(|&it| !found.remove(&stored.segment.shard_name(it)))
            {
                // A checkpoint may be newer than the listing.
                if self.store.has_its_head(stored, column) == Some(false) {
                    self.store.damage.report(stored, Damage::Shard { column });
                }
            }
        }
        let known: HashSet<u64> = segments.iter().map(|stored| stored.segment.id).collect();
        let is_stray = |name: &String| {
            let shard = name.rsplit('/').next().and_then(Segment::parse_shard_name);
            shard.is_some_and(|(it, _)| known.contains(&it) || !self.store.catalog.is_leased(it))
        };
        for name in found.into_iter().filter(is_stray) {
            self.require_running()?;
            Replies::call(&disk, Lane::Care, move |io| {
                io.expect(id).and_then(|()| io.remove(&name))
            })?;
        }
        self.unswept.lock().remove(&id);
        Ok(())
    }

    /// Finds out how much of each span is really in use, which clones and snapshots obscure.
    pub(super) fn measure_shared_spans(&self, memory: &mut Memory) -> io::Result<()> {
        const MAX_EXTENTS: usize = 1 << 20;
        for span in self.census(&memory.measured)?.spans {
            if memory.measured.get(&span.id).is_none_or(|(usage, _)| *usage != span.usage) {
                let (usage, extents) = self.rows(|rows| {
                    Ok((
                        rows.usage().get(&span.id).copied(),
                        rows.extents_in_span(span.id, MAX_EXTENTS)?,
                    ))
                })?;
                let bytes = stretches(&extents).iter().map(|(_, len)| len).sum();
                let usage = usage.filter(|_| extents.len() < MAX_EXTENTS);
                memory.measured.extend(usage.map(|usage| (span.id, (usage, bytes))));
            }
        }
        Ok(())
    }

    pub(super) fn look_at_space(&self) {
        self.store.disks.probe(self.meta.is_writer());
        self.store.refresh_capacity();
    }
}
