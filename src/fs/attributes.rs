//! Reads and changes modes, owners, sizes and times.

use std::time::Duration;

use super::flags::require_writable;
use super::tx::Tx;
use super::write::file_range;
use super::{Error, Fs, Node, Result};
use crate::format::{Inode, Time};

const PERMISSIONS: u32 = 0o7777;
const FOLDER_BYTES: u64 = 4096;
/// As with `relatime`, an access time that is later than the last change is renewed once a day.
const ATIME_GRAIN: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Atime {
    #[default]
    Never,
    Relative,
    Strict,
}

/// When reading renews an access time.
#[derive(Clone, Copy, Debug, Default)]
pub struct AtimePolicy {
    pub files: Atime,
    pub folders: Atime,
}

/// What `stat` shows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attr {
    pub node: Node,
    /// With `node`, it names one file for ever.
    pub epoch: u32,
    pub mode: u32,
    /// Some of [`Inode::FLAGS`].
    pub flags: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size: u64,
    pub allocated: u64,
    pub device: u32,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub btime: Time,
}

#[derive(Clone, Debug, Default)]
pub struct SetAttr {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// Both times are the present, which even an append-only file allows.
    pub is_touch: bool,
    pub drop_set_id: bool,
    /// The caller is not in the file's group, so any set-group-id bit counts as a privilege.
    pub is_outsider: bool,
}

impl SetAttr {
    fn only_touches(&self) -> bool {
        self.mode.or(self.uid).or(self.gid).is_none()
            && self.size.is_none()
            && (self.is_touch || self.atime.or(self.mtime).is_none())
    }
}

impl Tx<'_> {
    pub fn attr(&self, node: Node, inode: &Inode) -> Attr {
        let size = if inode.is_folder() { FOLDER_BYTES } else { self.size(node, inode) };
        // Overwrites count twice until they are published.
        let unpublished = self.state.overlay(node).map_or(0, |overlay| overlay.data_bytes());
        let Inode { epoch, mode, uid, gid, links, device, atime, mtime, ctime, btime, .. } = *inode;
        let allocated = (inode.allocated + unpublished).min(size);
        Attr {
            node,
            epoch,
            mode: mode & !Inode::FLAGS,
            flags: mode & Inode::FLAGS,
            uid,
            gid,
            links,
            size,
            allocated,
            device,
            atime,
            mtime,
            ctime,
            btime,
        }
    }

    /// Takes a file's capabilities away, as any change to its bytes or its owner does, and with
    /// `drop_set_id` its set-id bits too. Returns whether that changed the inode.
    pub fn drop_privileges(&mut self, inode: &mut Inode, drop_set_id: bool) -> Result<bool> {
        let before = (inode.mode, inode.xattr_bytes);
        if drop_set_id {
            // Without the group's execute bit, the set-group-id bit grants nothing.
            let set_gid = if inode.mode & libc::S_IXGRP == 0 { 0 } else { libc::S_ISGID };
            inode.mode &= !(libc::S_ISUID | set_gid);
        }
        self.store_xattr(inode, b"security.capability", None)?;
        Ok(before != (inode.mode, inode.xattr_bytes))
    }
}

impl Fs {
    pub fn attr(&self, node: Node) -> Result<Attr> {
        self.txs.step(|tx| Ok(tx.attr(node, &tx.inode(node)?)))
    }

    pub fn set_attr(&self, node: Node, set: &SetAttr) -> Result<Attr> {
        self.prepare_change()?;
        let mut is_cut = false;
        let mut change = |tx: &mut Tx| {
            let mut inode = tx.live_inode(node)?;
            require_writable(&inode, set.only_touches())?;
            if let Some(size) = set.size {
                tx.file(node)?;
                file_range(0, size)?;
                inode.mtime = tx.now;
                is_cut |= size <= tx.size(node, &inode);
            }
            let is_chown = set.uid.is_some() || set.gid.is_some();
            let (uid, gid) = (set.uid.unwrap_or(inode.uid), set.gid.unwrap_or(inode.gid));
            tx.require_quota_of_owners(&inode, uid, gid)?;
            if !inode.is_folder() && (is_chown || set.size.is_some() || set.drop_set_id) {
                tx.drop_privileges(&mut inode, set.drop_set_id)?;
                if set.is_outsider {
                    inode.mode &= !libc::S_ISGID;
                }
            }
            if let Some(mode) = set.mode {
                inode.mode = inode.mode & !PERMISSIONS | mode & PERMISSIONS;
                tx.fit_acl_to_mode(&mut inode)?;
            }
            (inode.uid, inode.gid) = (uid, gid);
            inode.atime = set.atime.unwrap_or(inode.atime);
            inode.mtime = set.mtime.unwrap_or(inode.mtime);
            inode.ctime = tx.now;
            let size = set.size.map(|size| tx.next_size(&inode, size)).transpose()?;
            match size {
                Some(size) => tx.put_resized(inode, size)?,
                None => tx.put(inode)?,
            }
            if is_chown && tx.state.rules.are_on {
                tx.recharge(Some(node.0))?;
            }
            Ok(Some(tx.attr(node, &tx.inode(node)?)).filter(|_| size == set.size))
        };
        let attr = self.within_quota(|| self.change_in_steps(&mut change))?;
        if is_cut {
            self.reservations.release(node.0, attr.size..u64::MAX)?;
        }
        Ok(attr)
    }

    /// `flags` are some of [`Inode::FLAGS`].
    pub fn set_flags(&self, node: Node, flags: u32) -> Result<()> {
        if node.is_live() && self.syncer.is_writable() && !self.meta.takes_admin_rows() {
            return Err(Error::Unsupported);
        }
        self.change(|tx| {
            let inode = tx.live_inode(node)?;
            // What was written before must not be left out of a file that can no longer change.
            tx.put(Inode { mode: inode.mode & !Inode::FLAGS | flags, ctime: tx.now, ..inode })?;
            tx.tie_bytes_to_name(node.0);
            Ok(())
        })
    }

    /// Whether a file may be opened for writing, or only for `appending`.
    pub fn require_open_for_writing(&self, node: Node, appending: bool) -> Result<()> {
        self.txs.step(|tx| require_writable(&tx.live_inode(node)?, appending))
    }

    pub(super) fn note_access(&self, tx: &mut Tx, node: Node, inode: Inode) -> Result<()> {
        let AtimePolicy { files, folders } = self.atime.load();
        let is_stale = match if inode.is_folder() { folders } else { files } {
            Atime::Never => return Ok(()),
            Atime::Relative => {
                inode.atime <= inode.mtime.max(inode.ctime)
                    || tx.now.since(inode.atime) >= ATIME_GRAIN
            }
            Atime::Strict => true,
        };
        // The grain of a second keeps a file with times in the future from changing at every read.
        let is_news = tx.now.0.abs_diff(inode.atime.0) > 1_000_000_000
            || inode.mtime.max(inode.ctime) < tx.now;
        if !(node.is_live() && is_stale && is_news && self.syncer.is_writable()) {
            return Ok(());
        }
        // Readers cannot be made to wait for a commit, so they add nothing to one that is overdue.
        if !tx.is_crowded() {
            return tx.put_lazily(Inode { atime: tx.now, ..inode });
        } else if inode.kind() == libc::S_IFREG {
            // Whoever reads so many files has woken the disks anyway.
            tx.tables.end_laziness();
        }
        Ok(())
    }
}
