//! One step of the file system: the rows, and what is kept in memory beside them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Condvar;

use super::fence::Fence;
use super::maintenance::FragmentCounts;
use super::outdated::KernelBeliefs;
use super::overlay::Overlay;
use super::settings::{Charge, Pending, Rules};
use super::{Error, Node, Result};
use crate::format::{Features, Inode, Time, View};
use crate::lock::{Rank, Ranked, RankedMutex};
use crate::meta::{Meta, Tables};
use crate::store::{Store, Tuning};

/// A commit is forced beyond this, which bounds memory.
const MAX_PIECES: usize = 32 << 10;

#[derive(Default)]
pub struct State {
    pub dirty: HashMap<u64, Dirty>,
    /// Files that the next commit must publish, up to a tick.
    pub due: BTreeMap<u64, u64>,
    /// Advances whenever someone asks for what has been written so far.
    pub clock: u64,
    /// In all overlays.
    pub pieces: usize,
    pub unpublished_bytes: u64,
    pub fragments: FragmentCounts,
    /// How often the kernel has been told of each live inode, less what it has forgotten.
    pub references: HashMap<u64, u64>,
    /// Unlinked inodes that the kernel still knows.
    pub orphans: HashSet<u64>,
    /// How many commits have left out the files that were due, since their bytes found no disks.
    pub stuck_commits: u64,
    pub beliefs: KernelBeliefs,
    /// No inode behind it has an overlay.
    pub fence: Fence,
    /// The restore behind the fence has failed, so calls fail too until it is taken up again.
    pub is_fence_stuck: bool,
    pub rules: Rules,
    pub pending: Pending,
}

#[derive(Default)]
pub struct Dirty {
    pub overlay: Overlay,
    /// The last write, if it is later than the times in the inode's row.
    pub written: Option<Time>,
    pub charge: Charge,
}

impl State {
    /// Returns the tick of all that has been written so far; later writes get a later one.
    pub fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock - 1
    }

    /// Has the next commit publish a file up to a tick.
    pub fn make_due(&mut self, ino: u64, tick: u64) {
        if self.dirty.contains_key(&ino) {
            let due = self.due.entry(ino).or_default();
            *due = tick.max(*due);
        }
    }

    pub fn overlay(&self, node: Node) -> Option<&Overlay> {
        self.dirty.get(&node.0).map(|dirty| &dirty.overlay)
    }

    pub fn edit(&mut self, ino: u64, edit: impl FnOnce(&mut Dirty)) {
        let dirty = self.dirty.entry(ino).or_default();
        self.pieces -= dirty.overlay.len();
        self.unpublished_bytes -= dirty.overlay.data_bytes();
        edit(dirty);
        self.pending.limit(&mut dirty.charge, dirty.overlay.data_bytes());
        self.unpublished_bytes += dirty.overlay.data_bytes();
        self.pieces += dirty.overlay.len();
        if dirty.overlay.len() == 0 {
            self.dirty.remove(&ino);
            self.due.remove(&ino);
        }
    }
}

/// Runs the steps, one at a time.
pub struct Transactions {
    meta: Arc<Meta>,
    /// Changed only while the tables are locked.
    pub state: RankedMutex<State>,
    /// So much waits for a commit that the next change must see to one first.
    pub is_crowded: AtomicBool,
    /// Whether the rules are on, for those who can do without a step if not.
    pub has_rules: AtomicBool,
    fence_moved: Condvar,
}

impl Transactions {
    pub fn new(meta: Arc<Meta>) -> std::io::Result<Self> {
        let fragments = FragmentCounts::new(meta.store.tuning.min_fragments);
        let are_on = meta.log.durable.features().has(Features::FOLDER_SETTINGS);
        let rules = meta.with(|rows| Rules::load(rows, are_on))?;
        Ok(Self {
            meta,
            has_rules: rules.are_on.into(),
            state: Ranked::new(Rank::Overlays, State { fragments, rules, ..State::default() }),
            is_crowded: false.into(),
            fence_moved: Condvar::new(),
        })
    }

    /// Runs `work` as one step. If the working copy turns out to be damaged, it is rebuilt and
    /// `work` runs again, so `work` must change the state in memory last.
    pub fn step<T>(&self, mut work: impl FnMut(&mut Tx) -> Result<T>) -> Result<T> {
        loop {
            match self.meta.with(|tables| self.step_on(tables, &mut work)) {
                Err(Error::Fenced(ino)) => self.await_fence(ino)?,
                outcome => return outcome,
            }
        }
    }

