//! Keeps the tables in the state folder while that works, and elsewhere while it does not.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use uuid::Uuid;

use super::health::CopyHealth;
use super::{DbFile, Tables, scratch_tables};
use crate::crypto::PoolKey;
use crate::disk::{Clock, is_shortage};
use crate::format::Position;
use crate::lock::{Rank, Ranked, RankedMutex};

pub struct WorkingCopy {
    pub(in crate::meta) tables: RankedMutex<Tables>,
    /// Its file, which only a mount that writes may change.
    file: Option<DbFile>,
    key: Option<Arc<PoolKey>>,
    is_writer: bool,
    health: Mutex<CopyHealth>,
    clock: Clock,
    /// The tables are then a stand-in, which must never be rebuilt.
    is_closed: AtomicBool,
}

impl WorkingCopy {
    pub fn new(tables: Tables, file: Option<DbFile>, is_writer: bool, clock: Clock) -> Self {
        let key = tables.pages.file().key();
        let (tables, (health, is_closed)) = (Ranked::new(Rank::Tables, tables), Default::default());
        Self { tables, file, key, is_writer, health, clock, is_closed }
    }

    fn own_file(&self) -> Option<&DbFile> {
        self.file.as_ref().filter(|_| self.is_writer)
    }

    pub fn health(&self) -> CopyHealth {
        self.health.lock().clone()
    }

    /// Whether it waits to be rebuilt.
    pub fn is_damaged(&self) -> bool {
        self.tables.lock().is_damaged()
    }

    pub fn require_open(&self) -> io::Result<()> {
        let is_closed = self.is_closed.load(Relaxed);
        if is_closed { Err(io::Error::other("the pool has been unmounted")) } else { Ok(()) }
    }

    /// Has `fill` fill and flush the tables that are to take the place of damaged ones.
    pub fn rebuild(&self, fill: impl Fn(&mut Tables) -> io::Result<()>) -> io::Result<Tables> {
        let mut health = self.health();
        let is_trusted = health.note_damage(self.clock.now());
        let file = self.own_file().filter(|_| is_trusted);
        let (fresh, ()) = build_tables(file, self.key.clone(), fill)?;
        if !is_trusted {
            fresh.pages.file().failure = Some("it keeps being damaged".into());
        }
        *self.health.lock() = health;
        Ok(fresh)
    }

    /// Writes the savepoint that was cut, if its commit is among those up to `durable`. No lock is
    /// held meanwhile. If the state folder fails at that, the pages leave it.
    pub fn write_savepoint(&self, durable: Position) {
        let pages = self.tables.lock().pages.clone();
        if self.own_file().is_some()
            && let Err(error) = pages.write_savepoint(durable)
        {
            let tables = self.tables.lock();
            if Arc::ptr_eq(&tables.pages, &pages) {
                tables.failed(error);
            }
        }
    }

    /// Notices that it has had to leave the state folder, or has vanished from it,
    /// and brings it back when it can.
    pub fn check_file(&self) -> io::Result<()> {
        let (tables, now) = (self.tables.lock(), self.clock.now());
        let Some(file) = self.own_file().filter(|_| !tables.is_damaged()) else {
            return Ok(());
        };
        let (mut health, path) = (self.health(), file.path());
        if health.error.is_none() {
            let Err(error) = file.confirm(&tables.pages) else { return Ok(()) };
            if is_shortage(&error) {
                return Ok(());
            }
            let why = tables.pages.file().failure.take().unwrap_or_else(|| error.to_string());
            log::warn!("the working copy {path:?} fails, and the pool goes on without it: {why}");
            health.note_eviction(why, now);
        } else if health.is_due_to_return(now) {
            match file.take_in(&tables.pages) {
                Ok(()) => {
                    log::info!("the working copy is back at {path:?}");
                    health.error = None;
                }
                Err(error) => health.note_eviction(error.to_string(), now),
            }
        }
        *self.health.lock() = health;
        Ok(())
    }

    /// Takes the tables out of use. They are saved if they show just the `last` commit.
    pub fn close(&self, pool: Uuid, last: Option<Position>) -> io::Result<()> {
        let closed = scratch_tables(self.key.clone())?;
        closed.give_up();
        self.is_closed.store(true, Relaxed);
        let mut tables = std::mem::replace(&mut *self.tables.lock(), closed);
        let last = last.filter(|_| !tables.is_damaged() && tables.pending.is_empty());
        let Some((last, file)) = last.zip(self.own_file()) else { return Ok(()) };
        let (pages, mut save) = (tables.pages.clone(), || {
            tables.pages.write_savepoint(last)?;
            tables.flush(pool, last)?;
            file.confirm(&tables.pages).or_else(|_| file.take_in(&tables.pages))?;
            tables.pages.file().cut(last);
            tables.pages.write_savepoint(last)
        });
        if let Err(error) = save().and_then(|()| file.confirm(&pages)) {
            log::warn!("the next mount may have to rebuild the working copy: {error}");
        }
        Ok(())
    }

    pub fn unlock(&self) {
        self.file.iter().for_each(DbFile::unlock);
    }
}

/// Has `fill` fill and flush new tables, and makes them the working copy at `file`. If that fails, or
/// there is none, they lie in a temporary file.
pub fn build_tables<T>(
    file: Option<&DbFile>,
    key: Option<Arc<PoolKey>>,
    fill: impl Fn(&mut Tables) -> io::Result<T>,
) -> io::Result<(Tables, T)> {
    let mut failure = None;
    if let Some(file) = file {
        match file.draft().and_then(Tables::create) {
            Ok(mut tables) => match fill(&mut tables) {
                Err(error) if tables.is_damaged() => failure = Some(error.to_string()),
                filled => {
                    let filled = filled?;
                    if let Err(error) = file.take_in(&tables.pages) {
                        tables.pages.file().failure = Some(error.to_string());
                    }
                    return Ok((tables, filled));
                }
            },
            Err(error) => failure = Some(error.to_string()),
        }
    }
    let mut tables = scratch_tables(key)?;
    let filled = fill(&mut tables)?;
    tables.pages.file().failure = failure;
    Ok((tables, filled))
}
