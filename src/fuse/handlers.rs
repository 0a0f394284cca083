//! One handler for each of the kernel's requests.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use fuser::*;

use super::attr::{self, file_attr, ttl};
use super::caller::is_outsider;
use super::chattr::{Ioctl, require_right};
use super::interrupts::Ticket;
use super::reply::{
    answer, entry_in, reply_absent, reply_attr, reply_done, reply_statx, xattr_in, xattr_list,
};
use super::threads::Call::{Brief, Quick, Slow};
use super::write_reply::WriteReply;
use super::{Frontend, errno};
use crate::fs::{
    self, Allocate, Fs, Listed, MAX_NAME_BYTES, NewNode, Node, RenameMode, Seek, SetAttr,
    WriteOptions, XattrMode, settings,
};

const MAX_REQUEST_BYTES: u32 = 1 << 20;
const MAX_BACKGROUND_REQUESTS: u16 = 64;
/// The kernel holds back the reads of all files once so many are unanswered, as in an outage.
const MAX_BACKGROUND_REQUESTS_WITH_BUCKETS: u16 = 1024;
const QUICK_WRITE_BYTES: usize = 128 << 10;
const BRIEF_READ_BYTES: u32 = 64 << 10;
const BLOCK_BYTES: u64 = 4096;

/// The write-back cache stays off, so that `write` can report a full pool. So do locks, which the
/// kernel then keeps itself. `FUSE_ASYNC_DIO` must stay out: with it, the kernel reports a direct
/// write as done before it has dropped the cached pages that the write outdates.
pub(super) const CAPABILITIES: InitFlags = InitFlags::FUSE_POSIX_ACL
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_EXPORT_SUPPORT)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_READDIRPLUS_AUTO)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_CACHE_SYMLINKS);

/// `FUSE_HAS_SYNCFS`, which fuser does not name, and the protocol that has it. Only root is offered it.
const SYNCFS: (InitFlags, Version) = (InitFlags::from_bits_retain(1 << 44), Version(7, 47));

fn node(ino: INodeNo) -> Node {
    Node(ino.0)
}

fn new_node(mode: u32, umask: u32, Owner { uid, gid }: Owner) -> NewNode<'static> {
    NewNode { mode, umask, uid, gid, ..NewNode::default() }
}

impl Frontend {
    /// Finishes a change to these entries of folders.
    fn changed<T>(&self, entries: &[(INodeNo, &OsStr)], changed: fs::Result<T>) -> fs::Result<T> {
        if self.link.syncs_metadata.load(Relaxed) && changed.is_ok() {
            // The kernel takes an error to mean that nothing has changed.
            self.fs.syncer.commit().inspect_err(|_| self.link.outdate_entries(entries))?;
        }
        changed
    }

    /// Finishes a change to a node's attributes. A new size may lie behind bytes that were written.
    fn changed_node<T>(
        &self,
        node: Node,
        is_resized: bool,
        changed: fs::Result<T>,
    ) -> fs::Result<T> {
        if self.link.syncs_metadata.load(Relaxed) && changed.is_ok() {
            let syncer = &self.fs.syncer;
            let synced = if is_resized { syncer.fsync(node) } else { syncer.commit() };
            synced.inspect_err(|_| self.link.outdate(node))?;
        }
        changed
    }

    fn list(
        &self,
        at: (Node, FileHandle, u64),
        attrs: bool,
        take: impl FnMut(Listed) -> bool,
    ) -> fs::Result<()> {
        if self.link.listings.list(&self.fs, at, attrs, take)? {
            // Another reader's cached listing must not be taken for complete there.
            self.link.drop_pages(at.0);
        }
        Ok(())
    }

    fn make(&self, parent: INodeNo, name: &OsStr, new: &NewNode) -> fs::Result<fs::Attr> {
        self.changed(&[(parent, name)], self.fs.make(node(parent), Some(name.as_bytes()), new))
    }

    fn forget_all(&self, counts: impl IntoIterator<Item = (INodeNo, u64)>) {
        let _call = self.link.threads.begin(Quick);
        for (ino, count) in counts {
            self.link.files.forget(node(ino));
            // An orphan that stays behind goes at the next mount.
            let _ = self.call(|fs| fs.forget(node(ino), count));
        }
    }

