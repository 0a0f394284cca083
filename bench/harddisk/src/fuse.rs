//! The disks as the files of one folder. This only translates, and never waits for a disk.

use std::ffi::OsStr;
use std::io;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyEmpty,
    ReplyEntry, ReplyOpen, ReplyWrite, Request, WriteFlags,
};

use crate::disk::Disk;

const FIRST_INODE: u64 = 2;
const TTL: Duration = Duration::from_secs(3600);
const REQUEST_BYTES: u32 = 1 << 20;
/// All disks share this limit, so the queue of a hung one must not reach it.
const BACKGROUND_REQUESTS: u16 = u16::MAX;

pub struct Images(pub Arc<[Disk]>);

impl Images {
    fn disk(&self, inode: INodeNo) -> &Disk {
        &self.0[(inode.0 - FIRST_INODE) as usize]
    }

    fn attributes(&self, inode: INodeNo) -> FileAttr {
        let (kind, perm, size) = match inode {
            INodeNo::ROOT => (FileType::Directory, 0o700, 0),
            _ => (FileType::RegularFile, 0o600, self.disk(inode).size_bytes),
        };
        FileAttr {
            ino: inode,
            size,
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind,
            perm,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: 4096,
        }
    }
}

fn inode_of(number: usize) -> INodeNo {
    INodeNo(FIRST_INODE + number as u64)
}

impl Filesystem for Images {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let refused = |what| io::Error::other(format!("the kernel refuses {what}"));
        // Without it, a loop device has one request under way, and the drive has nothing to sort.
        config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).map_err(|_| refused("async I/O"))?;
        config.set_max_write(REQUEST_BYTES).map_err(|_| refused("large requests"))?;
        config.set_max_background(BACKGROUND_REQUESTS).map_err(|_| refused("long queues"))?;
        Ok(())
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match name.to_str().and_then(|it| it.parse().ok()).filter(|&it| it < self.0.len()) {
            Some(number) => reply.entry(&TTL, &self.attributes(inode_of(number)), Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&TTL, &self.attributes(inode));
    }

    fn readdir(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        from: u64,
        mut reply: ReplyDirectory,
    ) {
        for it in from as usize..self.0.len() {
            if reply.add(inode_of(it), it as u64 + 1, FileType::RegularFile, it.to_string()) {
                break;
            }
        }
        reply.ok();
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let flags = FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES;
        reply.opened(FileHandle(0), flags);
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.disk(inode).read(offset, bytes, reply);
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.disk(inode).write(offset, data, reply);
    }

    fn fsync(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.disk(inode).flush(reply);
    }
}
