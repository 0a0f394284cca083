//! The folder `.snapshots`, in which each snapshot is seen as a folder.

use crate::format::{Entry, Inode, ROOT_INO, Snapshot, View};
use crate::fs::tx::Tx;
use crate::fs::{Error, MAX_NAME_BYTES, Node, Result};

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

    pub fn snapshot(&self, name: &[u8]) -> Result<Option<Snapshot>> {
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
