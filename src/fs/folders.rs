//! Looks names up in folders, lists them, and keeps a folder's inode in step with its entries.

use super::flags::require_extensible;
use super::names::is_valid_name;
use super::tx::Tx;
use super::{Attr, Error, Fs, MAX_NAME_BYTES, Node, Result, SNAPSHOTS_NAME};
use crate::format::{Entry, Inode, ROOT_INO};

/// `.` and `..` come before the entry with the cookie zero.
const DOTS: u64 = 2;
const ENTRIES_PER_QUERY: usize = 32;

type Entries = Vec<(Node, Entry)>;

/// One entry of a listing.
pub struct Listed<'a> {
    pub name: &'a [u8],
    pub node: Node,
    /// The type bits of its mode.
    pub kind: u32,
    /// The offset at which the listing goes on after it.
    pub next: u64,
    pub attr: Option<Attr>,
}

impl Tx<'_> {
    pub fn folder(&self, node: Node) -> Result<Inode> {
        Some(self.inode(node)?).filter(Inode::is_folder).ok_or(Error::NotAFolder)
    }

    /// A folder whose entry of this name is about to change.
    pub fn folder_to_change(&self, node: Node, name: &[u8]) -> Result<Inode> {
        node.live()?;
        if node == Node::ROOT && name == SNAPSHOTS_NAME {
            return Err(Error::NotPermitted);
        } else if !is_valid_name(name) {
            return Err(Error::Invalid);
        }
        let folder = Some(self.folder(node)?).filter(|it| it.links > 0).ok_or(Error::NotFound)?;
        self.state.beliefs.require_current(node, name)?;
        require_extensible(&folder).map(|()| folder)
    }

    pub fn entry(&self, folder: Node, name: &[u8]) -> Result<Option<Entry>> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Error::NameTooLong);
        }
        self.admit(folder)?;
        Ok(self.tables.get(folder.view(), &(folder.ino(), name.to_vec().into()))?)
    }

    /// The live inode that an entry names.
    pub fn inode_of(&self, entry: &Entry) -> Result<Inode> {
        self.named_inode(Node(entry.ino))
    }

    fn named_inode(&self, node: Node) -> Result<Inode> {
        self.inode(node).map_err(|error| match error {
            Error::Stale => self.contradiction(node, "a name has no inode"),
            error => error,
        })
    }

    /// Gives an inode a name, in the place of `old` if there was one. The caller stores the folder.
    pub fn enter(
        &mut self,
        folder: &mut Inode,
        name: &[u8],
        inode: &Inode,
        old: Option<&Entry>,
    ) -> Result<()> {
        let cookie = old.map_or(folder.next_cookie, |old| old.cookie);
        self.enter_at(folder, cookie, name, inode, old)
    }

    /// The same, at a place in the listing that is free, or is that of `old`.
    pub fn enter_at(
        &mut self,
        folder: &mut Inode,
        cookie: u64,
        name: &[u8],
        inode: &Inode,
        old: Option<&Entry>,
    ) -> Result<()> {
        folder.next_cookie = folder.next_cookie.max(cookie + 1);
        folder.size += u64::from(old.is_none());
        folder.links += u32::from(inode.is_folder());
        folder.links -= u32::from(old.is_some_and(|old| old.kind == libc::S_IFDIR));
        (folder.mtime, folder.ctime) = (self.now, self.now);
        let name = name.to_vec().into();
        Ok(self.tables.editor(self.view).put(Entry {
            parent: folder.ino,
            name,
            ino: inode.ino,
            kind: inode.kind(),
            cookie,
        })?)
    }

    /// Removes a name. The caller stores the folder.
    pub fn leave(&mut self, folder: &mut Inode, entry: &Entry) -> Result<()> {
        folder.size -= 1;
        folder.links -= u32::from(entry.kind == libc::S_IFDIR);
        (folder.mtime, folder.ctime) = (self.now, self.now);
        Ok(self.tables.editor(self.view).delete(entry)?)
    }

    fn above(&self, node: Node, folder: &Inode) -> Node {
        match (node, node.ino()) {
            (Node::ROOT | Node::SNAPSHOTS, _) => Node::ROOT,
            (_, ROOT_INO) => Node::SNAPSHOTS,
            _ => Node::new(node.view(), folder.parent),
        }
    }

    /// Some entries from a cookie on, each with its node, and the cookie at which there may be more.
    fn some_entries(&self, folder: Node, cookie: u64) -> Result<(Entries, Option<u64>)> {
        if folder == Node::SNAPSHOTS {
            return Ok((self.snapshot_entries(cookie)?, None));
        }
        let limit = ENTRIES_PER_QUERY.min(self.budget);
        let (entries, next) = self.tables.entries(folder.view(), folder.ino(), cookie, limit)?;
        let with_node = |entry: Entry| (Node::new(folder.view(), entry.ino), entry);
        Ok((entries.into_iter().map(with_node).collect(), next))
    }
}