    fn await_fence(&self, ino: u64) -> Result<()> {
        let mut state = self.state.lock();
        while !state.is_fence_stuck && state.fence.admit(ino).is_err() {
            self.fence_moved.wait(&mut state.inner);
        }
        state.fence.admit(ino)
    }

    /// Changes the fence so that no more is behind it than before.
    pub fn move_fence(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.fence_moved.notify_all();
    }

    /// The same on tables that the caller holds.
    pub fn step_on<T>(&self, tables: &mut Tables, work: impl FnOnce(&mut Tx) -> T) -> T {
        let Tuning { batch_rows: budget, max_pending_bytes, .. } = self.meta.store.tuning;
        let (state, store, now) = (&mut self.state.lock(), &*self.meta.store, Time::now());
        let mut tx = Tx { tables, state, store, now, budget, view: View::LIVE, max_pending_bytes };
        let result = work(&mut tx);
        self.is_crowded.store(tx.is_crowded(), Relaxed);
        result
    }
}

pub struct Tx<'a> {
    pub tables: &'a mut Tables,
    pub state: &'a mut State,
    pub store: &'a Store,
    pub now: Time,
    /// How many more rows this step may work on, where there could be any number.
    pub budget: usize,
    /// Whose extents, entries and attributes it changes: the live ones, or a draft's.
    pub view: View,
    max_pending_bytes: usize,
}

impl Tx<'_> {
    pub fn spend(&mut self, rows: usize) {
        self.budget = self.budget.saturating_sub(rows);
    }

    pub fn is_crowded(&self) -> bool {
        self.tables.pending_bytes() > self.max_pending_bytes || self.state.pieces > MAX_PIECES
    }

    /// A node's inode, with the times of unpublished writes. Its size is the published one.
    pub fn inode(&self, node: Node) -> Result<Inode> {
        let view = node.view();
        if node == Node::SNAPSHOTS {
            return self.snapshots_folder();
        } else if view != View::LIVE && !self.tables.is_pinned(view.0..view.0.saturating_add(1)) {
            return Err(Error::Stale);
        }
        self.admit(node)?;
        let mut inode: Inode = match self.tables.get(view, &(node.ino(),))? {
            Some(inode) => inode,
            None if self.state.references.contains_key(&node.0) => {
                return Err(self.tables.damaged("an inode that is in use is gone").into());
            }
            None => return Err(Error::Stale),
        };
        if let Some(written) = self.state.dirty.get(&node.0).and_then(|dirty| dirty.written) {
            (inode.mtime, inode.ctime) = (written, written);
        }
        Ok(inode)
    }

    /// Fails for a node that is behind the fence.
    pub fn admit(&self, node: Node) -> Result<()> {
        if node.is_live() { self.state.fence.admit(node.0) } else { Ok(()) }
    }

    /// The error for rows that contradict each other. A mount mends the live ones, so there it is
    /// the working copy that errs; a snapshot keeps what it froze.
    pub fn contradiction(&self, node: Node, what: &str) -> Error {
        if node.is_live() {
            return self.tables.damaged(what).into();
        }
        Error::Io(std::io::Error::other(format!("in a snapshot, {what}")))
    }

    /// The inode of a live node, for a call that changes it.
    pub fn live_inode(&self, node: Node) -> Result<Inode> {
        node.live()?;
        self.inode(node)
    }

    /// The inode of a regular file.
    pub fn file(&self, node: Node) -> Result<Inode> {
        let inode = self.inode(node)?;
        match inode.kind() {
            libc::S_IFREG => Ok(inode),
            libc::S_IFDIR => Err(Error::IsAFolder),
            _ => Err(Error::Invalid),
        }
    }

    pub fn put(&mut self, inode: Inode) -> Result<()> {
        let ino = inode.ino;
        self.tables.put(inode)?;
        if let Some(dirty) = self.state.dirty.get_mut(&ino) {
            dirty.written = None;
        }
        Ok(())
    }

    /// Like [`Self::put`], for a change that is no reason to wake the disks.
    pub fn put_lazily(&mut self, inode: Inode) -> Result<()> {
        if self.state.dirty.contains_key(&inode.ino) {
            return self.put(inode);
        }
        Ok(self.tables.lazily(|tables| tables.put(inode))?)
    }

    /// A file's size, with what is unpublished.
    pub fn size(&self, node: Node, inode: &Inode) -> u64 {
        inode.size.max(self.state.overlay(node).map_or(0, Overlay::end))
    }
}
