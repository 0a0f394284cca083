//! Edits the files of a draft, and keeps their counts right. Each edit can be made twice.
//!
//! An inode that is edited gets a row of the draft's own, and one that goes stays as an orphan with
//! nothing in it. Those rows so say what a restore has to look at.

use std::ops::Range;

use roaring::RoaringTreemap;

use super::tree::Tree;
use super::{refuse, release};
use crate::format::stream::Attributes;
use crate::format::{DraftRow, Extent, Inode, ROOT_INO, View};
use crate::fs::tx::Tx;
use crate::fs::{Fs, Result};
use crate::meta::VersionCursor;
use crate::store::Placed;

#[derive(Clone, Copy)]
pub struct Draft<'a> {
    pub fs: &'a Fs,
    pub view: View,
}

impl From<&Inode> for Attributes {
    fn from(inode: &Inode) -> Self {
        let Inode { mode, uid, gid, device, atime, mtime, ctime, btime, .. } = *inode;
        let size = if inode.kind() == libc::S_IFREG { inode.size } else { 0 };
        let (times, target) = ([atime, mtime, ctime, btime], inode.target.clone());
        Self { mode, uid, gid, size, device, times, target }
    }
}

impl<'a> Draft<'a> {
    /// What the draft was when it was opened.
    pub fn before(&self) -> View {
        View(self.view.0 - 1)
    }

