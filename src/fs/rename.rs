//! `rename`, with the flags of `renameat2`.

use std::sync::Arc;

use super::flags::require_mutable;
use super::settings::InEffect;
use super::tx::Tx;
use super::{Error, Fs, NewNode, Node, Result};
use crate::format::{Inode, ROOT_INO};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

impl Tx<'_> {
    /// A folder must not move into itself.
    fn require_outside(&self, moved: &Inode, mut folder: u64) -> Result<()> {
        while moved.is_folder() && folder != ROOT_INO {
            if folder == moved.ino {
                return Err(Error::Invalid);
            }
            folder = self.inode(Node(folder))?.parent;
        }
        Ok(())
    }

    /// Fails unless the quotas allow a rename. Returns what holds for the inodes that it moves.
    fn prepare_move(
        &mut self,
        (from, moved): (Node, &Inode),
        (to, displaced): (Node, Option<&Inode>),
        mode: RenameMode,
    ) -> Result<Vec<(u64, Option<Arc<InEffect>>)>> {
        if !self.state.rules.are_on {
            return Ok(Vec::new());
        } else if moved.is_folder() {
            // An attempt that has failed may have left its own there.
            self.state.rules.forget_cached();
        }
        let is_linked = |inode: &Inode| !inode.is_folder() && inode.links > 1;
        // One that is replaced may be open, and then goes on counting.
        let leaving = displaced.filter(|_| mode == RenameMode::Exchange);
        self.require_quota_in(to.0, moved, is_linked(moved), leaving)?;
        let mut before = vec![(moved.ino, self.in_effect(moved)?)];
        match displaced {
            Some(other) if mode == RenameMode::Exchange => {
                self.require_quota_in(from.0, other, is_linked(other), Some(moved))?;
                before.push((other.ino, self.in_effect(other)?));
            }
            Some(other) => before.push((other.ino, self.in_effect_for_other_names(other)?)),
            None => {}
        }
        Ok(before)
    }

    fn put_moved(&mut self, inode: Inode, folder: Node) -> Result<()> {
        let (ino, parent) = (inode.ino, if inode.is_folder() { folder.0 } else { 0 });
        self.put(Inode { parent, ctime: self.now, ..inode })?;
        self.tie_bytes_to_name(ino);
        Ok(())
    }
}

impl Fs {
    /// `whiteout` is made under the old name, as overlay file systems ask.
    pub fn rename(
        &self,
        (from, from_name): (Node, &[u8]),
        (to, to_name): (Node, &[u8]),
        mode: RenameMode,
        whiteout: Option<&NewNode>,
    ) -> Result<()> {
        let rename = |tx: &mut Tx| {
            // With one folder on both sides, there is one inode for both changes.
            let mut folders =
                vec![tx.folder_to_change(from, from_name)?, tx.folder_to_change(to, to_name)?];
            folders.dedup_by_key(|folder| folder.ino);
            let source = tx.entry(from, from_name)?.ok_or(Error::NotFound)?;
            let (moved, target) = (tx.inode_of(&source)?, tx.entry(to, to_name)?);
            tx.require_outside(&moved, to.0)?;
            let displaced = match (&target, mode) {
                (None, RenameMode::Exchange) => return Err(Error::NotFound),
                (None, _) => None,
                (Some(_), RenameMode::NoReplace) => return Err(Error::Exists),
                (Some(target), _) if target.ino == source.ino => return Ok(None),
                (Some(target), RenameMode::Replace) => {
                    Some(tx.removable(target, moved.is_folder())?)
                }
                (Some(target), RenameMode::Exchange) => {
                    let other = tx.inode_of(target)?;
                    tx.require_outside(&other, from.0)?;
                    Some(other)
                }
            };

            let losers = displaced.iter().flat_map(|inode| [inode, &folders[folders.len() - 1]]);
            losers.chain([&moved, &folders[0]]).try_for_each(require_mutable)?;
            let before = tx.prepare_move((from, &moved), (to, displaced.as_ref()), mode)?;
            let mut orphan = None;
            match (displaced, whiteout) {
                (Some(other), _) if mode == RenameMode::Exchange => {
                    tx.enter(&mut folders[0], from_name, &other, Some(&source))?;
                    tx.put_moved(other, from)?;
                }
                (displaced, whiteout) => {
                    if let Some(whiteout) = whiteout {
                        let inode = tx.new_inode(&folders[0], whiteout, self.meta.log.epoch)?;
                        tx.enter(&mut folders[0], from_name, &inode, Some(&source))?;
                        tx.put(inode)?;
                    } else {
                        tx.leave(&mut folders[0], &source)?;
                    }
                    orphan =
                        displaced.map(|inode| tx.put_unlinked(inode, to)).transpose()?.flatten();
                }
            }
            let to_folder = folders.last_mut().expect("there are one or two");
            if from == to && target.is_none() && whiteout.is_none() {
                // It keeps its place, so that a listing shows it once however often it is renamed.
                tx.enter_at(to_folder, source.cookie, to_name, &moved, None)?;
            } else {
                tx.enter(to_folder, to_name, &moved, target.as_ref())?;
            }
            tx.put_moved(moved, to)?;
            folders.into_iter().try_for_each(|folder| tx.put(folder))?;
            before.into_iter().try_for_each(|(ino, before)| tx.note_move(ino, before))?;
            Ok(orphan.and_then(|ino| tx.state.orphan(ino)))
        };
        let unused = self.within_quota(|| self.change(rename))?;
        unused.map_or(Ok(()), |ino| self.reap(ino))
    }
}
