//! The tables: every change passes through here, live and in replay alike.
//!
//! Their pages are verified as they are read. Against bad memory, each row carries a checksum too, and
//! their sum is kept. On any sign of damage they refuse all further work, until they are rebuilt
//! from the disks.

use std::any::Any;
use std::cell::Cell;
use std::collections::{BTreeSet, HashMap};
use std::fmt::Display;
use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use rusqlite::{Connection, Params, ffi, params_from_iter};
use uuid::Uuid;

use super::Totals;
use super::inode_cache::InodeCache;
use super::pages::{PageFile, Pages};
use super::stamp::Stamp;
use crate::format::{
    Apply, Change, Column, Counters, Extent, INDEXES, Inode, Life, NEVER, Position, Snapshot, Sql,
    Table, Time, View, Visitor, encode, for_each_table, sector, weight,
};

/// "flex", in SQLite's header.
pub const APPLICATION_ID: u32 = 0x666C_6578;
const CACHE_KIB: u32 = 48 << 10;

/// The bytes of a span that extents point to, counted once for each extent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub live: u64,
    /// By extents that only snapshots see.
    pub held: u64,
}

pub struct Tables {
    pub(in crate::meta) db: Connection,
    pub(in crate::meta) pages: Arc<Pages>,
    is_damaged: Cell<bool>,
    pub(in crate::meta) totals: Totals,
    /// Zero while the rows agree with each other.
    pub(in crate::meta) imbalance: u64,
    usage: HashMap<u64, Usage>,
    inode_cache: InodeCache,
    pub(in crate::meta) counters: Counters,
    /// The generations of the snapshots.
    pinned: BTreeSet<u32>,
    /// The changes since the last commit, encoded.
    pub(in crate::meta) pending: Vec<u8>,
}

