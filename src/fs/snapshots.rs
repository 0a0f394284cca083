//! Snapshots: each is a name for a generation of the rows, seen as a folder under `.snapshots`.

use super::names::is_valid_name;
use super::tx::Tx;
use super::{Error, Fs, MAX_NAME_BYTES, Node, Result};
use crate::format::{Entry, Inode, MAX_GENERATION, ROOT_INO, Snapshot, View};

/// In the top folder, where it can be looked up but is not listed.
pub const SNAPSHOTS_NAME: &[u8] = b".snapshots";

impl Tx<'_> {
    /// The folder of snapshots may be entered by whoever may enter the top folder.
    pub fn snapshots_folder(&self) -> Result<Inode> {
        let top = self.inode(Node::ROOT)?;
        let snapshots = self.tables.all::<Snapshot>()?;
        let mtime = snapshots.iter().map(|snapshot| snapshot.taken).max().unwrap_or(top.btime);
        let folder = Inode::new(0, libc::S_IFDIR | 0o555, (top.uid, top.gid), 0, mtime);
        Ok(Inode { links: 2 + snapshots.len() as u32, ..folder })
    }

    fn snapshot(&self, name: &[u8]) -> Result<Option<Snapshot>> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Error::NameTooLong);
        }
        Ok(self.tables.get(View::LIVE, &(name.to_vec().into(),))?)
    }

    pub fn snapshot_top(&self, name: &[u8]) -> Result<Node> {
        let snapshot = self.snapshot(name)?.ok_or(Error::NotFound)?;
        Ok(Node::new(View(snapshot.generation), ROOT_INO))
    }

    /// Oldest first, with their generations as cookies.
    pub fn snapshot_entries(&self, cookie: u64) -> Result<Vec<(Node, Entry)>> {
        let mut snapshots = self.tables.all::<Snapshot>()?;
        snapshots.retain(|snapshot| u64::from(snapshot.generation) >= cookie);
        snapshots.sort_by_key(|snapshot| snapshot.generation);
        let entry = |Snapshot { name, generation, .. }| {
            let entry = Entry {
                parent: 0,
                name,
                ino: ROOT_INO,
                kind: libc::S_IFDIR,
                cookie: generation.into(),
            };
            (Node::new(View(generation), ROOT_INO), entry)
        };
        Ok(snapshots.into_iter().map(entry).collect())
    }
}

impl Fs {
    /// Freezes the pool as it is at one moment during the call, durably.
    pub fn create_snapshot(&self, name: &[u8]) -> Result<()> {
        if !is_valid_name(name) {
            return Err(Error::Invalid);
        }
        self.prepare_change()?;
        // The first sync leaves little for the second, for which writers wait. The step below then
        // finds next to nothing to publish.
        self.syncer.sync()?;
        let no_writes = self.writes.write();
        if self.txs.state.lock().pieces > 0 {
            self.syncer.sync()?;
        }
        self.txs.step(|tx| {
            if tx.snapshot(name)?.is_some() {
                return Err(Error::Exists);
            } else if tx.tables.generation() >= MAX_GENERATION {
                return Err(Error::NoSpace);
            }
            let all: Vec<_> = tx.state.dirty.keys().map(|ino| (*ino, u64::MAX)).collect();
            tx.budget = usize::MAX;
            let published = tx.publish(&all)?;
            tx.tables.take_snapshot(name, tx.now)?;
            tx.state.forget(published);
            Ok(())
        })?;
        drop(no_writes);
        self.syncer.commit()
    }

    /// The rows that it alone saw are left for the purge.
    pub fn delete_snapshot(&self, name: &[u8]) -> Result<()> {
        self.change(|tx| {
            let snapshot = tx.snapshot(name)?.ok_or(Error::NotFound)?;
            tx.tables.drop_snapshot(&snapshot)?;
            Ok(self.maintenance.purge.note_deletion(tx.tables, snapshot.generation)?)
        })?;
        self.syncer.commit()
    }

    /// Oldest first.
    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        let mut snapshots = self.txs.step(|tx| Ok(tx.tables.all::<Snapshot>()?))?;
        snapshots.sort_by_key(|snapshot| snapshot.generation);
        Ok(snapshots)
    }
}
