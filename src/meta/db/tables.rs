//! The tables: every change passes through here, live and in replay alike.
//!
//! Their pages are verified as they are read. Against bad memory, each row carries a checksum too, and
//! their sum is kept. On any sign of damage they refuse all further work, until they are rebuilt
//! from the disks.

use std::any::Any;
use std::cell::Cell;
use std::collections::{BTreeSet, HashSet};
use std::fmt::Display;
use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use rusqlite::{Connection, Params, params_from_iter};
use uuid::Uuid;

use super::Totals;
use super::draft::RowEditor;
use super::inode_cache::InodeCache;
use super::ledger::{Balances, Effect, Ledger};
use super::pages::{PageFile, Pages};
use super::schema;
use super::stamp::Stamp;
use super::stored_row::{row_sum, scan, stored_values};
use super::usage::{Savings, Usage, UsageTable};
use crate::format::{
    Apply, Change, Counters, DraftRow, Extent, FramesRow, Inode, Life, NEVER, Packed, Position,
    QuotaRow, Snapshot, Sql, Table, Time, Transfer, View, weight,
};

/// The kernel caches the file too. A savepoint writes all of this while it holds the tables.
const CACHE_KIB: u32 = 16 << 10;
/// How many rows one step spends on the usage of spans.
const SETTLED_PER_STEP: usize = 2048;
/// A replay lets so many changes of the usage gather.
const MAX_UNSETTLED: usize = 64 << 10;

pub struct Tables {
    pub(in crate::meta) db: Connection,
    pub(in crate::meta) pages: Arc<Pages>,
    is_damaged: Cell<bool>,
    pub(in crate::meta) totals: Totals,
    usage: UsageTable,
    pub(super) balances: Balances,
    inode_cache: InodeCache,
    pub(in crate::meta) counters: Counters,
    /// The generations of the snapshots, of the drafts, and those before drafts.
    pinned: BTreeSet<u32>,
    /// The changes since the last commit, encoded.
    pub(in crate::meta) pending: Vec<u8>,
    /// None of them is worth a commit of its own.
    is_lazy: bool,
    #[cfg(test)]
    pub meter: Cell<Meter>,
}

/// Lets tests bound work without timing it.
#[cfg(test)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Meter {
    pub rows_read: usize,
    pub most_in_a_step: usize,
}

impl Tables {
    /// Lays out the tables in an empty file.
    pub(in crate::meta) fn create(file: PageFile) -> io::Result<Self> {
        let tables = Self::on(file)?;
        tables.execute(&schema::statements()?)?;
        Ok(tables)
    }

    /// Takes up a savepoint.
    pub(in crate::meta) fn resume(file: PageFile) -> io::Result<Self> {
        let mut tables = Self::on(file)?;
        tables.totals = Totals::read(&tables.db).ok_or_else(|| tables.failed("it is outdated"))?;
        tables.usage = tables.checked(UsageTable::load(&tables.db))?;
        tables.balances = tables.checked(Balances::load(&tables.db))?;
        Ok(tables)
    }

    fn on(file: PageFile) -> io::Result<Self> {
        let pages = Pages::new(file);
        let db = pages.connect()?;
        db.set_prepared_statement_cache_capacity(192);
        let tables = Self {
            db,
            pages,
            is_damaged: Cell::new(false),
            totals: Totals::default(),
            usage: UsageTable::default(),
            balances: Balances::default(),
            inode_cache: InodeCache::default(),
            counters: Counters { id: 0, next_ino: 0, generation: 0 },
            pinned: BTreeSet::new(),
            pending: Vec::new(),
            is_lazy: false,
            #[cfg(test)]
            meter: Cell::default(),
        };
        tables.execute(&format!("PRAGMA cache_size = -{CACHE_KIB}; BEGIN"))?;
        Ok(tables)
    }

    /// Reads what live changes need to know, once the rows are loaded.
    pub(in crate::meta) fn load_counters(&mut self) -> io::Result<()> {
        self.counters = self.expect::<Counters>(View::LIVE, &(0,))?;
        self.pinned = self.all::<Snapshot>()?.iter().map(|snapshot| snapshot.generation).collect();
        let drafts = self.all::<DraftRow>()?.into_iter().map(|draft| draft.generation);
        self.pinned.extend(drafts.flat_map(|draft| [draft.saturating_sub(1), draft]));
        if !self.all::<QuotaRow>()?.is_empty() {
            while !self.ledger().count_some(SETTLED_PER_STEP)? {}
        }
        self.settle(usize::MAX).map(drop)
    }

    pub fn is_damaged(&self) -> bool {
        self.is_damaged.get()
    }

