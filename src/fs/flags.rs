//! What `chattr +i` and `+a` forbid. The kernel leaves that to a FUSE file system.

use super::{Error, Result};
use crate::format::Inode;

/// For a change that only adds: bytes at a file's end, or a name to a folder.
pub fn require_extensible(inode: &Inode) -> Result<()> {
    require_clear(inode, Inode::IMMUTABLE)
}

/// For any other change, and for one of the inode's own names.
pub fn require_mutable(inode: &Inode) -> Result<()> {
    require_clear(inode, Inode::IMMUTABLE | Inode::APPEND_ONLY)
}

pub fn require_writable(inode: &Inode, is_at_the_end: bool) -> Result<()> {
    if is_at_the_end { require_extensible(inode) } else { require_mutable(inode) }
}

fn require_clear(inode: &Inode, flags: u32) -> Result<()> {
    if inode.mode & flags == 0 { Ok(()) } else { Err(Error::NotPermitted) }
}
