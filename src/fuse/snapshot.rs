//! A read-only mount of one snapshot, whose files have the inode numbers of the live ones. Backup
//! programs tell by those numbers that a file is one that they have read before.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use fuser::*;

use super::attr::{self, file_attr, ttl};
use super::chattr::Ioctl;
use super::handlers::CAPABILITIES;
use super::mounts::SNAPSHOT_SUBTYPE;
use super::open::OpenFiles;
use super::reply::{Refuse, answer, entry_in, reply_attr, reply_statx, xattr_in, xattr_list};
use super::{MountFlags, Mounted, errno};
use crate::format::{ROOT_INO, View};
use crate::fs::snapshots::Hold;
use crate::fs::{self, Attr, Fs, Node, Seek};

const THREADS: usize = 8;

struct SnapshotFrontend {
    fs: Arc<Fs>,
    view: View,
    files: OpenFiles,
    _hold: Hold,
}

/// It is served on threads of its own, and held, until it is unmounted.
pub fn mount_snapshot(
    fs: &Arc<Fs>,
    (view, hold): (View, Hold),
    point: &Path,
    source: &str,
    mut flags: MountFlags,
) -> io::Result<()> {
    flags.set_read_only();
    let mut config = flags.config(source, SNAPSHOT_SUBTYPE);
    config.n_threads = Some(THREADS);
    let frontend =
        SnapshotFrontend { fs: fs.clone(), view, files: OpenFiles::default(), _hold: hold };
    let session = Session::new(frontend, point, &config)?;
    std::thread::Builder::new().name("snapshot".into()).spawn(move || {
        session.run().unwrap_or_else(|error| log::error!("a snapshot's mount failed: {error}"));
    })?;
    Mounted::snapshot_at(point)?.inspect(|mounted| mounted.widen_read_ahead());
    Ok(())
}

/// The top folder's `..` is itself here.
fn live_number(node: Node) -> Node {
    Node(node.ino().max(ROOT_INO))
}

fn renumbered(attr: Attr) -> Attr {
    Attr { node: live_number(attr.node), ..attr }
}

impl SnapshotFrontend {
    fn node(&self, ino: INodeNo) -> Node {
        Node::new(self.view, Node(ino.0).ino())
    }

    fn attr(&self, ino: INodeNo) -> fs::Result<Attr> {
        self.fs.attr(self.node(ino)).map(renumbered)
    }
}

fn serve<R: Refuse, T>(reply: R, outcome: fs::Result<T>, ok: impl FnOnce(R, T)) {
    answer(reply, outcome.map_err(errno::of), ok);
}

// As in the handlers of the pool's own mount.
#[rustfmt::skip]
impl Filesystem for SnapshotFrontend {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // A file handle would lead into whichever snapshot is mounted here next.
        let wanted = CAPABILITIES.difference(InitFlags::FUSE_EXPORT_SUPPORT);
        config.add_capabilities(wanted & config.capabilities())
            .map_err(|refused| io::Error::other(format!("FUSE refuses {refused:?}")))
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.fs.lookup(self.node(parent), name.as_bytes());
        serve(reply, found.map(renumbered), entry_in(Node(parent.0)));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        serve(reply, self.attr(ino), reply_attr);
    }

    fn statx(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask,
             reply: ReplyStatx) {
        serve(reply, self.attr(ino), reply_statx);
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        serve(reply, self.fs.read_link(self.node(ino)), |reply, target| reply.data(&target));
    }

    fn open(&self, _: &Request, ino: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let (handle, how) = self.files.open(self.node(ino), libc::O_RDONLY);
        reply.opened(handle, how);
    }

    fn read(&self, _: &Request, _: INodeNo, handle: FileHandle, offset: u64, len: u32,
            _: OpenFlags, _: Option<LockOwner>, reply: ReplyData) {
        let read = self.files.get(handle).and_then(|it| self.fs.read(&it, offset, len as usize));
        serve(reply, read, |reply, bytes| reply.data(&bytes));
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.ok();
    }

    fn release(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags,
               _: Option<LockOwner>, _: bool, reply: ReplyEmpty) {
        self.files.close(handle).inspect(|handle| self.fs.release(handle));
        reply.ok();
    }

    fn readdir(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64,
               mut reply: ReplyDirectory) {
        let listed = self.fs.list(self.node(ino), offset, false, |entry| {
            let (ino, name) = (INodeNo(live_number(entry.node).0), OsStr::from_bytes(entry.name));
            !reply.add(ino, entry.next, attr::kind(entry.kind), name)
        });
        serve(reply, listed, |reply, ()| reply.ok());
    }

    fn readdirplus(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64,
                   mut reply: ReplyDirectoryPlus) {
        let listed = self.fs.list(self.node(ino), offset, true, |entry| {
            let attr = renumbered(entry.attr.expect("it was asked for"));
            let (name, generation) = (OsStr::from_bytes(entry.name), attr::generation(&attr));
            let (ino, ttl) = (INodeNo(attr.node.0), ttl(attr.node));
            !reply.add(ino, entry.next, name, &ttl, &file_attr(&attr), generation)
        });
        serve(reply, listed, |reply, ()| reply.ok());
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        serve(reply, self.fs.xattr(self.node(ino), name.as_bytes()), xattr_in(room));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let names = self.fs.xattr_names(self.node(ino));
        serve(reply, names.map(|names| xattr_list(request, names)), xattr_in(room));
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32,
             reply: ReplyLseek) {
        let what = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        let found = self.fs.seek(self.node(ino), offset as u64, what);
        serve(reply, found, |reply, offset| reply.offset(offset as i64));
    }

    fn ioctl(&self, _: &Request, ino: INodeNo, _: FileHandle, _: IoctlFlags, command: u32,
             _: &[u8], room: u32, reply: ReplyIoctl) {
        let Some(Ioctl::Get(form)) = Ioctl::of(command) else { return reply.error(Errno::ENOTTY) };
        let flags = self.attr(ino).map(|attr| form.encode(attr.flags, room as usize));
        serve(reply, flags, |reply, bytes| reply.ioctl(0, &bytes));
    }
}