    /// Gives the copy up, and returns the error for the call that found it out.
    pub fn damaged(&self, why: impl Display) -> io::Error {
        if !self.is_damaged.replace(true) {
            log::warn!("the working copy is unusable: {why}");
        }
        io::Error::other(format!("the working copy is unusable: {why}"))
    }

    /// Refuses all further work, in silence.
    pub(in crate::meta) fn give_up(&self) {
        self.is_damaged.set(true);
    }

    pub(in crate::meta) fn checked<T>(&self, result: rusqlite::Result<T>) -> io::Result<T> {
        result.map_err(|error| self.failed(error))
    }

    /// Like [`Self::damaged`], with what the pages know of an error that SQLite has passed on.
    pub(in crate::meta) fn failed(&self, error: impl Display) -> io::Error {
        let failure = self.pages.file().failure.take();
        self.damaged(failure.unwrap_or_else(|| error.to_string()))
    }

    fn execute(&self, sql: &str) -> io::Result<()> {
        self.checked(self.db.execute_batch(sql))
    }

    /// Runs `work`. If it fails half way, its changes are taken out of the next commit.
    pub(in crate::meta) fn atomically<T, E: From<io::Error>>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<T, E> {
        if self.is_damaged() {
            return Err(io::Error::other("the working copy is being rebuilt").into());
        }
        let before = self.pending.len();
        #[cfg(test)]
        let read_before = self.meter.get().rows_read;
        let result = work(self);
        #[cfg(test)]
        self.meter.update(|it| Meter {
            most_in_a_step: it.most_in_a_step.max(it.rows_read - read_before),
            ..it
        });
        if result.is_err() && self.pending.len() > before {
            self.pending.truncate(before);
            self.damaged("an operation failed half way");
        } else if self.pending.len() > before {
            // The work is done even if this fails; it is the next step that finds the damage.
            let _ = self.settle_some();
        }
        result
    }

    /// Does a step towards exact figures of the spans' usage. Returns whether they are exact.
    pub fn settle_some(&mut self) -> io::Result<bool> {
        self.settle(SETTLED_PER_STEP)
    }

    fn settle(&mut self, budget: usize) -> io::Result<bool> {
        let settled = self.usage.settle(&self.db, budget);
        self.checked(settled).map(|()| self.usage.unsettled() == 0)
    }

    /// Ends SQLite's transaction, so that the pages hold the rows as they are now.
    pub(in crate::meta) fn flush(&mut self, pool: Uuid, confirmed: Position) -> io::Result<()> {
        self.atomically(|tables| {
            tables.settle(usize::MAX)?;
            let saved = tables.usage.save(&tables.db).and(tables.balances.save(&tables.db));
            tables.checked(saved)?;
            tables.checked(Stamp { pool, confirmed }.write(tables.totals, &tables.db))?;
            tables.execute("COMMIT; BEGIN")
        })
    }

    /// A connection that keeps seeing the rows as they were just flushed.
    pub(in crate::meta) fn freeze(&self) -> io::Result<Connection> {
        self.pages.freeze().map_err(|error| self.failed(error))
    }

    /// What a checkpoint of these rows takes, at most.
    pub fn checkpoint_bytes(&self) -> u64 {
        self.totals.checkpoint_bytes()
    }

    pub fn usage(&self, span: u64) -> Usage {
        self.usage.of(span)
    }

    pub fn total_usage(&self) -> Usage {
        self.usage.total
    }

    pub fn savings(&self) -> Savings {
        self.usage.savings
    }

