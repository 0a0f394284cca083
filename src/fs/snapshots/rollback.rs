//! Makes the pool, or one path in it, what it was in a snapshot. No byte is copied.

use roaring::RoaringTreemap;

use super::compare::Comparison;
use super::delta::Delta;
use super::draft::Draft;
use super::restore::{Restored, behind_a_fence, decide, require_room, require_room_for};
use super::tree::{Tree, shown, split};
use super::{Hold, lock, record_feature, refuse, require_generations};
use crate::format::{Inode, MAX_INO, ROOT_INO, Time, View};
use crate::fs::{Error, Fs, Result};

/// The path is from the pool's top. Nothing outside it changes: a file that has been moved or linked
/// out of it stays as it is, and the path gets a clone.
pub fn roll_back(fs: &Fs, name: &[u8], path: &[u8]) -> Restored {
    let begin = || -> Result<_> {
        let (wanted, hold) = find(fs, name, path)?;
        record_feature(fs)?;
        Ok((wanted, hold, lock(fs)?))
    };
    match begin() {
        Ok((wanted, _hold, _alone)) => behind_a_fence(fs, |_| {
            let view = if path.is_empty() {
                let touched = Comparison::of_pool(&fs.meta, View::LIVE, wanted.view).touched()?;
                require_room_for(fs, wanted.view, &touched).map(|()| wanted.view)?
            } else {
                draft_of(fs, wanted, path)?
            };
            fs.txs.step(|tx| decide(tx, view))
        }),
        Err(error) => Restored::not_begun(error),
    }
}

pub fn require_in_snapshot(fs: &Fs, name: &[u8], path: &[u8]) -> Result<()> {
    find(fs, name, path).map(drop)
}

fn find<'a>(fs: &'a Fs, name: &[u8], path: &[u8]) -> Result<(Tree<'a>, Hold)> {
    let (snapshot, hold) = fs.hold_snapshot(name, "being restored")?;
    let view = View(snapshot.generation);
    let Some(top) = Tree::whole(&fs.meta, view).resolve(path)? else {
        refuse!(
            "the snapshot {} has no {}\n  `flexfs snapshot diff` shows what has changed since.",
            shown(name),
            shown(path)
        );
    };
    Ok((Tree::new(&fs.meta, view, Some(top)), hold))
}

/// A draft in which the path is as wanted.
fn draft_of(fs: &Fs, wanted: Tree, path: &[u8]) -> Result<View> {
    let ((above, name), live) = (split(path), Tree::whole(&fs.meta, View::LIVE));
    let Some(folder) = live.resolve_folder(above)? else {
        refuse!("there is no folder {} now\n  Make it, or roll back that one.", shown(above));
    };
    let view = fs.txs.step(|tx| {
        require_generations(tx, 2)?;
        Ok(tx.tables.open_draft(None)?)
    })?;
    let (draft, top) = (Draft { fs, view }, wanted.top.expect("the snapshot has it"));
    let old = Tree::new(&fs.meta, draft.before(), live.resolve(path)?);
    let plan = Plan::new(draft, Comparison { old, new: wanted })?;
    plan.carry_out()?;
    if plan.trees.old.top != Some(plan.number_of(top)) {
        draft.set_entry(folder.ino, name, Some(plan.number_of(top)))?;
        let now = Time::now();
        draft.set_attributes(folder.ino, &(&Inode { mtime: now, ctime: now, ..folder }).into())?;
    }
    draft.sweep(ROOT_INO).map(|()| view)
}

struct Plan<'a> {
    draft: Draft<'a>,
    trees: Comparison<'a>,
    delta: Delta,
    /// Those of the added whose numbers are in use, and the first of the numbers that they get.
    renumbered: RoaringTreemap,
    first_number: u64,
}

impl<'a> Plan<'a> {
    fn new(draft: Draft<'a>, trees: Comparison<'a>) -> Result<Self> {
        let (mut delta, mut renumbered) = (Delta::of(&trees)?, RoaringTreemap::new());
        for ino in delta.touched.clone() {
            let (old, new) = (trees.old.named_inode(ino)?, trees.new.named_inode(ino)?);
            if trees.old.has_name_outside(&old)? {
                delta.touched.remove(ino);
                let is_alike = trees.are_alike(&Inode { links: new.links, ..old }, &new)?;
                delta.added.extend((!is_alike).then_some(ino));
            }
        }
        for ino in &delta.added {
            renumbered.extend(draft.inode(ino)?.map(|_| ino));
        }
        let first_number = draft.fs.txs.step(|tx| Ok(tx.tables.new_inos(renumbered.len())))?;
        if first_number + renumbered.len() > MAX_INO {
            return Err(Error::NoSpace);
        }
        Ok(Self { draft, trees, delta, renumbered, first_number })
    }

    fn number_of(&self, ino: u64) -> u64 {
        match self.renumbered.contains(ino) {
            true => self.first_number + self.renumbered.rank(ino) - 1,
            false => ino,
        }
    }

    fn carry_out(&self) -> Result<()> {
        let (Self { draft, trees, delta, .. }, all) = (self, self.delta.all());
        let pair = |ino| (Some(ino).filter(|_| delta.touched.contains(ino)), ino);
        require_room(draft.fs, trees, all.iter().map(pair))?;
        for ino in &all {
            let (inode, to) = (trees.new.named_inode(ino)?, self.number_of(ino));
            draft.set_attributes(to, &(&inode).into())?;
            for (name, value) in trees.xattrs(pair(ino))? {
                draft.set_xattr(to, &name, value.as_ref().map(|it| &it[..]))?;
            }
            if inode.kind() == libc::S_IFREG {
                for range in trees.ranges(pair(ino))? {
                    let range = range.start..range.end.min(inode.size);
                    draft.share(to, range.clone(), (trees.new.view, ino), range.start)?;
                }
            }
        }
        for ino in &all {
            if trees.new.named_inode(ino)?.is_folder() {
                trees.for_each_name(pair(ino), |change| {
                    let child = change.new.as_ref().map(|it| self.number_of(it.ino));
                    let is_news = change.is_real();
                    let set = || draft.set_entry(self.number_of(ino), &change.name, child);
                    if is_news { set() } else { Ok(()) }
                })?;
            } else if self.renumbered.contains(ino) {
                // A clone takes the place of its original in folders that have not changed too.
                for entry in trees.new.names(ino)? {
                    if trees.new.contains_folder(entry.parent)? {
                        let folder = self.number_of(entry.parent);
                        draft.set_entry(folder, &entry.name, Some(self.number_of(ino)))?;
                    }
                }
            }
        }
        Ok(())
    }
}
