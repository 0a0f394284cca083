//! Reads a whole file system through its calls, and checks that their answers agree.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::model::{Item, Model, Tree};
use super::op::Bytes;
use crate::fs::{Attr, Error, Fs, Handle, Node, Seek};

const READ_BYTES: usize = 128 << 10;

/// What may be done about a range that gives EIO: fill it in from elsewhere, or give up.
pub type Excuse<'a> = &'a dyn Fn(Option<&str>, u64, Range<usize>) -> Option<Vec<u8>>;

#[derive(Default)]
pub struct Observed {
    pub model: Model,
    /// By node.
    pub attrs: BTreeMap<u64, Attr>,
}

struct Walk<'a> {
    fs: &'a Fs,
    excuse: Excuse<'a>,
    snapshot: Option<&'a str>,
    top: Node,
    tree: Tree,
    attrs: &'a mut BTreeMap<u64, Attr>,
}

pub fn observe(fs: &Fs) -> Result<Observed> {
    observe_excusing(fs, &|_, _, _| None)
}

pub fn observe_excusing(fs: &Fs, excuse: Excuse) -> Result<Observed> {
    let Observed { mut model, mut attrs } = Observed::default();
    let mut walk = |snapshot: Option<&str>, top| {
        Walk { fs, excuse, snapshot, top, tree: Tree::new(), attrs: &mut attrs }.run()
    };
    model.live = walk(None, Node::ROOT)?;
    for (name, top) in list(fs, Node::SNAPSHOTS)? {
        let tree = walk(Some(&name), top).with_context(|| format!("in snapshot {name}"))?;
        model.snapshots.insert(name, tree.into());
    }
    Ok(Observed { model, attrs })
}

fn list(fs: &Fs, folder: Node) -> Result<Vec<(String, Node)>> {
    let mut entries = Vec::new();
    fs.list(folder, 2, false, |entry| {
        entries.push((String::from_utf8_lossy(entry.name).into(), entry.node));
        true
    })?;
    Ok(entries)
}

impl Walk<'_> {
    fn run(mut self) -> Result<Tree> {
        self.visit(self.top)?;
        for (ino, item) in &self.tree {
            let names = self.tree.values().flat_map(|it| it.entries.values());
            let links = match item.is(libc::S_IFDIR) {
                true => {
                    2 + item.entries.values().filter(|it| self.tree[it].is(libc::S_IFDIR)).count()
                }
                false => names.filter(|it| *it == ino).count(),
            };
            let counted = self.attrs[&(self.top.0 - Node::ROOT.0 + ino)].links;
            ensure!(
                counted as usize == links,
                "inode {ino} counts {counted} links, and has {links}"
            );
        }
        Ok(self.tree)
    }

    fn visit(&mut self, node: Node) -> Result<u64> {
        let (fs, ino) = (self.fs, node.0 - (self.top.0 - Node::ROOT.0));
        if self.tree.contains_key(&ino) {
            return Ok(ino);
        }
        let attr = fs.attr(node)?;
        let Attr { mode, uid, gid, mtime, size, .. } = attr;
        let mut item = Item { mode, owner: (uid, gid), mtime: Some(mtime), ..Item::default() };
        for name in fs.xattr_names(node)? {
            let value = Bytes(fs.xattr(node, &name)?.into());
            item.xattrs.insert(String::from_utf8(name)?, value);
        }
        if item.is(libc::S_IFLNK) {
            item.target = String::from_utf8(fs.read_link(node)?)?;
        } else if item.is(libc::S_IFREG) {
            let bytes = self.read(node, ino, size as usize);
            item.bytes = Bytes(bytes.with_context(|| format!("reading inode {ino}"))?.into());
        } else if item.is(libc::S_IFDIR) {
            for (name, child) in list(fs, node)? {
                let found = fs.lookup(node, name.as_bytes())?.node;
                fs.forget(found, 1)?;
                ensure!(found == child, "{name} is listed as {child:?}, and found as {found:?}");
                let earlier = item.entries.insert(name, self.visit(child)?);
                ensure!(earlier.is_none(), "folder {ino} lists a name twice");
            }
        }
        self.tree.insert(ino, item);
        self.attrs.insert(node.0, attr);
        Ok(ino)
    }

    fn read(&self, node: Node, ino: u64, size: usize) -> Result<Vec<u8>> {
        let (handle, mut bytes) = (Handle::new(node), Vec::with_capacity(size));
        for at in (0..size).step_by(READ_BYTES) {
            match self.fs.read(&handle, at as u64, READ_BYTES) {
                Ok(piece) => bytes.extend_from_slice(&piece),
                Err(error @ Error::Io(_)) => {
                    let range = at..size.min(at + READ_BYTES);
                    bytes.extend((self.excuse)(self.snapshot, ino, range).ok_or(error)?);
                }
                Err(error) => return Err(error.into()),
            }
        }
        ensure!(bytes.len() == size, "it has a size of {size}, and reads as {}", bytes.len());

        let seek = |from: usize, what| match self.fs.seek(node, from as u64, what) {
            Err(Error::PastTheEnd) => Ok(size),
            found => found.map(|at| at as usize),
        };
        let mut hole = seek(0, Seek::Hole)?;
        while hole < size {
            let data = seek(hole, Seek::Data)?;
            ensure!(data > hole, "byte {hole} is both data and a hole");
            ensure!(bytes[hole..data] == vec![0; data - hole], "the hole at {hole} holds bytes");
            hole = seek(data, Seek::Hole)?;
        }
        Ok(bytes)
    }
}