    pub fn ledger(&mut self) -> Ledger<'_> {
        Ledger(self)
    }

    /// The spans whose usage has changed since they were last taken out of this set.
    pub fn changed_spans(&mut self) -> &mut HashSet<u64> {
        &mut self.usage.changed
    }

    pub fn inode_count(&self) -> u64 {
        self.totals.inodes
    }

    /// Makes changes that wait for the next commit that has others too.
    pub fn lazily<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let was_lazy = self.is_all_lazy();
        let outcome = work(self);
        self.is_lazy = was_lazy;
        outcome
    }

    /// Has the next commit record them in any case.
    pub fn end_laziness(&mut self) {
        self.is_lazy = false;
    }

    pub(in crate::meta) fn is_all_lazy(&self) -> bool {
        self.is_lazy || self.pending.is_empty()
    }

    pub fn pending_bytes(&self) -> usize {
        self.pending.len()
    }

    pub fn new_ino(&mut self) -> u64 {
        self.new_inos(1)
    }

    /// Returns the first.
    pub fn new_inos(&mut self, count: u64) -> u64 {
        self.counters.next_ino += count;
        self.counters.next_ino - count
    }

    pub fn generation(&self) -> u32 {
        self.counters.generation
    }

    /// Whether a snapshot was taken in one of these generations.
    pub fn is_pinned(&self, generations: Range<u32>) -> bool {
        self.pinned.range(generations).next().is_some()
    }

    /// Those among these generations.
    pub fn pinned_in(&self, generations: Range<u32>) -> impl Iterator<Item = u32> {
        self.pinned.range(generations).copied()
    }

    /// The generations around this one that no snapshot was taken in.
    pub fn unpinned_around(&self, generation: u32) -> Range<u32> {
        let start = self.pinned.range(..generation).next_back().map_or(0, |before| before + 1);
        start..self.pinned.range(generation..).next().copied().unwrap_or(NEVER)
    }

    /// Freezes the present generation under a name.
    pub fn take_snapshot(&mut self, name: &[u8], taken: Time) -> io::Result<()> {
        let generation = self.counters.generation;
        self.put(Snapshot { name: name.to_vec().into(), generation, taken })?;
        self.counters.generation += 1;
        self.pinned.insert(generation);
        Ok(())
    }

    /// Freezes the present generation, and makes the next a draft that starts out like it.
    pub fn open_draft(&mut self, transfer: Option<Transfer>) -> io::Result<View> {
        let generation = self.counters.generation + 1;
        self.put(DraftRow { generation, transfer: Packed(transfer.map(Box::new)) })?;
        self.counters.generation += 2;
        self.pinned.extend([generation - 1, generation]);
        Ok(View(generation))
    }

    /// For a generation that no row names any more. What it alone saw stays until it is purged.
    pub fn unpin(&mut self, generation: u32) {
        self.pinned.remove(&generation);
    }

    /// The view is the live one, or a draft's.
    pub fn editor(&mut self, view: View) -> RowEditor<'_> {
        RowEditor(self, view)
    }

    /// Makes `row` the live one of its key.
    pub fn put<T: Table>(&mut self, row: T) -> io::Result<()> {
        self.keep_for_snapshots::<T>(&row.key())?;
        self.put_version(Life { born: self.counters.generation, died: NEVER }, row)
    }

    /// Removes the live row with `row`'s key.
    pub fn delete<T: Table>(&mut self, row: &T) -> io::Result<()> {
        self.keep_for_snapshots::<T>(&row.key())?;
        self.delete_version(NEVER, row)
    }

    fn keep_for_snapshots<T: Table>(&mut self, key: &T::Key) -> io::Result<()> {
        let Some(&pinned) = self.pinned.last().filter(|_| T::VERSIONED) else { return Ok(()) };
        match self.version::<T>(NEVER, key)? {
            Some((Life { born, .. }, old)) if born <= pinned => {
                self.put_version(Life { born, died: self.counters.generation }, old)
            }
            _ => Ok(()),
        }
    }

    /// Changes a row for all who see it, snapshots included.
    pub fn put_version<T: Table>(&mut self, life: Life, row: T) -> io::Result<()> {
        self.change(&Change::Write(life, row.into()))
    }

    pub fn delete_version<T: Table>(&mut self, died: u32, row: &T) -> io::Result<()> {
        self.change(&Change::Erase(died, T::any_key(row.key())))
    }

    fn change(&mut self, change: &Change) -> io::Result<()> {
        if !change.apply_to(self)? {
            return Err(self.damaged("a row that is to go is gone"));
        }
        self.is_lazy = false;
        let pending = std::mem::take(&mut self.pending);
        self.pending = postcard::to_extend(change, pending).expect("changes serialise");
        Ok(())
    }

    /// Applies encoded changes that are in the journal already, whatever their writer believed.
    pub(in crate::meta) fn replay(&mut self, mut changes: &[u8]) -> io::Result<()> {
        while !changes.is_empty() {
            Change::take(&mut changes)?.apply_to(self)?;
            self.bound_unsettled()?;
        }
        Ok(())
    }

    pub(super) fn bound_unsettled(&mut self) -> io::Result<()> {
        if self.usage.unsettled() > MAX_UNSETTLED {
            self.settle(usize::MAX)?;
        }
        Ok(())
    }

    pub(super) fn run<'a>(
        &self,
        sql: &str,
        values: impl Iterator<Item = Sql<'a>>,
    ) -> io::Result<()> {
        let done =
            self.db.prepare_cached(sql).and_then(|mut it| it.execute(params_from_iter(values)));
        self.checked(done).map(drop)
    }

    /// Adds a row to the totals, or with a `sign` of -1 takes it out.
    pub(super) fn count<T: Table>(
        &mut self,
        life: Life,
        row: &T,
        (sum, bytes): (u64, u64),
        sign: i64,
    ) -> io::Result<()> {
        let add =
            |total: &mut u64, n: u64| *total = total.wrapping_add(n.wrapping_mul(sign as u64));
        add(&mut self.totals.imbalance, weight(life, row).unwrap_or(sum));
        let row: &dyn Any = row;
        add(&mut self.totals.sum, sum);
        add(&mut self.totals.rows, 1);
        add(&mut self.totals.row_bytes, bytes);
        add(&mut self.totals.inodes, u64::from(row.is::<Inode>() && !life.is_over()));
        if let Some(extent) = row.downcast_ref::<Extent>() {
            self.usage.count(life, extent, sign);
        } else if let Some(frames) = row.downcast_ref::<FramesRow>() {
            let counted = self.usage.count_frames(&self.db, frames, sign);
            self.checked(counted)?;
        }
        Ok(())
    }

    fn foresee<T: Table>(
        &mut self,
        died: u32,
        old: Option<&T>,
        new: Option<&T>,
    ) -> io::Result<Effect> {
        if died == NEVER { self.ledger().foresee(old, new) } else { Ok(Effect::default()) }
    }

    /// The row of a key that died in a generation.
    pub fn version<T: Table>(&self, died: u32, key: &T::Key) -> io::Result<Option<(Life, T)>> {
        if let Some(found) = self.inode_cache.get(key).filter(|_| died == NEVER) {
            return Ok(Some(found));
        }
        let found = self
            .first(T::SELECT_VERSION, params_from_iter(T::key_values(key).chain([died.into()])))?;
        Ok(found.inspect(|(life, row)| self.inode_cache.note(*life, row)))
    }

    pub fn get<T: Table>(&self, view: View, key: &T::Key) -> io::Result<Option<T>> {
        if view == View::LIVE {
            return Ok(self.version(NEVER, key)?.map(|(_, row)| row));
        }
        Ok(self.visible(view, key)?.map(|(_, row)| row))
    }

    pub(super) fn visible<T: Table>(
        &self,
        view: View,
        key: &T::Key,
    ) -> io::Result<Option<(Life, T)>> {
        let values = params_from_iter(T::key_values(key).chain([view.0.into()]));
        let found = self.first::<T>(T::SELECT_VISIBLE, values)?;
        Ok(found.filter(|(life, _)| life.born <= view.0))
    }

    /// A row that other rows say exists.
    pub fn expect<T: Table>(&self, view: View, key: &T::Key) -> io::Result<T> {
        self.get(view, key)?
            .ok_or_else(|| self.damaged(format_args!("a row of {} is gone", T::NAME)))
    }

    fn first<T: Table>(&self, sql: &str, values: impl Params) -> io::Result<Option<(Life, T)>> {
        let mut found = None;
        self.scan(sql, values, |life, row| {
            found = Some((life, row));
            ControlFlow::Break(())
        })?;
        Ok(found)
    }

    pub(in crate::meta) fn scan<T: Table>(
        &self,
        sql: &str,
        values: impl Params,
        each: impl FnMut(Life, T) -> ControlFlow<()>,
    ) -> io::Result<()> {
        #[cfg(test)]
        let each = {
            let mut each = each;
            move |life, row| {
                self.meter.update(|it| Meter { rows_read: it.rows_read + 1, ..it });
                each(life, row)
            }
        };
        self.checked(scan(&self.db, sql, values, each))
    }
}

impl Apply for Tables {
    fn write_row<T: Table>(&mut self, life: Life, row: &T) -> io::Result<()> {
        let old = self.version::<T>(life.died, &row.key())?;
        let effect = self.foresee(life.died, old.as_ref().map(|it| &it.1), Some(row))?;
        let (sum, bytes) = row_sum(life, row);
        self.run(T::REPLACE, stored_values(life, row, sum))?;
        self.count(life, row, (sum, bytes), 1)?;
        self.inode_cache.note(life, row);
        old.iter().try_for_each(|(life, old)| self.count(*life, old, row_sum(*life, old), -1))?;
        self.ledger().book(effect)
    }

    fn erase_row<T: Table>(&mut self, died: u32, key: &T::Key) -> io::Result<bool> {
        let Some((life, old)) = self.version::<T>(died, key)? else { return Ok(false) };
        let effect = self.foresee(died, Some(&old), None)?;
        self.inode_cache.forget::<T>(key);
        self.run(T::DELETE, T::key_values(key).chain([died.into()]))?;
        self.count(life, &old, row_sum(life, &old), -1)?;
        self.ledger().book(effect).map(|()| true)
    }
}