impl Fs {
    /// The caller gains a reference to what it finds. `.` and `..` are for file handles.
    pub fn lookup(&self, folder: Node, name: &[u8]) -> Result<Attr> {
        self.txs.step(|tx| {
            let (node, inode) = match (folder, name) {
                (_, b".") => {
                    (folder, Some(tx.inode(folder)?).filter(|it| it.links > 0).ok_or(Error::Stale)?)
                }
                (_, b"..") => {
                    let above = tx.above(folder, &tx.folder(folder)?);
                    (above, tx.inode(above)?)
                }
                (Node::ROOT, SNAPSHOTS_NAME) => (Node::SNAPSHOTS, tx.inode(Node::SNAPSHOTS)?),
                (Node::SNAPSHOTS, _) => {
                    let top = tx.snapshot_top(name)?;
                    (top, tx.named_inode(top)?)
                }
                _ => {
                    if !folder.is_live() {
                        tx.folder(folder)?;
                    }
                    let node = tx.entry(folder, name)?.map(|it| Node::new(folder.view(), it.ino));
                    let inode = node.map(|node| tx.named_inode(node)).transpose()?;
                    tx.state.beliefs.note_lookup(folder, name);
                    node.zip(inode).ok_or(Error::NotFound)?
                }
            };
            tx.state.reference(node);
            Ok(tx.attr(node, &inode))
        })
    }

    /// Whether the kernel has yet to be told of a restore.
    pub fn is_kernel_outdated(&self) -> bool {
        self.txs.state.lock().beliefs.are_outdated()
    }

    /// The highest offset that an entry of a live folder has at present.
    pub fn end_of_listing(&self, node: Node) -> Result<u64> {
        self.txs.step(|tx| Ok(tx.folder(node)?.next_cookie + DOTS))
    }

    /// Offers entries from an offset on, until `take` declines one. With `attrs` they come with
    /// their attributes, and the caller gains a reference to each that it takes but `.` and `..`.
    pub fn list(
        &self,
        node: Node,
        mut offset: u64,
        attrs: bool,
        mut take: impl FnMut(Listed) -> bool,
    ) -> Result<()> {
        let mut has_more = self.txs.step(|tx| {
            let folder = tx.folder(node)?;
            let dots = [(&b"."[..], node), (b"..", tx.above(node, &folder))];
            let own = attrs.then(|| tx.attr(node, &folder));
            self.note_access(tx, node, folder)?;
            while let Some(&(name, node)) = dots.get(offset as usize) {
                let attr = own.clone().map(|attr| Attr { node, ..attr });
                if !take(Listed { name, node, kind: libc::S_IFDIR, next: offset + 1, attr }) {
                    return Ok(false);
                }
                offset += 1;
            }
            Ok(true)
        })?;
        while has_more {
            has_more = self.txs.step(|tx| {
                // Its snapshot may have been deleted since the step before.
                tx.folder(node)?;
                let (entries, more_at) = tx.some_entries(node, offset - DOTS)?;
                for (node, Entry { name, kind, cookie, .. }) in &entries {
                    let inode = attrs.then(|| tx.named_inode(*node)).transpose()?;
                    let (attr, next) = (inode.map(|it| tx.attr(*node, &it)), cookie + DOTS + 1);
                    if !take(Listed { name, node: *node, kind: *kind, next, attr }) {
                        return Ok(false);
                    } else if attrs {
                        tx.state.reference(*node);
                    }
                    offset = next;
                }
                offset = more_at.map_or(offset, |cookie| cookie + DOTS);
                Ok(more_at.is_some())
            })?;
        }
        Ok(())
    }
}
