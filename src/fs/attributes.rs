//! Reads and changes modes, owners, sizes and times.

use std::time::Duration;

use super::tx::Tx;
use super::write::file_range;
use super::{Fs, Node, Result};
use crate::format::{Inode, Time};

const PERMISSIONS: u32 = 0o7777;
const FOLDER_BYTES: u64 = 4096;
/// As with `relatime`, an access time that is later than the last change is renewed once a day.
const ATIME_GRAIN: Duration = Duration::from_secs(24 * 60 * 60);

/// What `stat` shows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attr {
    pub node: Node,
    /// With `node`, it names one file for ever.
    pub epoch: u32,
    pub mode: u32,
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
    pub drop_set_id: bool,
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
            mode,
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
        self.change_in_steps(|tx| {
            let mut inode = tx.live_inode(node)?;
            if let Some(size) = set.size {
                tx.file(node)?;
                file_range(0, size)?;
                inode.mtime = tx.now;
            }
            let is_chown = set.uid.is_some() || set.gid.is_some();
            if !inode.is_folder() && (is_chown || set.size.is_some() || set.drop_set_id) {
                tx.drop_privileges(&mut inode, set.drop_set_id)?;
            }
            if let Some(mode) = set.mode {
                inode.mode = inode.kind() | mode & PERMISSIONS;
                tx.fit_acl_to_mode(&mut inode)?;
            }
            inode.uid = set.uid.unwrap_or(inode.uid);
            inode.gid = set.gid.unwrap_or(inode.gid);
            inode.atime = set.atime.unwrap_or(inode.atime);
            inode.mtime = set.mtime.unwrap_or(inode.mtime);
            inode.ctime = tx.now;
            let size = set.size.map(|size| tx.next_size(&inode, size)).transpose()?;
            match size {
                Some(size) => tx.put_resized(inode, size)?,
                None => tx.put(inode)?,
            }
            Ok(Some(tx.attr(node, &tx.inode(node)?)).filter(|_| size == set.size))
        })
    }

    pub(super) fn note_access(&self, tx: &mut Tx, node: Node, inode: Inode) -> Result<()> {
        let is_stale =
            inode.atime <= inode.mtime.max(inode.ctime) || tx.now.since(inode.atime) >= ATIME_GRAIN;
        // The grain of a second keeps a file with times in the future from changing at every read.
        let is_news = tx.now.0.abs_diff(inode.atime.0) > 1_000_000_000
            || inode.mtime.max(inode.ctime) < tx.now;
        if !(self.keeps_atime && node.is_live() && is_stale && is_news && self.syncer.is_writable())
        {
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
