//! The order in which locks are taken. Debug builds, and so all tests, check it at each lock.
//!
//! Locks without a rank come after all of these, and are not checked.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};

use parking_lot::{Mutex, MutexGuard, RwLock};

/// A thread takes a lock only while all that it holds come earlier. `docs/design.md` says what each
/// one guards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    Calls,
    Generations,
    Jobs,
    DiskMonitor,
    Roster,
    Census,
    Writes,
    GroupCommit,
    Checkpoint,
    Savepoint,
    Keyring,
    Log,
    Tables,
    Overlays,
    Streams,
    Frames,
    Catalog,
    Backlog,
    Durable,
}

thread_local! {
    /// One bit for each rank.
    static HELD: Cell<u32> = const { Cell::new(0) };
}

/// A mutex or a read-write lock that has a place in the order.
pub struct Ranked<L>(Rank, L);

pub type RankedMutex<T> = Ranked<Mutex<T>>;

pub struct Guard<G> {
    /// For condition variables and fair unlocking.
    pub inner: G,
    _held: Held,
}

struct Held(Rank);

impl Held {
    fn new(rank: Rank) -> Self {
        if cfg!(debug_assertions) {
            let held = HELD.replace(HELD.get() | 1 << rank as u32);
            assert!(held >> rank as u32 == 0, "{rank:?} is locked out of order, after {held:#b}");
        }
        Self(rank)
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if cfg!(debug_assertions) {
            HELD.set(HELD.get() & !(1 << self.0 as u32));
        }
    }
}

impl<L> Ranked<L> {
    pub fn new(rank: Rank, lock: impl Into<L>) -> Self {
        Self(rank, lock.into())
    }

    fn take<'a, G>(&'a self, lock: fn(&'a L) -> G) -> Guard<G> {
        Guard { _held: Held::new(self.0), inner: lock(&self.1) }
    }
}

impl<T> Ranked<Mutex<T>> {
    pub fn lock(&self) -> Guard<MutexGuard<'_, T>> {
        self.take(Mutex::lock)
    }

    pub fn try_lock(&self) -> Option<Guard<MutexGuard<'_, T>>> {
        self.1.try_lock().map(|inner| Guard { inner, _held: Held::new(self.0) })
    }
}

impl<T> Ranked<RwLock<T>> {
    pub fn read(&self) -> Guard<impl Deref<Target = T>> {
        self.take(RwLock::read)
    }

    pub fn write(&self) -> Guard<impl DerefMut<Target = T>> {
        self.take(RwLock::write)
    }
}

impl<G: Deref> Deref for Guard<G> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.inner
    }
}

impl<G: DerefMut> DerefMut for Guard<G> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.inner
    }
}

#[cfg(all(test, debug_assertions))]
#[test]
#[should_panic(expected = "Log is locked out of order")]
fn an_earlier_lock_is_refused_only_while_a_later_one_is_held() {
    let [jobs, log, tables] =
        [Rank::Jobs, Rank::Log, Rank::Tables].map(|it| RankedMutex::<()>::new(it, ()));
    drop(tables.lock());
    let _in_order = (jobs.lock(), tables.lock());
    drop(log.lock());
}
