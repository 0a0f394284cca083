//! Attributes in the kernel's form, and how long it may keep them.

use std::time::Duration;

use fuser::{FileAttr, FileType, Generation, INodeNo, TimeOrNow};

use crate::format::Time;
use crate::fs::{Attr, Node};

/// Every change comes through the kernel, so what it has cached stays true.
const LONG: Duration = Duration::from_secs(24 * 60 * 60);
/// Programs size their buffers by this, and each call costs a trip to the daemon.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

/// For a node's attributes, and for the entries of a folder.
pub fn ttl(node: Node) -> Duration {
    // Snapshots come and go behind the kernel's back.
    if node == Node::SNAPSHOTS { Duration::ZERO } else { LONG }
}

pub fn kind(mode: u32) -> FileType {
    match mode & libc::S_IFMT {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        _ => FileType::RegularFile,
    }
}

pub fn file_attr(attr: &Attr) -> FileAttr {
    FileAttr {
        ino: INodeNo(attr.node.0),
        size: attr.size,
        blocks: attr.allocated.div_ceil(512),
        atime: attr.atime.into(),
        mtime: attr.mtime.into(),
        ctime: attr.ctime.into(),
        crtime: attr.btime.into(),
        kind: kind(attr.mode),
        perm: (attr.mode & 0o7777) as u16,
        nlink: attr.links,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.device,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

pub fn generation(attr: &Attr) -> Generation {
    Generation(attr.epoch.into())
}

pub fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}