    fn serve_read(
        &self,
        ticket: Ticket,
        (handle, offset, len): (FileHandle, u64, usize),
        before_reply: impl FnOnce(),
    ) {
        let outcome = self.call(|fs| fs.read(&*self.link.files.get(handle)?, offset, len));
        before_reply();
        if let Some(reply) = self.link.interrupts.reads.take(ticket) {
            answer(reply, outcome, |reply, bytes| reply.data(&bytes));
        }
    }

    /// Of concurrent calls, only the one that leads their commit keeps its thread.
    fn sync_file(&self, request: &Request, node: Node, reply: ReplyEmpty) {
        let (ticket, link) = (self.link.interrupts.syncs.hold(request, reply), self.link.clone());
        let finish = move |outcome| {
            if let Some(reply) = link.interrupts.syncs.take(ticket) {
                answer(reply, outcome, reply_done);
            }
        };
        let (mut finish, mut guard) = (Some(finish), None);
        // All in one call: a leader that had to begin another would wait for an unmount, which
        // waits for the calls in its batch.
        let outcome = self.call(|Fs { syncer, .. }| {
            if syncer.has_much_to_flush(node).unwrap_or(true) {
                guard = Some(self.link.threads.begin(Slow));
                return syncer.fsync(node);
            }
            let finish = finish.take().expect("it runs once");
            let leads = syncer.join(Some(node), move |it| finish(it.map_err(errno::of)));
            guard = Some(self.link.threads.begin(if leads { Slow } else { Quick }));
            leads.then(|| syncer.lead());
            Ok(())
        });
        finish.into_iter().for_each(|finish| finish(outcome));
    }
}

// The signatures are fuser's, and one line for each parameter would bury what the handlers do.
#[rustfmt::skip]
impl Filesystem for Frontend {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let _ = config.set_max_write(MAX_REQUEST_BYTES);
        let _ = config.set_max_background(match self.fs.store.disks.has_buckets() {
            true => MAX_BACKGROUND_REQUESTS_WITH_BUCKETS,
            false => MAX_BACKGROUND_REQUESTS,
        });
        let syncfs = if config.kernel_abi() >= SYNCFS.1 { SYNCFS.0 } else { InitFlags::empty() };
        config.add_capabilities((CAPABILITIES | syncfs) & config.capabilities())
            .map_err(|refused| io::Error::other(format!("FUSE refuses {refused:?}")))
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _call = self.link.threads.begin(Quick);
        match self.call(|fs| fs.lookup(node(parent), name.as_bytes())) {
            Err(Errno::ENOENT) => reply_absent(reply, node(parent)),
            found => answer(reply, found, entry_in(node(parent))),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.forget_all([(ino, count)]);
    }

    fn batch_forget(&self, _: &Request, nodes: &[Forget]) {
        self.forget_all(nodes.iter().map(|it| (it.ino(), it.nlookup())));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(Quick, reply, |fs| fs.attr(node(ino)), reply_attr);
    }

    fn statx(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask,
             reply: ReplyStatx) {
        self.serve(Quick, reply, |fs| fs.attr(node(ino)), reply_statx);
    }

    fn setattr(&self, request: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>,
               gid: Option<u32>, size: Option<u64>, atime: Option<TimeOrNow>,
               mtime: Option<TimeOrNow>, _: Option<SystemTime>, _: Option<FileHandle>,
               _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
               _: Option<BsdFileFlags>, kill_set_id: bool, reply: ReplyAttr) {
        let is_touch = matches!((atime, mtime), (Some(TimeOrNow::Now), Some(TimeOrNow::Now)));
        let (atime, mtime) = (atime.map(attr::time), mtime.map(attr::time));
        // The kernel sends an empty change for `chown(-1, -1)`, and before a write, `fallocate` or
        // `copy_file_range` that must take the set-id bits away.
        let is_empty =
            mode.or(uid).or(gid).is_none() && size.is_none() && atime.or(mtime).is_none();
        let drop_set_id = kill_set_id || is_empty;
        self.serve(Quick, reply, |fs| {
            let is_outsider =
                (drop_set_id || uid.or(gid).is_some()) && is_outsider(request, fs, node(ino))?;
            let set =
                SetAttr { mode, uid, gid, size, atime, mtime, is_touch, drop_set_id, is_outsider };
            self.changed_node(node(ino), size.is_some(), fs.set_attr(node(ino), &set))
        }, reply_attr);
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(Quick, reply, |fs| fs.read_link(node(ino)), |reply, it| reply.data(&it));
    }

