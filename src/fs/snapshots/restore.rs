//! Makes live rows those of a snapshot or a draft, in short steps that count as one.
//!
//! A row says that a restore is under way, and a mount that finds it finishes it before it serves.
//! Until then a fence keeps every call from the inodes, whose rows may disagree. Each inode's own
//! row changes last, so whatever was begun is found again.

use std::ops::Range;
use std::sync::Arc;

use roaring::RoaringTreemap;

use super::compare::{Comparison, NameChange, Pair};
use super::draft::Draft;
use super::refuse;
use super::transfers::conclude;
use crate::format::{
    DraftRow, Entry, Extent, Inode, JobRow, Life, NEVER, ROOT_INO, Table, Time, View, Xattr,
};
use crate::fs::fence::Fence;
use crate::fs::tx::Tx;
use crate::fs::{Error, Fs, Node, Outdated, Result};
use crate::meta::{FileExtents, Tables};
use crate::text::Bytes;

/// Added to the epoch of a folder that comes back while the kernel still knows it as removed. The
/// kernel would let nothing be made in it, and by this takes it for another.
const REVIVAL: u32 = 1 << 24;
/// The journal's copies, and those of the checkpoints for which the disks keep room.
const ROOM_PER_ROW_BYTE: u64 = 16;
/// So a few files can be restored in a full pool.
const ROW_BYTES_FROM_THE_RESERVE: u64 = 64 << 10;

/// The kernel must be told even of a restore that has failed part-way.
#[must_use]
pub struct Restored {
    pub outdated: Arc<Outdated>,
    pub outcome: Result<()>,
}

impl Restored {
    pub fn not_begun(error: Error) -> Self {
        Self { outdated: Arc::default(), outcome: Err(error) }
    }
}

/// Fails unless the pool has room for copies of these inodes' rows. A restore cannot be given up
/// half way, and a pool whose rows have outgrown its disks' reserves cannot even delete.
pub fn require_room(fs: &Fs, trees: &Comparison, pairs: impl Iterator<Item = Pair>) -> Result<()> {
    let all_rows = fs.meta.totals(|rows| rows.checkpoint_bytes());
    if fs.store.space.available_bytes() / ROOM_PER_ROW_BYTE >= all_rows {
        return Ok(());
    }
    let bytes = pairs.map(|pair| trees.row_bytes(pair)).sum::<std::io::Result<u64>>()?;
    let needed = bytes.saturating_sub(ROW_BYTES_FROM_THE_RESERVE) * ROOM_PER_ROW_BYTE;
    match fs.require_room(needed) {
        Err(Error::NoSpace) => refuse!(
            "the pool is too full to record this, which needs {} free\n  \
             Delete some files or snapshots first.",
            Bytes(needed)
        ),
        outcome => outcome,
    }
}

/// The same for the restore of a generation.
pub fn require_room_for(fs: &Fs, view: View, inodes: &RoaringTreemap) -> Result<()> {
    if fs.meta.with(|rows| may_revive(rows, view))? {
        return Ok(());
    }
    let trees = Comparison::of_pool(&fs.meta, View::LIVE, view);
    require_room(fs, &trees, inodes.iter().map(|ino| (Some(ino), ino)))
}

fn intent(view: View) -> JobRow {
    JobRow {
        name: JobRow::RESTORE.to_vec().into(),
        cursor: u64::from(view.0) + 1,
        finished: Time(0),
    }
}

/// From the step in which this is called, the restore happens whatever else does.
pub fn decide(tx: &mut Tx, view: View) -> Result<()> {
    Ok(tx.tables.put(intent(view))?)
}

/// Runs `prepare` with all live inodes fenced, and carries out the restore that it may [`decide`]
/// on. The caller holds the lock on the generations.
pub fn behind_a_fence(fs: &Fs, prepare: impl FnOnce(&Outdated) -> Result<()>) -> Restored {
    let outdated = fs.txs.state.lock().beliefs.begin_restore();
    let raised = fs.change_at_rest(|tx| {
        tx.state.fence = Fence::All;
        Ok(())
    });
    let outcome = raised.and_then(|()| {
        let prepared = prepare(&outdated);
        let finished = finish(fs, &outdated);
        prepared.and(finished)?;
        fs.syncer.commit().map_err(|error| Error::NotDurable(error.into()))
    });
    Restored { outdated, outcome }
}

/// For a mount that does not serve yet. One that writes nothing finishes it in its working copy.
pub fn recover(fs: &Fs) -> Result<()> {
    finish(fs, &Outdated::default())
}

