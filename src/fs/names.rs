//! Makes and removes files, folders and links.

use super::flags::require_mutable;
use super::tx::Tx;
use super::{Attr, Error, Fs, Node, Result};
use crate::format::{Entry, Inode, MAX_INO};

pub const MAX_NAME_BYTES: usize = 255;
/// As on ext4. Folders may have any number of folders in them.
pub const MAX_LINKS: u32 = 65_000;

/// A file, folder, symbolic link, device, FIFO or socket that is to be made.
#[derive(Clone, Debug, Default)]
pub struct NewNode<'a> {
    /// With the type bits.
    pub mode: u32,
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    pub target: &'a [u8],
}

/// Whether an entry could have this name, whatever its length.
pub fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.iter().any(|byte| b"/\0".contains(byte))
}

impl Tx<'_> {
    /// An inode for a folder's new child. The caller stores it.
    pub fn new_inode(&mut self, folder: &Inode, new: &NewNode, epoch: u32) -> Result<Inode> {
        let ino =
            Some(self.tables.new_ino()).filter(|&ino| ino <= MAX_INO).ok_or(Error::NoSpace)?;
        let mut inode = Inode::new(ino, new.mode, (new.uid, new.gid), epoch, self.now);
        inode.device = new.device;
        if inode.is_folder() {
            inode.parent = folder.ino;
            inode.mode |= folder.mode & libc::S_ISGID;
        }
        if folder.mode & libc::S_ISGID != 0 {
            inode.gid = folder.gid;
        }
        if inode.kind() == libc::S_IFLNK {
            (inode.size, inode.target) = (new.target.len() as u64, new.target.to_vec().into());
        } else {
            self.inherit_acl(folder, &mut inode, new.umask)?;
        }
        Ok(inode)
    }

    /// The inode behind an entry, if that may give way to a folder, or to something else.
    pub fn removable(&self, entry: &Entry, as_folder: bool) -> Result<Inode> {
        let inode = self.inode_of(entry)?;
        match (inode.is_folder(), as_folder) {
            (true, false) => Err(Error::IsAFolder),
            (false, true) => Err(Error::NotAFolder),
            (true, true) if inode.size > 0 => Err(Error::NotEmpty),
            _ => Ok(inode),
        }
    }

    /// Stores an inode that has lost a name in a folder. Returns its number if that was its last.
    pub fn put_unlinked(&mut self, inode: Inode, folder: Node) -> Result<Option<u64>> {
        let (ino, links) = (inode.ino, if inode.is_folder() { 0 } else { inode.links - 1 });
        let parent = if links == 0 { self.home_for_orphan(&inode, folder) } else { 0 };
        self.put(Inode { links, parent, ctime: self.now, ..inode })?;
        Ok((links == 0).then_some(ino))
    }

    /// A file with no name stays under its folder's settings and quotas.
    fn home_for_orphan(&self, inode: &Inode, folder: Node) -> u64 {
        if self.state.rules.are_on { folder.0 } else { inode.parent }
    }

    /// A new name for a file is how programs say that it is complete, so no commit may record that
    /// name without the bytes.
    pub fn tie_bytes_to_name(&mut self, ino: u64) {
        if self.state.dirty.contains_key(&ino) {
            let tick = self.state.tick();
            self.state.make_due(ino, tick);
        }
    }
}

impl Fs {
    /// The caller gains a reference to it. Without a name, it is an orphan until it is linked.
    pub fn make(&self, parent: Node, name: Option<&[u8]>, new: &NewNode) -> Result<Attr> {
        self.prepare_change()?;
        self.require_room(1)?;
        self.txs.step(|tx| {
            let mut folder = tx.folder_to_change(parent, name.unwrap_or(b"unnamed"))?;
            if name.map(|name| tx.entry(parent, name)).transpose()?.flatten().is_some() {
                return Err(Error::Exists);
            }
            let mut inode = tx.new_inode(&folder, new, self.meta.log.epoch)?;
            let node = Node(inode.ino);
            if let Some(name) = name {
                tx.enter(&mut folder, name, &inode, None)?;
                tx.put(folder)?;
            } else {
                (inode.links, inode.parent) = (0, tx.home_for_orphan(&inode, parent));
            }
            let attr = tx.attr(node, &inode);
            tx.put(inode)?;
            tx.state.reference(node);
            tx.state.orphans.extend(name.is_none().then_some(node.0));
            Ok(attr)
        })
    }

    /// The caller gains a reference to it.
    pub fn link(&self, node: Node, parent: Node, name: &[u8]) -> Result<Attr> {
        self.prepare_change()?;
        self.require_room(1)?;
        let link = |tx: &mut Tx| {
            let mut folder = tx.folder_to_change(parent, name)?;
            let inode = tx.inode(node)?;
            if tx.entry(parent, name)?.is_some() {
                return Err(Error::Exists);
            } else if !node.is_live() {
                return Err(Error::AcrossSnapshots);
            } else if inode.is_folder() {
                return Err(Error::NotPermitted);
            } else if inode.links >= MAX_LINKS {
                return Err(Error::TooManyLinks);
            } else if inode.links == 0 && !tx.state.orphans.contains(&node.0) {
                return Err(Error::NotFound);
            }
            require_mutable(&inode)?;
            tx.require_quota_in(parent.0, &inode, inode.links > 0, None)?;
            let before = tx.in_effect(&inode)?;
            // No walk has seen it, whatever has become of the settings since it was written.
            if before.is_some() && inode.links == 0 && inode.allocated > 0 {
                tx.mark_misplaced(node.0)?;
            }
            let inode = Inode { links: inode.links + 1, parent: 0, ctime: tx.now, ..inode };
            tx.enter(&mut folder, name, &inode, None)?;
            tx.put(folder)?;
            let attr = tx.attr(node, &inode);
            tx.put(inode)?;
            tx.note_move(node.0, before)?;
            tx.tie_bytes_to_name(node.0);
            tx.state.orphans.remove(&node.0);
            tx.state.reference(node);
            Ok(attr)
        };
        self.within_quota(|| self.txs.step(link))
    }

    /// `unlink`, or with `as_folder`, `rmdir`.
    pub fn remove(&self, parent: Node, name: &[u8], as_folder: bool) -> Result<()> {
        let unused = self.change(|tx| {
            let mut folder = tx.folder_to_change(parent, name)?;
            let entry = tx.entry(parent, name)?.ok_or(Error::NotFound)?;
            let inode = tx.removable(&entry, as_folder)?;
            require_mutable(&folder).and(require_mutable(&inode))?;
            let before = tx.in_effect_for_other_names(&inode)?;
            tx.leave(&mut folder, &entry)?;
            tx.put(folder)?;
            let orphan = tx.put_unlinked(inode, parent)?;
            tx.note_move(entry.ino, before)?;
            Ok(orphan.and_then(|ino| tx.state.orphan(ino)))
        })?;
        unused.map_or(Ok(()), |ino| self.reap(ino))
    }

    pub fn read_link(&self, node: Node) -> Result<Vec<u8>> {
        self.txs.step(|tx| {
            let inode = Some(tx.inode(node)?)
                .filter(|it| it.kind() == libc::S_IFLNK)
                .ok_or(Error::Invalid)?;
            let target = inode.target.to_vec();
            self.note_access(tx, node, inode)?;
            Ok(target)
        })
    }
}