    fn mknod(&self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, device: u32,
             owner: Owner, reply: ReplyEntry) {
        let new = NewNode { device, ..new_node(mode, umask, owner) };
        self.serve(Quick, reply, |_| self.make(parent, name, &new), entry_in(node(parent)));
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, owner: Owner,
             reply: ReplyEntry) {
        let new = new_node(libc::S_IFDIR | mode, umask, owner);
        self.serve(Quick, reply, |_| self.make(parent, name, &new), entry_in(node(parent)));
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner,
               reply: ReplyEntry) {
        let target = target.as_os_str().as_bytes();
        let new = NewNode { target, ..new_node(libc::S_IFLNK | 0o777, 0, owner) };
        self.serve(Quick, reply, |_| self.make(parent, name, &new), entry_in(node(parent)));
    }

    fn create(&self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32,
              _: bool, owner: Owner, reply: ReplyCreate) {
        let new = new_node(libc::S_IFREG | mode, umask, owner);
        self.serve(Quick, reply, |_| self.make(parent, name, &new), self.link.files.created(flags));
    }

    fn tmpfile(&self, _: &Request, parent: INodeNo, mode: u32, umask: u32, flags: i32, _: bool,
               owner: Owner, reply: ReplyCreate) {
        let new = new_node(libc::S_IFREG | mode, umask, owner);
        // The kernel takes one link off itself.
        let make = |fs: &Fs| Ok(fs::Attr { links: 1, ..fs.make(node(parent), None, &new)? });
        self.serve(Quick, reply, make, self.link.files.created(flags));
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let link = || self.fs.link(node(ino), node(parent), name.as_bytes());
        self.serve(Quick, reply, |_| self.changed(&[(parent, name)], link()), entry_in(node(parent)));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let remove = || self.fs.remove(node(parent), name.as_bytes(), false);
        self.serve(Quick, reply, |_| self.changed(&[(parent, name)], remove()), reply_done);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let remove = || self.fs.remove(node(parent), name.as_bytes(), true);
        self.serve(Quick, reply, |_| self.changed(&[(parent, name)], remove()), reply_done);
    }

    fn rename(&self, _: &Request, from: INodeNo, from_name: &OsStr, to: INodeNo, to_name: &OsStr,
              flags: RenameFlags, owner: Option<Owner>, reply: ReplyEmpty) {
        let mode = match flags.difference(RenameFlags::RENAME_WHITEOUT) {
            RenameFlags::RENAME_EXCHANGE => RenameMode::Exchange,
            RenameFlags::RENAME_NOREPLACE => RenameMode::NoReplace,
            _ => RenameMode::Replace,
        };
        let whiteout = flags.contains(RenameFlags::RENAME_WHITEOUT)
            .then(|| new_node(libc::S_IFCHR, 0, owner.unwrap_or(Owner { uid: 0, gid: 0 })));
        let entries = [(from, from_name), (to, to_name)];
        let (from, to) = ((node(from), from_name.as_bytes()), (node(to), to_name.as_bytes()));
        let rename = |fs: &Fs| {
            let renamed = fs.rename(from, to, mode, whiteout.as_ref());
            // The kernel moves the file that it has found, which may be one from before a restore.
            if renamed.is_ok() && fs.is_kernel_outdated() {
                self.link.outdate_entries(&entries);
            }
            self.changed(&entries, renamed)
        };
        self.serve(Quick, reply, rename, reply_done);
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _call = self.link.threads.begin(Quick);
        let appends = flags.0 & (libc::O_APPEND | libc::O_TRUNC) == libc::O_APPEND;
        if flags.acc_mode() != OpenAccMode::O_RDONLY
            && let Err(errno) = self.call(|fs| fs.require_open_for_writing(node(ino), appends))
        {
            return reply.error(errno);
        }
        let (handle, how) = self.link.files.open(node(ino), flags.0);
        reply.opened(handle, how);
    }

    fn read(&self, request: &Request, _: INodeNo, handle: FileHandle, offset: u64, len: u32,
            _: OpenFlags, _: Option<LockOwner>, reply: ReplyData) {
        let call = if len > BRIEF_READ_BYTES || self.fs.store.disks.seek() { Slow } else { Brief };
        let (guard, len) = (self.link.threads.begin(call), len as usize);
        let ticket = self.link.interrupts.reads.hold(request, reply);
        let is_remote = |fs: &Fs| fs.is_in_buckets(self.link.files.get(handle)?.node, offset, len);
        if self.fs.store.disks.has_buckets() && self.call(is_remote) == Ok(true) {
            let this = self.clone();
            let read = move || this.serve_read(ticket, (handle, offset, len), || ());
            return self.link.bucket_reads.run(read);
        }
        self.serve_read(ticket, (handle, offset, len), || guard.before_reply());
    }