impl Tables {
    /// Lays out the tables in an empty file.
    pub(in crate::meta) fn create(file: PageFile) -> io::Result<Self> {
        struct Create<'a>(&'a Tables);
        impl Visitor for Create<'_> {
            fn visit<T: Table>(&mut self) -> io::Result<()> {
                self.0.execute(T::CREATE)
            }
        }
        let tables = Self::on(file, Totals::default())?;
        for_each_table(&mut Create(&tables))?;
        tables.execute(INDEXES)?;
        tables.execute(&format!(
            "CREATE TABLE stamp (stamp); PRAGMA application_id = {APPLICATION_ID}"
        ))?;
        Ok(tables)
    }

    /// Takes up a database that is known to be whole.
    pub(in crate::meta) fn resume(file: PageFile, totals: Totals) -> io::Result<Self> {
        let mut tables = Self::on(file, totals)?;
        let sql = "SELECT span, sum((end - start) * (died = ?1)), sum((end - start) * (died < ?1))
                   FROM extents GROUP BY span";
        let usage = tables.db.prepare(sql).and_then(|mut statement| {
            let number = |row: &rusqlite::Row, at| row.get::<_, i64>(at).map(|it| it as u64);
            let usage = |row: &rusqlite::Row| {
                Ok((number(row, 0)?, Usage { live: number(row, 1)?, held: number(row, 2)? }))
            };
            statement.query_map([NEVER], usage)?.collect()
        });
        tables.usage = tables.checked(usage)?;
        tables.load_counters()?;
        Ok(tables)
    }

    fn on(file: PageFile, totals: Totals) -> io::Result<Self> {
        let pages = Pages::new(file);
        let db = pages.connect()?;
        db.set_prepared_statement_cache_capacity(64);
        let tables = Self {
            db,
            pages,
            is_damaged: Cell::new(false),
            totals,
            imbalance: 0,
            usage: HashMap::new(),
            inode_cache: InodeCache::default(),
            counters: Counters { id: 0, next_ino: 0, generation: 0 },
            pinned: BTreeSet::new(),
            pending: Vec::new(),
        };
        tables.execute(&format!("PRAGMA cache_size = -{CACHE_KIB}; BEGIN"))?;
        Ok(tables)
    }

    /// Reads what live changes need to know, once the rows are loaded.
    pub(in crate::meta) fn load_counters(&mut self) -> io::Result<()> {
        self.counters = self.expect::<Counters>(View::LIVE, &(0,))?;
        self.pinned = self.all::<Snapshot>()?.iter().map(|snapshot| snapshot.generation).collect();
        Ok(())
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

    /// Fills empty tables with these rows.
    pub(in crate::meta) fn copied_to(&self, into: Self) -> io::Result<Self> {
        struct Copier<'a>(&'a Tables, Tables);
        impl Visitor for Copier<'_> {
            fn visit<T: Table>(&mut self) -> io::Result<()> {
                let mut written = Ok(());
                self.0.scan(T::SELECT, [], |life, row: T| {
                    written = self.1.write_row(life, &row).map(drop);
                    if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
                })?;
                written
            }
        }
        let mut copier = Copier(self, into);
        for_each_table(&mut copier)?;
        if copier.1.totals != self.totals {
            return Err(self.damaged("its rows do not add up to their sum"));
        }
        copier.1.load_counters()?;
        Ok(copier.1)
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
        let result = work(self);
        if result.is_err() && self.pending.len() > before {
            self.pending.truncate(before);
            self.damaged("an operation failed half way");
        }
        result
    }

    /// Ends SQLite's transaction, so that the pages hold the rows as they are now.
    pub(in crate::meta) fn save(&self, pool: Uuid, confirmed: Position) -> io::Result<()> {
        self.checked(Stamp { pool, confirmed, totals: self.totals }.write(&self.db))?;
        self.execute("COMMIT; BEGIN")
    }

    /// Saves the rows, and returns a connection that keeps seeing them so.
    pub(in crate::meta) fn freeze(
        &self,
        pool: Uuid,
        confirmed: Position,
    ) -> io::Result<Connection> {
        self.save(pool, confirmed)?;
        self.pages.freeze().map_err(|error| self.failed(error))
    }

    /// What a checkpoint of these rows takes, at most.
    pub fn checkpoint_bytes(&self) -> u64 {
        self.totals.checkpoint_bytes()
    }

    pub fn usage(&self) -> &HashMap<u64, Usage> {
        &self.usage
    }

    pub fn inode_count(&self) -> u64 {
        self.totals.inodes
    }

    pub fn pending_bytes(&self) -> usize {
        self.pending.len()
    }

    pub fn new_ino(&mut self) -> u64 {
        self.counters.next_ino += 1;
        self.counters.next_ino - 1
    }

    pub fn generation(&self) -> u32 {
        self.counters.generation
    }

    /// Whether a snapshot was taken in one of these generations.
    pub fn is_pinned(&self, generations: Range<u32>) -> bool {
        self.pinned.range(generations).next().is_some()
    }

    /// Freezes the present generation under a name.
    pub fn take_snapshot(&mut self, name: &[u8], taken: Time) -> io::Result<()> {
        let generation = self.counters.generation;
        self.put(Snapshot { name: name.to_vec().into(), generation, taken })?;
        self.counters.generation += 1;
        self.pinned.insert(generation);
        Ok(())
    }

    /// Forgets a snapshot. The rows that it alone saw stay until they are purged.
    pub fn drop_snapshot(&mut self, snapshot: &Snapshot) -> io::Result<()> {
        self.delete(snapshot)?;
        self.pinned.remove(&snapshot.generation);
        Ok(())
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
        change.apply_to(self)?.ok_or_else(|| self.damaged("a row that is to go is gone"))?;
        let pending = std::mem::take(&mut self.pending);
        self.pending = postcard::to_extend(change, pending).expect("changes serialise");
        Ok(())
    }

    /// Applies encoded changes that are in the journal already, whatever their writer believed.
    /// Returns the sum of the rows that they write.
    pub(in crate::meta) fn replay(&mut self, mut changes: &[u8]) -> io::Result<u64> {
        let mut sum = 0u64;
        while !changes.is_empty() {
            let (change, rest) = postcard::take_from_bytes::<Change>(changes)
                .map_err(|error| io::Error::other(format!("a change makes no sense: {error}")))?;
            sum = sum.wrapping_add(change.apply_to(self)?.unwrap_or(0));
            changes = rest;
        }
        Ok(sum)
    }

    fn run<'a>(&self, sql: &str, values: impl Iterator<Item = Sql<'a>>) -> io::Result<()> {
        let done =
            self.db.prepare_cached(sql).and_then(|mut it| it.execute(params_from_iter(values)));
        self.checked(done).map(drop)
    }

    /// Adds a row to the totals, or with a `sign` of -1 takes it out.
    fn count<T: Table>(&mut self, life: Life, row: &T, (sum, bytes): (u64, u64), sign: i64) {
        let add =
            |total: &mut u64, n: u64| *total = total.wrapping_add(n.wrapping_mul(sign as u64));
        add(&mut self.imbalance, weight(life, row).unwrap_or(sum));
        let row: &dyn Any = row;
        add(&mut self.totals.sum, sum);
        add(&mut self.totals.rows, 1);
        add(&mut self.totals.row_bytes, bytes);
        add(&mut self.totals.inodes, u64::from(row.is::<Inode>() && !life.is_over()));
        if let Some(extent) = row.downcast_ref::<Extent>() {
            let usage = self.usage.entry(extent.span).or_default();
            add(if life.is_over() { &mut usage.held } else { &mut usage.live }, extent.len());
            if *usage == Usage::default() {
                self.usage.remove(&extent.span);
            }
        }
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
        let values = params_from_iter(T::key_values(key).chain([view.0.into()]));
        let found = self.first::<T>(T::SELECT_VISIBLE, values)?;
        Ok(found.filter(|(life, _)| life.born <= view.0).map(|(_, row)| row))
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
        self.checked(scan(&self.db, sql, values, each))
    }
}

