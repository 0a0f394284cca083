//! What lies under one inode in one generation. It holds the tables for a few rows at a time.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;

use crate::format::{Entry, Inode, ROOT_INO, View, Xattr};
use crate::meta::Meta;

const MAX_REMEMBERED_FOLDERS: usize = 1 << 18;

/// A name or a path in a message.
pub fn shown(path: &[u8]) -> String {
    format!("{:?}", OsStr::from_bytes(if path.is_empty() { b"." } else { path }))
}

pub fn join(folder: &[u8], name: &[u8]) -> Vec<u8> {
    let is_either_empty = folder.is_empty() || name.is_empty();
    [folder, if is_either_empty { b"" } else { b"/" }, name].concat()
}

/// A path's folder, and its last name.
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    path.iter().rposition(|it| *it == b'/').map_or((b"", path), |at| (&path[..at], &path[at + 1..]))
}

pub struct Tree<'a> {
    pub meta: &'a Meta,
    pub view: View,
    /// None for a tree with nothing in it.
    pub top: Option<u64>,
    /// Whether each is inside.
    folders: RefCell<HashMap<u64, bool>>,
}

impl<'a> Tree<'a> {
    pub fn new(meta: &'a Meta, view: View, top: Option<u64>) -> Self {
        Self { meta, view, top, folders: RefCell::default() }
    }

    pub fn whole(meta: &'a Meta, view: View) -> Self {
        Self::new(meta, view, Some(ROOT_INO))
    }

    /// None for an orphan too.
    pub fn inode(&self, ino: u64) -> io::Result<Option<Inode>> {
        let inode = self.meta.with(|rows| rows.get::<Inode>(self.view, &(ino,)))?;
        Ok(inode.filter(|inode| inode.links > 0))
    }

    pub fn named_inode(&self, ino: u64) -> io::Result<Inode> {
        self.inode(ino)?.ok_or_else(|| io::Error::other("in a snapshot, a name has no inode"))
    }

    pub fn entry(&self, folder: u64, name: &[u8]) -> io::Result<Option<Entry>> {
        self.meta.with(|rows| rows.get(self.view, &(folder, name.to_vec().into())))
    }

    /// It goes by entries alone, so it follows no link, and knows no `..`.
    pub fn resolve(&self, path: &[u8]) -> io::Result<Option<u64>> {
        let mut found = self.top;
        for name in path.split(|byte| *byte == b'/').filter(|_| !path.is_empty()) {
            let Some(folder) = found else { break };
            found = self.entry(folder, name)?.map(|entry| entry.ino);
        }
        Ok(found)
    }

    pub fn resolve_folder(&self, path: &[u8]) -> io::Result<Option<Inode>> {
        let inode = self.resolve(path)?.map(|ino| self.inode(ino)).transpose()?;
        Ok(inode.flatten().filter(Inode::is_folder))
    }

    pub fn for_each_entry<E: From<io::Error>>(
        &self,
        folder: u64,
        mut each: impl FnMut(Entry) -> Result<(), E>,
    ) -> Result<(), E> {
        let (limit, mut next) = (self.meta.store.tuning.batch_rows, Some(0));
        while let Some(cookie) = next {
            let entries;
            (entries, next) =
                self.meta.with(|rows| rows.entries(self.view, folder, cookie, limit))?;
            entries.into_iter().try_for_each(&mut each)?;
        }
        Ok(())
    }

    pub fn xattrs(&self, ino: u64) -> io::Result<Vec<Xattr>> {
        self.meta.with(|rows| rows.xattrs(self.view, ino))
    }

    /// Wherever in the pool they are.
    pub fn names(&self, ino: u64) -> io::Result<Vec<Entry>> {
        let all = self.meta.with(|rows| rows.names_of(ino))?.into_iter();
        Ok(all.filter(|(life, _)| life.is_seen_in(self.view)).map(|(_, entry)| entry).collect())
    }

    pub fn contains(&self, ino: u64) -> io::Result<bool> {
        Ok(match self.top {
            None => false,
            Some(ROOT_INO) => self.inode(ino)?.is_some(),
            Some(top) => top == ino || self.name_inside(ino)?.is_some(),
        })
    }

    fn name_inside(&self, ino: u64) -> io::Result<Option<Entry>> {
        for entry in self.names(ino)? {
            if self.contains_folder(entry.parent)? {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    /// Whether a hard link leads to a file of the tree from elsewhere.
    pub fn has_name_outside(&self, inode: &Inode) -> io::Result<bool> {
        if !inode.is_folder() && inode.links > 1 {
            for entry in self.names(inode.ino)? {
                if !self.contains_folder(entry.parent)? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// False also for folders that contain each other.
    pub fn contains_folder(&self, mut ino: u64) -> io::Result<bool> {
        let (mut known, mut passed) = (self.folders.borrow_mut(), HashSet::new());
        let is_inside = loop {
            if Some(ino) == self.top || ino == ROOT_INO {
                break Some(ino) == self.top;
            } else if let Some(is_inside) = known.get(&ino) {
                break *is_inside;
            }
            match self.inode(ino)?.filter(|_| passed.insert(ino)) {
                Some(folder) => ino = folder.parent,
                None => break false,
            }
        };
        if known.len() > MAX_REMEMBERED_FOLDERS {
            known.clear();
        }
        known.extend(passed.into_iter().map(|ino| (ino, is_inside)));
        Ok(is_inside)
    }

    /// One of an inode's paths from the top. None if it is not inside.
    pub fn path_of(&self, mut ino: u64) -> io::Result<Option<Vec<u8>>> {
        // Live folders that are renamed meanwhile could seem to contain each other.
        let (mut names, mut passed) = (Vec::new(), HashSet::new());
        while Some(ino) != self.top {
            let Some(entry) = self.name_inside(ino)?.filter(|_| passed.insert(ino)) else {
                return Ok(None);
            };
            names.push(entry.name.into_vec());
            ino = entry.parent;
        }
        names.reverse();
        Ok(Some(names.join(&b'/')))
    }
}