    fn write(&self, request: &Request, ino: INodeNo, handle: FileHandle, offset: u64, bytes: &[u8],
             how: WriteFlags, flags: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite) {
        let call = if bytes.len() > QUICK_WRITE_BYTES { Slow } else { Quick };
        let (_call, waiting) = (self.link.threads.begin(call), &self.link.interrupts.writes);
        let drop_set_id = how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let is_mapped = how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let is_direct = flags.0 & libc::O_DIRECT != 0;
        let range = offset..offset + bytes.len() as u64;
        let cached = (!is_mapped && !is_direct).then(|| (self.link.clone(), node(ino), range));
        let reply = WriteReply { reply, cached };
        // The pages of a mapping have no caller who could be told that they were not written.
        let (ticket, mut reply) = match is_mapped {
            true => (None, Some(reply)),
            false => (Some(waiting.hold(request, reply)), None),
        };
        let mut claim = || {
            reply = reply.take().or_else(|| waiting.take(ticket?));
            reply.is_some()
        };
        let outcome = self.call(|fs| {
            // Before any other write, the kernel asks for this itself.
            let is_outsider = drop_set_id && is_direct && is_outsider(request, fs, node(ino))?;
            if is_outsider {
                fs.set_attr(node(ino), &SetAttr { drop_set_id, is_outsider, ..SetAttr::default() })?;
            }
            let file = self.link.files.get(handle)?;
            let appends = flags.0 & libc::O_APPEND != 0 && !is_mapped;
            let options = WriteOptions { drop_set_id, appends };
            let written = fs.write_if(&file, offset, bytes, options, &mut claim)?;
            Ok((written.has_dropped_set_id || is_outsider, written.is_elsewhere))
        });
        claim();
        let Some(reply) = reply else { return };
        answer(reply, outcome, |mut reply, (has_dropped, is_elsewhere)| {
            if has_dropped {
                self.link.outdate(node(ino));
            }
            if is_elsewhere {
                reply.drop_cached(false);
            }
            reply.reply.written(bytes.len() as u32);
            // The last of its pages has been locked until now.
            if is_elsewhere {
                let link = self.link.clone();
                let _ = std::thread::Builder::new().spawn(move || link.drop_pages(node(ino)));
            }
        });
    }

    fn flush(&self, _: &Request, ino: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.serve(Quick, reply, |fs| fs.check_written(node(ino)), reply_done);
    }

    fn release(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags,
               _: Option<LockOwner>, _: bool, reply: ReplyEmpty) {
        let _call = self.link.threads.begin(Quick);
        self.link.files.close(handle).inspect(|handle| self.fs.release(handle));
        reply.ok();
    }