/// Takes up a restore that has failed in this mount, if there is one.
pub fn retry(fs: &Fs) -> Option<Restored> {
    let is_stuck = || fs.txs.state.lock().is_fence_stuck;
    let _alone = is_stuck().then(|| fs.generations.lock())?;
    let outdated = fs.txs.state.lock().beliefs.begin_restore();
    let outcome = finish(fs, &outdated);
    Some(Restored { outdated, outcome })
}

/// Takes the fence down, unless it fails.
fn finish(fs: &Fs, outdated: &Outdated) -> Result<()> {
    let carried_out = carry_out(fs, outdated);
    fs.txs.move_fence(|state| {
        state.is_fence_stuck = carried_out.is_err();
        if !state.is_fence_stuck {
            state.fence = Fence::Down;
        }
    });
    let unused = carried_out?;
    unused.iter().filter(|_| fs.meta.is_writer()).try_for_each(|ino| fs.reap(ino))
}

/// Returns the inodes that are left with no name and no user.
fn carry_out(fs: &Fs, outdated: &Outdated) -> Result<RoaringTreemap> {
    let (under_way, drafts) =
        fs.txs.step(|tx| Ok((tx.tables.restore_under_way()?, tx.tables.all::<DraftRow>()?)))?;
    let mut unused = RoaringTreemap::new();
    if let Some(view) = under_way {
        let (trees, draft) = (Comparison::of_pool(&fs.meta, View::LIVE, view), Draft { fs, view });
        let row = drafts.iter().find(|it| it.generation == view.0);
        let inodes = Arc::new(if row.is_some() { draft.edited()? } else { trees.touched()? });
        // After a crash, a snapshot's restore would undo what others had done meanwhile.
        if row.is_some() {
            fs.txs.move_fence(|state| state.fence = Fence::Around(inodes.clone()));
        }
        let may_revive = fs.meta.with(|rows| may_revive(rows, view))?;
        let marked = RoaringTreemap::new();
        let mut restore = Restore { fs, trees, may_revive, outdated, unused: &mut unused, marked };
        inodes.iter().try_for_each(|ino| restore.inode(ino))?;
        fs.txs.step(|tx| {
            tx.tables.delete(&intent(view))?;
            row.and_then(|it| it.transfer.0.as_ref()).map_or(Ok(()), |it| conclude(tx, draft, it))
        })?;
    }
    let mut of_rollbacks = drafts.iter().filter(|it| it.transfer.0.is_none());
    of_rollbacks.try_for_each(|it| Draft { fs, view: View(it.generation) }.discard())?;
    Ok(unused)
}

/// Whether no later generation has rows of its own. A row can then live again, and needs no copy.
fn may_revive(rows: &Tables, View(generation): View) -> std::io::Result<bool> {
    let later = generation + 2;
    let deaths = [
        rows.first_death::<Inode>(later)?,
        rows.first_death::<Entry>(later)?,
        rows.first_death::<Extent>(later)?,
    ];
    Ok(!rows.is_pinned(generation + 1..NEVER) && deaths == [None; 3])
}

struct Restore<'a> {
    fs: &'a Fs,
    /// The old side is the live one.
    trees: Comparison<'a>,
    may_revive: bool,
    outdated: &'a Outdated,
    unused: &'a mut RoaringTreemap,
    /// The folders that have been marked as misplaced, or lie in one that has.
    marked: RoaringTreemap,
}

