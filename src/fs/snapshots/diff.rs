//! The paths at which two generations differ, for people.

use std::io;

use serde::{Deserialize, Serialize};

use super::compare::Comparison;
use super::tree::{Tree, join};
use crate::format::{Entry, Inode, View};
use crate::fs::{Fs, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ChangeKind {
    Removed,
    Added,
    Renamed,
    Modified,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PathChange {
    /// From the pool's top, on the new side unless it was removed.
    pub path: Vec<u8>,
    pub kind: ChangeKind,
    /// Of what was renamed.
    pub from: Option<Vec<u8>>,
}

/// Shows the changes in no order. Without `new`, they are those up to now.
pub fn diff(
    fs: &Fs,
    old: &[u8],
    new: Option<&[u8]>,
    mut each: impl FnMut(PathChange) -> io::Result<()>,
) -> Result<()> {
    let hold = |name| fs.hold_snapshot(name, "being compared");
    let (old, new) = (hold(old)?, new.map(hold).transpose()?);
    if new.is_none() && fs.maintenance.usage.has_unpublished() {
        fs.syncer.sync()?;
    }
    let new_view = new.as_ref().map_or(View::LIVE, |it| View(it.0.generation));
    let trees = Comparison::of_pool(&fs.meta, View(old.0.generation), new_view);
    for ino in trees.touched()? {
        changes_of(&trees, ino)?.into_iter().try_for_each(&mut each)?;
    }
    Ok(())
}

fn changes_of(trees: &Comparison, ino: u64) -> io::Result<Vec<PathChange>> {
    use ChangeKind::*;
    let Comparison { old, new } = trees;
    let (before, after, mut changes) = (old.names(ino)?, new.names(ino)?, Vec::new());
    let lacking = |names: &[Entry], other: &Tree| -> io::Result<Vec<Entry>> {
        let mut lacking = Vec::new();
        for it in names {
            let has_it = other.entry(it.parent, &it.name)?.is_some_and(|its| its.ino == ino);
            lacking.extend((!has_it).then(|| it.clone()));
        }
        Ok(lacking)
    };
    let (mut gone, come) = (lacking(&before, new)?.into_iter(), lacking(&after, old)?);
    let mut note = |kind, path: Option<Vec<u8>>, from| {
        changes.extend(path.map(|path| PathChange { path, kind, from }));
    };
    for entry in &come {
        match gone.next() {
            Some(former) => note(Renamed, path(new, entry)?, path(old, &former)?),
            None if is_replacement(trees, entry)? => note(Modified, path(new, entry)?, None),
            None => note(Added, path(new, entry)?, None),
        }
    }
    for entry in gone {
        if !is_replacement(trees, &entry)? {
            note(Removed, path(old, &entry)?, None);
        }
    }
    if let (Some(was), Some(is)) = (old.inode(ino)?, new.inode(ino)?)
        && is_modified(trees, was, &is)?
    {
        note(Modified, new.top.filter(|top| *top == ino).map(|_| b".".into()), None);
        for entry in &after {
            note(Modified, path(new, entry)?, None);
        }
    }
    Ok(changes)
}

fn path(tree: &Tree, entry: &Entry) -> io::Result<Option<Vec<u8>>> {
    Ok(tree.path_of(entry.parent)?.map(|folder| join(&folder, &entry.name)))
}

/// Whether a new file has the name of one that is gone, as when an editor has saved it.
fn is_replacement(Comparison { old, new }: &Comparison, at: &Entry) -> io::Result<bool> {
    Ok(match (old.entry(at.parent, &at.name)?, new.entry(at.parent, &at.name)?) {
        (Some(was), Some(is)) if was.kind == is.kind && is.kind != libc::S_IFDIR => {
            new.inode(was.ino)?.is_none() && old.inode(is.ino)?.is_none()
        }
        _ => false,
    })
}

/// Names are changes of their own, with all that follows from them.
fn is_modified(trees: &Comparison, mut was: Inode, is: &Inode) -> io::Result<bool> {
    was.links = is.links;
    if is.is_folder() && !trees.have_same_names((Some(is.ino), is.ino))? {
        (was.size, was.mtime) = (is.size, is.mtime);
    }
    Ok(!trees.are_alike(&was, is)?)
}