    fn fsync(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync_file(request, node(ino), reply);
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync_file(request, node(ino), reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.serve(Slow, reply, |fs| fs.syncer.sync(), reply_done);
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let _call = self.link.threads.begin(Quick);
        let cached = FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE;
        let how = if ttl(node(ino)).is_zero() { FopenFlags::empty() } else { cached };
        reply.opened(self.link.listings.open(), how);
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags,
                  reply: ReplyEmpty) {
        let _call = self.link.threads.begin(Quick);
        self.link.listings.close(handle);
        reply.ok();
    }

    fn readdir(&self, _: &Request, ino: INodeNo, handle: FileHandle, offset: u64,
               mut reply: ReplyDirectory) {
        let _call = self.link.threads.begin(Quick);
        let listed = self.call(|_| self.list((node(ino), handle, offset), false, |entry| {
            let name = OsStr::from_bytes(entry.name);
            !reply.add(INodeNo(entry.node.0), entry.next, attr::kind(entry.kind), name)
        }));
        answer(reply, listed, |reply, ()| reply.ok());
    }

    fn readdirplus(&self, _: &Request, ino: INodeNo, handle: FileHandle, offset: u64,
                   mut reply: ReplyDirectoryPlus) {
        let _call = self.link.threads.begin(Quick);
        let listed = self.call(|_| self.list((node(ino), handle, offset), true, |entry| {
            let name = OsStr::from_bytes(entry.name);
            let attr = entry.attr.expect("it was asked for");
            let (ttl, generation) = (ttl(node(ino)), attr::generation(&attr));
            !reply.add(INodeNo(entry.node.0), entry.next, name, &ttl, &file_attr(&attr), generation)
        }));
        answer(reply, listed, |reply, ()| reply.ok());
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        let _call = self.link.threads.begin(Quick);
        let space = settings::room(&self.fs, node(ino), request.uid().zip(request.gid()));
        let (used, free) = (space.used_bytes.div_ceil(BLOCK_BYTES), space.free_bytes / BLOCK_BYTES);
        // There is no table of inodes to fill: a file takes about an eighth of a block.
        let (free_files, block) = (free * 8, BLOCK_BYTES as u32);
        let (files, max_name) = (space.files + free_files, MAX_NAME_BYTES as u32);
        reply.statfs(used + free, free, free, files, free_files, block, max_name, block);
    }

    fn setxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32,
                _: u32, reply: ReplyEmpty) {
        let how = match flags {
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => XattrMode::Any,
        };
        self.serve(Quick, reply, |fs| {
            let drop_set_gid = is_outsider(request, fs, node(ino))?;
            let set = fs.set_xattr(node(ino), name.as_bytes(), value, how, drop_set_gid);
            self.changed_node(node(ino), false, set)
        }, reply_done);
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        self.serve(Quick, reply, |fs| fs.xattr(node(ino), name.as_bytes()), xattr_in(room));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let list = |names| xattr_list(request, names);
        self.serve(Quick, reply, |fs| fs.xattr_names(node(ino)).map(list), xattr_in(room));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let remove = || self.fs.remove_xattr(node(ino), name.as_bytes());
        self.serve(Quick, reply, |_| self.changed_node(node(ino), false, remove()), reply_done);
    }

    fn fallocate(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, len: u64, mode: i32,
                 reply: ReplyEmpty) {
        let clearing = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if mode & !(clearing | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return reply.error(Errno::from_i32(libc::EOPNOTSUPP));
        }
        let extend = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
        let keep_room = mode & libc::FALLOC_FL_ZERO_RANGE != 0;
        let how = Allocate { clear: mode & clearing != 0, extend, keep_room };
        let allocate = || self.fs.allocate(node(ino), offset, len, how);
        self.serve(Quick, reply, |_| self.changed_node(node(ino), true, allocate()), reply_done);
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32,
             reply: ReplyLseek) {
        let what = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        let seek = |fs: &Fs| fs.seek(node(ino), offset as u64, what);
        self.serve(Quick, reply, seek, |reply, offset| reply.offset(offset as i64));
    }

    fn copy_file_range(&self, _: &Request, from: INodeNo, _: FileHandle, from_offset: u64,
                       to: INodeNo, _: FileHandle, to_offset: u64, len: u64, _: CopyFileRangeFlags,
                       reply: ReplyWrite) {
        // The reply has 32 bits for the count.
        let len = len.min(1 << 31);
        let copy = |fs: &Fs| fs.clone_range(node(from), from_offset, node(to), to_offset, len);
        self.serve(Slow, reply, copy, |reply, copied| reply.written(copied as u32));
    }

    fn ioctl(&self, request: &Request, ino: INodeNo, _: FileHandle, _: IoctlFlags, command: u32,
             given: &[u8], room: u32, reply: ReplyIoctl) {
        let Some(ioctl) = Ioctl::of(command) else { return reply.error(Errno::ENOTTY) };
        let (_call, node) = (self.link.threads.begin(Slow), node(ino));
        // Pages that were changed through `mmap` could be refused afterwards.
        if matches!(ioctl, Ioctl::Set(_)) && self.link.files.mappable().contains(&node) {
            self.link.drop_pages(node);
        }
        let outcome = self.call(|fs| match ioctl {
            Ioctl::Get(form) => Ok(form.encode(fs.attr(node)?.flags, room as usize)),
            Ioctl::Set(form) => {
                let flags = form.decode(given)?;
                require_right(request.uid(), &fs.attr(node)?, flags)?;
                self.changed_node(node, false, fs.set_flags(node, flags))?;
                self.link.outdate(node);
                Ok(Vec::new())
            }
        });
        answer(reply, outcome, |reply, bytes| reply.ioctl(0, &bytes));
    }
}
