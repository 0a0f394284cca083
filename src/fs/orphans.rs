//! Keeps unlinked files for as long as the kernel knows them, and removes them then.
//!
//! An orphan is an inode with no links, so the next mount finds those that a crash left behind.

use super::overlay::Overlay;
use super::tx::State;
use super::{Fs, Node, Result};
use crate::format::{Inode, View};

impl State {
    pub fn reference(&mut self, node: Node) {
        if node.is_live() {
            *self.references.entry(node.0).or_default() += 1;
        }
    }

    /// Notes that an inode has no name left. Returns it if nothing refers to it either.
    pub fn orphan(&mut self, ino: u64) -> Option<u64> {
        if self.references.contains_key(&ino) {
            self.orphans.insert(ino);
            return None;
        }
        Some(ino)
    }
}

impl Fs {
    /// Gives back references that `lookup`, `list`, `make` and `link` handed out.
    pub fn forget(&self, node: Node, count: u64) -> Result<()> {
        let is_unused = self.txs.step(|tx| {
            let Some(left) = tx.state.references.get_mut(&node.0) else { return Ok(false) };
            *left = left.saturating_sub(count);
            if *left > 0 {
                return Ok(false);
            }
            tx.state.references.remove(&node.0);
            tx.state.beliefs.forget(node.0);
            Ok(tx.state.orphans.remove(&node.0))
        })?;
        if is_unused { self.reap(node.0) } else { Ok(()) }
    }

    /// For when the kernel knows no files: before it has been told of any, or after the unmount.
    pub(super) fn reap_all_orphans(&self) -> Result<()> {
        if !self.meta.is_writer() {
            return Ok(());
        }
        let orphans = self.txs.step(|tx| {
            tx.state.references.clear();
            tx.state.orphans.clear();
            Ok(tx.tables.orphans()?)
        })?;
        orphans.iter().try_for_each(|inode| self.reap(inode.ino))
    }

    /// Removes an inode and all its rows, in steps that are each short.
    pub(super) fn reap(&self, ino: u64) -> Result<()> {
        self.reservations.release(ino, 0..u64::MAX)?;
        self.change_in_steps(|tx| {
            tx.admit(Node(ino))?;
            // A rollback may have given it its names back.
            let inode = tx.tables.get::<Inode>(View::LIVE, &(ino,))?;
            let Some(mut inode) = inode.filter(|it| it.links == 0) else { return Ok(Some(())) };
            let is_empty = tx.punch(&mut inode, 0..u64::MAX)? == u64::MAX;
            if is_empty {
                if inode.xattr_bytes > 0 {
                    for xattr in tx.tables.xattrs(View::LIVE, ino)? {
                        tx.tables.delete(&xattr)?;
                    }
                }
                tx.tables.delete(&inode)?;
            } else {
                tx.put(inode)?;
            }
            tx.state.edit(ino, |dirty| dirty.overlay = Overlay::default());
            Ok(is_empty.then_some(()))
        })
    }
}
