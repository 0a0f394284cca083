//! A plain file system in memory, which says what each call should do.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::op::{Bytes, Op, Place};
use crate::format::{ROOT_INO, Time};
use crate::fs::{Error, RenameMode, XattrMode};

/// A file, a folder, a symbolic link or a FIFO.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Item {
    pub mode: u32,
    pub owner: (u32, u32),
    /// The model knows it only from when a call sets it until the next change.
    pub mtime: Option<Time>,
    pub target: String,
    pub xattrs: BTreeMap<String, Bytes>,
    pub entries: BTreeMap<String, u64>,
    pub bytes: Bytes,
}

/// By inode number.
pub type Tree = BTreeMap<u64, Item>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Model {
    /// With the files that are open but have no name.
    pub live: Tree,
    pub snapshots: BTreeMap<String, Arc<Tree>>,
}

impl Item {
    pub fn is(&self, kind: u32) -> bool {
        self.mode & libc::S_IFMT == kind
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.resize(self.bytes.0.len().max(offset + bytes.len()));
        Arc::make_mut(&mut self.bytes.0)[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    fn resize(&mut self, size: usize) {
        Arc::make_mut(&mut self.bytes.0).resize(size, 0);
        self.mtime = None;
    }
}

/// An inode, and all that names lead to from it.
pub fn reachable(tree: &Tree, top: u64) -> BTreeSet<u64> {
    tree[&top].entries.values().flat_map(|ino| reachable(tree, *ino)).chain([top]).collect()
}

/// The tree without the files that have no name.
pub fn named(tree: &Tree) -> Tree {
    reachable(tree, ROOT_INO).iter().map(|ino| (*ino, tree[ino].clone())).collect()
}

impl Model {
    pub fn at(&self, (folder, name): &Place) -> Option<u64> {
        self.live[folder].entries.get(name).copied()
    }

    pub fn tree(&self, snapshot: Option<&str>) -> &Tree {
        snapshot.map_or(&self.live, |name| &self.snapshots[name])
    }

    /// The errors that apply to a call. POSIX lets it fail with any of them.
    pub fn objections(&self, op: &Op) -> Vec<Error> {
        let is_folder = |ino: u64| self.live[&ino].is(libc::S_IFDIR);
        let cannot_go = |ino: u64, as_folder: bool| {
            vec![
                (is_folder(ino) && !as_folder, Error::IsAFolder),
                (!is_folder(ino) && as_folder, Error::NotAFolder),
                (as_folder && !self.live[&ino].entries.is_empty(), Error::NotEmpty),
            ]
        };
        let holds = |ino: u64, folder: u64| reachable(&self.live, ino).contains(&folder);
        let has_xattr = |ino: &u64, name: &String| self.live[ino].xattrs.contains_key(name);
        let rules = match op {
            Op::Make { folder, name: Some(name), .. } => {
                vec![(self.live[folder].entries.contains_key(name), Error::Exists)]
            }
            Op::Link { ino, to } => {
                vec![(self.at(to).is_some(), Error::Exists), (is_folder(*ino), Error::NotPermitted)]
            }
            Op::Remove { place, as_folder } => match self.at(place) {
                Some(ino) => cannot_go(ino, *as_folder),
                None => vec![(true, Error::NotFound)],
            },
            Op::Rename { from, to, mode } => {
                let Some(moved) = self.at(from) else { return vec![Error::NotFound] };
                let mut rules = match (self.at(to), mode) {
                    (None, _) => vec![(*mode == RenameMode::Exchange, Error::NotFound)],
                    (Some(_), RenameMode::NoReplace) => vec![(true, Error::Exists)],
                    (Some(other), _) if other == moved => vec![],
                    (Some(other), RenameMode::Replace) => cannot_go(other, is_folder(moved)),
                    (Some(other), _) => vec![(holds(other, from.0), Error::Invalid)],
                };
                rules.push((holds(moved, to.0), Error::Invalid));
                rules
            }
            Op::Clone { snapshot: None, from, to, len } if from.0 == to.0 => {
                let len = (*len).min(self.live[&from.0].bytes.0.len().saturating_sub(from.1));
                vec![(from.1.abs_diff(to.1) < len, Error::Invalid)]
            }
            Op::SetXattr { ino, name, how, .. } => vec![
                (*how == XattrMode::Create && has_xattr(ino, name), Error::Exists),
                (*how == XattrMode::Replace && !has_xattr(ino, name), Error::NoAttribute),
            ],
            Op::RemoveXattr { ino, name } => vec![(!has_xattr(ino, name), Error::NoAttribute)],
            Op::CreateSnapshot(name) => vec![(self.snapshots.contains_key(name), Error::Exists)],
            Op::DeleteSnapshot(name) => vec![(!self.snapshots.contains_key(name), Error::NotFound)],
            _ => vec![],
        };
        rules.into_iter().filter_map(|(applies, error)| applies.then_some(error)).collect()
    }

    /// Carries out a call that nothing objects to. `made` is the number of the inode that it makes.
    /// Returns the files that it gives a new name.
    pub fn apply(&mut self, op: &Op, made: Option<u64>) -> Vec<u64> {
        match op.clone() {
            Op::Make { folder, name, mode, target } => {
                let ino = made.expect("the engine has chosen a number");
                self.live.insert(ino, Item { mode, target, ..Item::default() });
                name.into_iter().for_each(|name| self.name((folder, name), made));
            }
            Op::Link { ino, to } => {
                self.name(to, Some(ino));
                return vec![ino];
            }
            Op::Remove { place, .. } => self.name(place, None),
            Op::Rename { from, to, mode } if self.at(&from) != self.at(&to) => {
                let moved = self.at(&from);
                let swapped = self.at(&to).filter(|_| mode == RenameMode::Exchange);
                self.name(from, swapped);
                self.name(to, moved);
                return moved.into_iter().chain(swapped).collect();
            }
            Op::Rename { .. } => {}
            Op::Write { ino, offset, bytes } => self.item(ino).write(offset, &bytes.0),
            Op::Allocate { ino, offset, len, how } => {
                let item = self.item(ino);
                let size = item.bytes.0.len().max(if how.extend { offset + len } else { 0 });
                item.resize(size);
                if how.clear && offset < size {
                    item.write(offset, &vec![0; len.min(size - offset)]);
                }
            }
            Op::Clone { snapshot, from, to, len } => {
                let source = self.tree(snapshot.as_deref())[&from.0].bytes.0.clone();
                if let Some(rest) = source.get(from.1..).filter(|rest| !rest.is_empty()) {
                    self.item(to.0).write(to.1, &rest[..len.min(rest.len())]);
                }
            }
            Op::SetAttr { ino, set } => {
                let item = self.item(ino);
                set.size.into_iter().for_each(|size| item.resize(size as usize));
                item.mode = set.mode.map_or(item.mode, |mode| item.mode & libc::S_IFMT | mode);
                item.owner = (set.uid.unwrap_or(item.owner.0), set.gid.unwrap_or(item.owner.1));
                item.mtime = set.mtime.or(item.mtime);
            }
            Op::SetXattr { ino, name, value, .. } => {
                drop(self.item(ino).xattrs.insert(name, value))
            }
            Op::RemoveXattr { ino, name } => drop(self.item(ino).xattrs.remove(&name)),
            Op::CreateSnapshot(name) => {
                self.snapshots.insert(name, named(&self.live).into());
                return self.live.keys().copied().collect();
            }
            Op::DeleteSnapshot(name) => drop(self.snapshots.remove(&name)),
        }
        Vec::new()
    }

    /// Drops the files that have no name and are not open.
    pub fn reap(&mut self, open: &BTreeSet<u64>) {
        let named = reachable(&self.live, ROOT_INO);
        self.live.retain(|ino, _| named.contains(ino) || open.contains(ino));
    }

    fn item(&mut self, ino: u64) -> &mut Item {
        self.live.get_mut(&ino).expect("calls name files that exist")
    }

    fn name(&mut self, (folder, name): Place, ino: Option<u64>) {
        let folder = self.item(folder);
        folder.mtime = None;
        match ino {
            Some(ino) => folder.entries.insert(name, ino),
            None => folder.entries.remove(&name),
        };
    }
}
