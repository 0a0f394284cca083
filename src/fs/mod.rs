//! The file system: POSIX behaviour on the metadata's rows and the store's bytes.
//!
//! Names and attributes change in the rows at once. Written bytes wait in a file's overlay until a
//! commit publishes them, so no row points at bytes that a crash could take. Permissions are the
//! kernel's to check. Nothing here knows of FUSE.

mod acl;
mod attributes;
mod backpressure;
mod clone;
mod error;
mod extents;
mod fence;
mod flags;
mod folders;
mod group_commit;
mod handle;
mod maintenance;
mod names;
mod node;
mod orphans;
mod outdated;
mod overlay;
mod publish;
mod read;
mod rename;
mod reservations;
pub mod settings;
pub mod snapshots;
mod sync;
mod tx;
mod write;
mod xattrs;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::atomic::AtomicCell;
use parking_lot::RwLock;

pub use attributes::{Atime, AtimePolicy, Attr, SetAttr};
pub use backpressure::{Backpressure, LOOK_AFTER_BYTES, Need, SpaceRequest};
pub use error::{Error, Result};
pub use folders::Listed;
pub use handle::Handle;
pub use maintenance::{
    Census, ClassCensus, Event, EventKind, Following, Maintenance, Move, Moves, SHORT_PIECE_BYTES,
    Space, SpanUsage, Survey, damaged_files, target_of,
};
pub use names::{MAX_NAME_BYTES, NewNode};
pub use node::Node;
pub use outdated::Outdated;
pub use read::Seek;
pub use rename::RenameMode;
pub use snapshots::SNAPSHOTS_NAME;
pub use sync::Syncer;
pub use write::{Allocate, WriteOptions};
pub use xattrs::XattrMode;

use crate::lock::{Rank, Ranked, RankedMutex};
use crate::meta::Meta;
use crate::store::{Policy, Store};
use reservations::Reservations;
use snapshots::Holds;
use tx::{Transactions, Tx};

pub struct Fs {
    pub meta: Arc<Meta>,
    pub store: Arc<Store>,
    pub syncer: Arc<Syncer>,
    pub maintenance: Arc<Maintenance>,
    txs: Arc<Transactions>,
    backpressure: Backpressure,
    /// Shared by all who add to an overlay. A snapshot takes it alone, to publish the last of them.
    writes: Ranked<RwLock<()>>,
    /// Held while a snapshot or a draft comes or goes, and through a restore.
    generations: RankedMutex<()>,
    holds: Holds,
    reservations: Reservations,
    pub atime: AtomicCell<AtimePolicy>,
}

impl Fs {
    pub fn new(meta: Arc<Meta>, backpressure: Backpressure) -> Result<Arc<Self>> {
        let txs = Arc::new(Transactions::new(meta.clone())?);
        let syncer = Arc::new(Syncer::new(meta.clone(), txs.clone()));
        let fs = Arc::new(Self {
            store: meta.store.clone(),
            maintenance: Arc::new(Maintenance::new(&meta, txs.clone(), &syncer)?),
            syncer,
            reservations: Reservations::load(txs.clone(), meta.store.clone())?,
            atime: AtomicCell::default(),
            meta,
            txs,
            backpressure,
            writes: Ranked::new(Rank::Writes, ()),
            generations: Ranked::new(Rank::Generations, ()),
            holds: Holds::default(),
        });
        snapshots::recover(&fs)?;
        fs.reap_all_orphans()?;
        Ok(fs)
    }

    /// Makes everything durable, and leaves the pool tidy for the next mount. Nothing may follow.
    pub fn close(&self) -> Result<()> {
        if !self.meta.is_writer() {
            return Ok(());
        }
        self.reap_all_orphans()?;
        // What finds no segment may still find the journal.
        let _ = self.store.appender.close_spans();
        self.syncer.sync_with_access_times()?;
        Ok(self.meta.close()?)
    }

    /// A step that changes something.
    fn change<T>(&self, work: impl FnMut(&mut Tx) -> Result<T>) -> Result<T> {
        self.prepare_change()?;
        self.txs.step(work)
    }

    /// A change that may take many steps, with other calls and commits between them. `work` returns
    /// none until it is done.
    fn change_in_steps<T>(&self, mut work: impl FnMut(&mut Tx) -> Result<Option<T>>) -> Result<T> {
        loop {
            if let Some(outcome) = self.txs.step(&mut work)? {
                return Ok(outcome);
            }
            // If no commit is possible, the rows still change; it is their record that waits.
            let _ = self.prepare_change();
        }
    }

    /// A step in which all that was written before is in the rows.
    fn change_at_rest<T>(&self, mut work: impl FnMut(&mut Tx) -> Result<T>) -> Result<T> {
        self.prepare_change()?;
        // The first sync leaves little for the second, for which writers wait. The step below then
        // finds next to nothing to publish.
        self.syncer.sync()?;
        let _no_writes = self.writes.write();
        if self.txs.state.lock().pieces > 0 {
            self.syncer.sync()?;
        }
        self.txs.step(|tx| {
            let all: Vec<_> = tx.state.dirty.keys().map(|ino| (*ino, u64::MAX)).collect();
            tx.budget = usize::MAX;
            let published = tx.publish(&all)?;
            let outcome = work(tx);
            // A refusal leaves what was published as it is.
            if !tx.tables.is_damaged() {
                tx.state.forget(published);
                return Ok(outcome);
            }
            outcome.map(Ok)
        })?
    }

    fn prepare_change(&self) -> Result<()> {
        if !self.syncer.is_writable() {
            return Err(Error::ReadOnly);
        }
        if self.txs.is_crowded.swap(false, Relaxed) {
            // The names alone, if the data is stuck: deleting must still work then.
            self.syncer.sync().or_else(|_| self.syncer.commit())?;
        }
        Ok(())
    }

    /// Succeeds if `bytes` can be written, after waiting for space to be reclaimed if need be.
    fn require_room(&self, bytes: u64) -> Result<()> {
        self.await_room(&Policy::DEFAULT, bytes, || self.store.space.available_bytes() >= bytes)
    }

    /// Has space reclaimed until `fits`, which takes at most `bytes` of the room that is free.
    fn await_room(&self, policy: &Policy, bytes: u64, fits: impl Fn() -> bool) -> Result<()> {
        while !fits() {
            if !self.backpressure.wait(Need::Room(policy.clone(), bytes)) {
                // Less than was asked for may do for bytes that have been reserved.
                return match self.syncer.is_writable() {
                    true if fits() => Ok(()),
                    true => Err(Error::NoSpace),
                    false => Err(Error::ReadOnly),
                };
            }
        }
        Ok(())
    }
}