impl Restore<'_> {
    fn step<T>(&self, work: impl FnMut(&mut Tx) -> Result<T>) -> Result<T> {
        // If no commit is possible, the rows still change; it is their record that waits.
        let _ = self.fs.prepare_change();
        self.fs.txs.step(work)
    }

    fn inode(&mut self, ino: u64) -> Result<()> {
        let (live, is_cached) = self.step(|tx| {
            let is_cached = ino == ROOT_INO || tx.state.references.contains_key(&ino);
            Ok((tx.tables.get::<Inode>(View::LIVE, &(ino,))?, is_cached))
        })?;
        let wanted = self.trees.new.inode(ino)?;
        let Some(kind) =
            wanted.as_ref().or(live.as_ref().filter(|it| it.links > 0)).map(Inode::kind)
        else {
            return Ok(());
        };
        self.outdated.nodes.lock().extend(is_cached.then_some(Node(ino)));
        if kind == libc::S_IFDIR {
            self.names(ino, is_cached)?;
        }
        let Some(wanted) = wanted else { return self.orphan(live.expect("it gave the kind")) };
        if kind == libc::S_IFREG {
            if live.as_ref().is_some_and(|live| live.size > wanted.size) {
                self.fs.reservations.release(ino, wanted.size..u64::MAX)?;
            }
            let mut ranges = self.trees.ranges((Some(ino), ino))?.into_iter();
            ranges.try_for_each(|range| self.bytes(&wanted, range))?;
        }
        let xattrs = self.trees.xattrs((Some(ino), ino))?;
        let has_moved = live.as_ref().is_none_or(|it| it.links == 0 || it.parent != wanted.parent);
        let may_be_misplaced = if wanted.is_folder() { has_moved } else { wanted.allocated > 0 };
        self.step(|tx| {
            for (name, value) in xattrs.iter().cloned() {
                match value {
                    Some(value) => tx.tables.put(Xattr { ino, name, value })?,
                    None => tx.tables.delete(&Xattr { ino, name, value: Default::default() })?,
                }
            }
            let mut inode = wanted.clone();
            if let Some(live) = &live {
                let is_removed = live.links == 0 && !tx.state.beliefs.taken_away.contains(&ino);
                let is_dead = is_cached && live.is_folder() && is_removed;
                inode.epoch = live.epoch.wrapping_add(if is_dead { REVIVAL } else { 0 });
            }
            self.put(tx, inode)?;
            if may_be_misplaced && tx.state.rules.are_on {
                tx.state.rules.forget_cached();
                if !tx.tables.home_of(&wanted)?.is_some_and(|home| self.marked.contains(home)) {
                    tx.mark_misplaced(ino)?;
                }
            }
            tx.state.orphans.remove(&ino);
            tx.state.beliefs.taken_away.remove(&ino);
            tx.state.beliefs.resized.extend((is_cached && kind == libc::S_IFREG).then_some(ino));
            Ok(())
        })?;
        self.marked.extend((wanted.is_folder() && has_moved).then_some(ino));
        Ok(())
    }

    /// A file that is open keeps its bytes, as if it had been unlinked.
    fn orphan(&mut self, live: Inode) -> Result<()> {
        let size = if live.is_folder() { 0 } else { live.size };
        let unused = self.step(|tx| {
            tx.tables.put(Inode { links: 0, size, ..live.clone() })?;
            let unused = tx.state.orphan(live.ino);
            tx.state.beliefs.taken_away.extend(unused.is_none().then_some(live.ino));
            Ok(unused)
        })?;
        self.unused.extend(unused);
        Ok(())
    }

    fn names(&self, folder: u64, is_cached: bool) -> Result<()> {
        self.trees.for_each_name((Some(folder), folder), |change| {
            if is_cached && change.is_real() {
                self.outdated.add_name(folder, &change.name);
            }
            let NameChange { old, new, .. } = change;
            self.step(|tx| match (&old, &new) {
                (_, Some(new)) => self.put(tx, new.clone()),
                (old, None) => Ok(old.iter().try_for_each(|old| tx.tables.delete(old))?),
            })
        })
    }

    fn bytes(&self, file: &Inode, mut range: Range<u64>) -> Result<()> {
        self.fs.reservations.release(file.ino, range.clone())?;
        while !range.is_empty() {
            range.start = self.step(|tx| {
                let FileExtents { extents, until } = tx.tables.extents().of_file(
                    self.trees.new.view,
                    file.ino,
                    range.clone(),
                    tx.budget,
                )?;
                // The live inode's counts mean nothing now.
                let mut uncounted = Inode { size: u64::MAX, allocated: u64::MAX, ..file.clone() };
                let done = range.start..tx.punch(&mut uncounted, range.start..until)?;
                for extent in extents.iter().filter(|it| it.start < done.end) {
                    self.put(tx, extent.within(&done))?;
                }
                Ok(done.end)
            })?;
        }
        Ok(())
    }

    fn put<T: Table + PartialEq>(&self, tx: &mut Tx, row: T) -> Result<()> {
        let died = self.trees.new.view.0 + 1;
        if self.may_revive
            && let Some((life, _)) =
                tx.tables.version::<T>(died, &row.key())?.filter(|it| it.1 == row)
        {
            tx.tables.delete_version(died, &row)?;
            return Ok(tx.tables.put_version(Life { died: NEVER, ..life }, row)?);
        }
        Ok(tx.tables.put(row)?)
    }
}
