//! The calls that change a file system, and how each is put to the engine.

use std::fmt;
use std::sync::Arc;

use crate::fs::{self, Allocate, Fs, Handle, NewNode, Node, RenameMode, SetAttr, XattrMode};

/// A folder's inode number, and a name in it.
pub type Place = (u64, String);

#[derive(Clone, Default, PartialEq)]
pub struct Bytes(pub Arc<Vec<u8>>);

impl fmt::Debug for Bytes {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} bytes", self.0.len())
    }
}

#[derive(Clone, Debug)]
pub enum Op {
    /// Without a name, as `O_TMPFILE` does.
    Make {
        folder: u64,
        name: Option<String>,
        mode: u32,
        target: String,
    },
    Link {
        ino: u64,
        to: Place,
    },
    Remove {
        place: Place,
        as_folder: bool,
    },
    Rename {
        from: Place,
        to: Place,
        mode: RenameMode,
    },
    Write {
        ino: u64,
        offset: usize,
        bytes: Bytes,
    },
    Allocate {
        ino: u64,
        offset: usize,
        len: usize,
        how: Allocate,
    },
    Clone {
        snapshot: Option<String>,
        from: (u64, usize),
        to: (u64, usize),
        len: usize,
    },
    SetAttr {
        ino: u64,
        set: SetAttr,
    },
    SetXattr {
        ino: u64,
        name: String,
        value: Bytes,
        how: XattrMode,
    },
    RemoveXattr {
        ino: u64,
        name: String,
    },
    CreateSnapshot(String),
    DeleteSnapshot(String),
}

/// A file as a snapshot has it, or the live one.
pub fn node_in(fs: &Fs, snapshot: Option<&str>, ino: u64) -> fs::Result<Node> {
    let Some(name) = snapshot else { return Ok(Node(ino)) };
    Ok(Node(fs.lookup(Node::SNAPSHOTS, name.as_bytes())?.node.0 - Node::ROOT.0 + ino))
}

impl Op {
    /// Returns the inode that the caller gains a reference to, if any. A clone that is cut short
    /// is left with the length that it has come to.
    pub fn perform(&mut self, fs: &Fs) -> fs::Result<Option<u64>> {
        match self {
            Self::Make { folder, name, mode, target } => {
                let new = NewNode { mode: *mode, target: target.as_bytes(), ..NewNode::default() };
                let name = name.as_ref().map(String::as_bytes);
                return Ok(Some(fs.make(Node(*folder), name, &new)?.node.0));
            }
            Self::Link { ino, to } => {
                return Ok(Some(fs.link(Node(*ino), Node(to.0), to.1.as_bytes())?.node.0));
            }
            Self::Remove { place, as_folder } => {
                fs.remove(Node(place.0), place.1.as_bytes(), *as_folder)?;
            }
            Self::Rename { from, to, mode } => {
                let [from, to] = [from, to].map(|(folder, name)| (Node(*folder), name.as_bytes()));
                fs.rename(from, to, *mode, None)?;
            }
            Self::Write { ino, offset, bytes } => {
                let handle = Handle::new(Node(*ino));
                fs.write(&handle, *offset as u64, &bytes.0, false)?;
                fs.release(&handle);
            }
            Self::Allocate { ino, offset, len, how } => {
                fs.allocate(Node(*ino), *offset as u64, *len as u64, *how)?;
            }
            Self::Clone { snapshot, from, to, len } => {
                let source = node_in(fs, snapshot.as_deref(), from.0)?;
                let (wanted, size) = (*len as u64, fs.attr(source)?.size);
                let done =
                    fs.clone_range(source, from.1 as u64, Node(to.0), to.1 as u64, wanted)?;
                if done < wanted.min(size.saturating_sub(from.1 as u64)) {
                    *len = done as usize;
                }
            }
            Self::SetAttr { ino, set } => _ = fs.set_attr(Node(*ino), set)?,
            Self::SetXattr { ino, name, value, how } => {
                fs.set_xattr(Node(*ino), name.as_bytes(), &value.0, *how, false)?;
            }
            Self::RemoveXattr { ino, name } => fs.remove_xattr(Node(*ino), name.as_bytes())?,
            Self::CreateSnapshot(name) => fs.create_snapshot(name.as_bytes())?,
            Self::DeleteSnapshot(name) => fs.delete_snapshot(name.as_bytes())?,
        }
        Ok(None)
    }
}