impl Apply for Tables {
    fn write_row<T: Table>(&mut self, life: Life, row: &T) -> io::Result<u64> {
        let old = self.version::<T>(life.died, &row.key())?;
        let (sum, bytes) = row_sum(life, row);
        let more = [life.born.into(), life.died.into(), Sql::Integer(sum as i64)];
        self.run(T::REPLACE, row.values().chain(more))?;
        self.inode_cache.note(life, row);
        self.count(life, row, (sum, bytes), 1);
        old.iter().for_each(|(life, old)| self.count(*life, old, row_sum(*life, old), -1));
        Ok(sum)
    }

    fn erase_row<T: Table>(&mut self, died: u32, key: &T::Key) -> io::Result<bool> {
        let Some((life, old)) = self.version::<T>(died, key)? else { return Ok(false) };
        self.inode_cache.forget::<T>(key);
        self.run(T::DELETE, T::key_values(key).chain([died.into()]))?;
        self.count(life, &old, row_sum(life, &old), -1);
        Ok(true)
    }
}

/// Hands a query's rows to `each`, after checking their sums.
pub fn scan<T: Table>(
    db: &Connection,
    sql: &str,
    values: impl Params,
    mut each: impl FnMut(Life, T) -> ControlFlow<()>,
) -> rusqlite::Result<()> {
    let verified = |sql_row: &rusqlite::Row| {
        let (row, next) = T::from_sql(sql_row)?;
        let column = |at| sql_row.get_ref(next + at).ok();
        let life = Life { born: u32::from_sql(column(0)?)?, died: u32::from_sql(column(1)?)? };
        (u64::from_sql(column(2)?)? == row_sum(life, &row).0).then_some((life, row))
    };
    let bad_sum = || {
        let why = format!("a row of {} fails its checksum", T::NAME);
        rusqlite::Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_CORRUPT), Some(why))
    };
    let mut statement = db.prepare_cached(sql)?;
    let mut rows = statement.query(values)?;
    while let Some(row) = rows.next()? {
        let (life, row) = verified(row).ok_or_else(bad_sum)?;
        if each(life, row).is_break() {
            break;
        }
    }
    Ok(())
}

/// A row's checksum, and its encoded length.
pub fn row_sum<T: Table>(life: Life, row: &T) -> (u64, u64) {
    let bytes = encode(&(T::NAME, life, row));
    (sector::hash(0, &bytes), (bytes.len() - T::NAME.len()) as u64)
}