    fn tree(&self) -> Tree<'a> {
        Tree::whole(&self.fs.meta, self.view)
    }

    /// Orphans too.
    pub fn inode(&self, ino: u64) -> Result<Option<Inode>> {
        Ok(self.fs.meta.with(|rows| rows.get(self.view, &(ino,)))?)
    }

    /// Runs `work` on an inode, and stores that.
    fn edit<T>(&self, ino: u64, work: impl Fn(&mut Tx, &mut Inode) -> Result<T>) -> Result<T> {
        self.fs.prepare_change()?;
        self.fs.txs.step(|tx| self.edit_in(tx, ino, &work))
    }

    fn edit_in<T>(
        &self,
        tx: &mut Tx,
        ino: u64,
        work: impl FnOnce(&mut Tx, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        tx.view = self.view;
        let Some(mut inode) = tx.tables.get::<Inode>(self.view, &(ino,))? else {
            refuse!("it names a file that it has not made");
        };
        let outcome = work(tx, &mut inode)?;
        tx.tables.editor(self.view).put(inode)?;
        Ok(outcome)
    }

    /// Makes the inode if there is none, with no name yet.
    pub fn set_attributes(&self, ino: u64, wanted: &Attributes) -> Result<()> {
        let Attributes { mode, uid, gid, size, device, times, .. } = *wanted;
        let mut inode = match self.inode(ino)? {
            Some(old) if old.kind() != mode & libc::S_IFMT => refuse!("it changes a file's type"),
            Some(old) if old.kind() == libc::S_IFREG && size < old.size && old.allocated > 0 => {
                self.punch(ino, size..old.size)?;
                self.fs.meta.with(|rows| rows.expect(self.view, &(ino,)))?
            }
            Some(old) => old,
            None => {
                let new = Inode::new(ino, mode, (uid, gid), self.fs.meta.log.epoch, times[0]);
                Inode { links: if new.is_folder() { new.links } else { 0 }, ..new }
            }
        };
        [inode.atime, inode.mtime, inode.ctime, inode.btime] = times;
        let size = if inode.is_folder() { inode.size } else { size + wanted.target.len() as u64 };
        let inode = Inode { mode, uid, gid, size, device, target: wanted.target.clone(), ..inode };
        self.fs.change(|tx| Ok(tx.tables.editor(self.view).put(inode.clone())?))
    }

    pub fn set_xattr(&self, ino: u64, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.edit(ino, |tx, inode| tx.import_xattr(inode, name, value))
    }

    /// Has `work` go through a range of a file, in as many steps as that takes. It is given what is
    /// left, and returns how far it got.
    fn edit_range(
        &self,
        ino: u64,
        mut range: Range<u64>,
        work: impl Fn(&mut Tx, &mut Inode, Range<u64>) -> Result<u64>,
    ) -> Result<()> {
        while !range.is_empty() {
            range.start = self.edit(ino, |tx, inode| {
                if inode.kind() != libc::S_IFREG || range.end > inode.size {
                    refuse!("it has bytes that lie in no regular file, or past the end of one");
                }
                work(tx, inode, range.clone())
            })?;
        }
        Ok(())
    }

    pub fn punch(&self, ino: u64, range: Range<u64>) -> Result<()> {
        self.edit_range(ino, range, |tx, inode, left| tx.punch(inode, left))
    }

    /// Those of the bytes that are not durable yet go into the journal.
    pub fn map(&self, ino: u64, range: Range<u64>, bytes: &Placed) -> Result<()> {
        self.edit_range(ino, range.clone(), |tx, inode, left| {
            let end = tx.punch(inode, left.clone())?;
            let part = bytes.part(left.start - range.start, end - left.start);
            tx.keep(&part)?;
            tx.map(inode, Extent::new(ino, left.start, part.len, part.address)).map(|_| end)
        })
    }

    /// Gives a range the bytes that a file of some generation has from `offset` on.
    pub fn share(&self, ino: u64, range: Range<u64>, from: (View, u64), offset: u64) -> Result<()> {
        self.edit_range(ino, range.clone(), |tx, inode, left| {
            let source = offset + (left.start - range.start)..offset + (left.end - range.start);
            Ok(left.start + tx.share(from, source, inode, left.start)?)
        })
    }

    /// It changes no times. Until [`Self::sweep`], a folder may have any number of names.
    pub fn set_entry(&self, folder: u64, name: &[u8], ino: Option<u64>) -> Result<()> {
        self.fs.change(|tx| self.set_entry_in(tx, folder, name, ino))
    }

    pub fn set_entry_in(
        &self,
        tx: &mut Tx,
        folder: u64,
        name: &[u8],
        ino: Option<u64>,
    ) -> Result<()> {
        let child = ino.map(|ino| tx.tables.get::<Inode>(self.view, &(ino,))).transpose()?;
        self.edit_in(tx, folder, |tx, folder| {
            if !folder.is_folder() || child == Some(None) || ino == Some(folder.ino) {
                refuse!("it has a name that lies in no folder, or leads to no file of its own");
            }
            let old = tx.tables.editor(self.view).get(&(folder.ino, name.to_vec().into()))?;
            let (parent, times) = (folder.ino, (folder.mtime, folder.ctime));
            match (child.flatten(), &old) {
                (Some(child), old) => tx.enter(folder, name, &child, old.as_ref())?,
                (None, Some(old)) => tx.leave(folder, old)?,
                (None, None) => {}
            }
            (folder.mtime, folder.ctime) = times;
            for (ino, step) in [(ino, 1), (old.map(|it| it.ino), -1)] {
                let count = |_: &mut Tx, it: &mut Inode| {
                    match it.is_folder() {
                        true if step > 0 => it.parent = parent,
                        true => {}
                        false => it.links = it.links.saturating_add_signed(step),
                    }
                    Ok(())
                };
                ino.map_or(Ok(()), |ino| self.edit_in(tx, ino, count))?;
            }
            Ok(())
        })
    }

    /// For a folder that gets its name later.
    pub fn set_parent(&self, ino: u64, parent: u64) -> Result<()> {
        self.edit(ino, |_, folder| {
            folder.parent = parent;
            Ok(())
        })
    }

    pub fn edited(&self) -> Result<RoaringTreemap> {
        let (meta, mut edited) = (&self.fs.meta, RoaringTreemap::new());
        let mut cursor = VersionCursor::<Inode>::only_in(self.view, self.before(), 0);
        while !cursor.is_done {
            let some = meta.with(|rows| cursor.next(rows, meta.store.tuning.batch_rows))?;
            edited.extend(some.iter().map(|(_, inode)| inode.ino));
        }
        Ok(edited)
    }

    /// Empties the inodes that no name leads to any more, but for `top`.
    pub fn sweep(&self, top: u64) -> Result<()> {
        let (tree, mut suspects) = (self.tree(), self.edited()?);
        while let Some(ino) = suspects.min() {
            suspects.remove(ino);
            let Some(inode) = self.inode(ino)?.filter(|_| ino != top && ino != ROOT_INO) else {
                continue;
            };
            if if inode.is_folder() { !tree.names(ino)?.is_empty() } else { inode.links > 0 } {
                continue;
            }
            tree.for_each_entry(ino, |entry| {
                suspects.insert(entry.ino);
                self.set_entry(ino, &entry.name, None)
            })?;
            if inode.allocated > 0 {
                self.punch(ino, 0..inode.size)?;
            }
            self.edit(ino, |tx, inode| {
                inode.links = 0;
                let xattrs = tx.tables.xattrs(self.view, ino)?;
                xattrs.iter().try_for_each(|it| tx.store_xattr(inode, &it.name, None))
            })?;
        }
        Ok(())
    }

    /// Removes its row. Unless it has become a snapshot, all that it holds is left to the purge.
    pub fn close(&self, tx: &mut Tx, is_kept: bool) -> Result<()> {
        let row: DraftRow = tx.tables.expect(View::LIVE, &(self.view.0,))?;
        tx.tables.delete(&row)?;
        release(self.fs, tx, self.before().0)?;
        if is_kept { Ok(()) } else { release(self.fs, tx, self.view.0) }
    }

    /// It is durable with the next commit.
    pub fn discard(&self) -> Result<()> {
        self.fs.txs.step(|tx| self.close(tx, false))
    }
}
