//! Open files, and what the kernel may cache and must ask for again.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fuser::{Errno, FileHandle, FopenFlags, INodeNo, ReplyCreate};
use parking_lot::RwLock;

use super::Frontend;
use super::attr::{file_attr, generation, ttl};
use crate::fs::{self, Attr, Handle, Node};

#[derive(Default)]
pub struct OpenFiles {
    /// Each with whether it can be mapped for writing.
    handles: RwLock<HashMap<u64, (Arc<Handle>, bool)>>,
    last: AtomicU64,
}

impl OpenFiles {
    pub fn open(&self, node: Node, flags: i32) -> (FileHandle, FopenFlags) {
        let number = self.last.fetch_add(1, Relaxed) + 1;
        let is_mappable = flags & libc::O_ACCMODE == libc::O_RDWR;
        self.handles.write().insert(number, (Arc::new(Handle::new(node)), is_mappable));
        let mut how = FopenFlags::FOPEN_KEEP_CACHE;
        how.set(FopenFlags::FOPEN_NOFLUSH, flags & libc::O_ACCMODE == libc::O_RDONLY);
        (FileHandle(number), how)
    }

    pub fn get(&self, number: FileHandle) -> fs::Result<Arc<Handle>> {
        self.handles.read().get(&number.0).map(|(handle, _)| handle.clone()).ok_or(fs::Error::Stale)
    }

    pub fn close(&self, number: FileHandle) -> Option<Arc<Handle>> {
        self.handles.write().remove(&number.0).map(|(handle, _)| handle)
    }

    /// The files that programs may have changed through `mmap`.
    pub fn mappable(&self) -> HashSet<Node> {
        self.handles.read().values().filter(|it| it.1).map(|(handle, _)| handle.node).collect()
    }
}

impl Frontend {
    pub(super) fn reply_created(&self, reply: ReplyCreate, flags: i32, made: Result<Attr, Errno>) {
        match made {
            Ok(attr) => {
                let (handle, how) = self.link.files.open(attr.node, flags);
                reply.created(&ttl(attr.node), &file_attr(&attr), generation(&attr), handle, how);
            }
            Err(errno) => reply.error(errno),
        }
    }

    /// Has the kernel look these names up again, once the call that holds their folders returns.
    pub(super) fn outdate_entries(&self, entries: &[(INodeNo, &OsStr)]) {
        let Some(notifier) = self.link.notifier.get().cloned() else { return };
        let entries: Vec<_> =
            entries.iter().map(|(folder, name)| (*folder, name.to_os_string())).collect();
        std::thread::spawn(move || {
            for (folder, name) in entries {
                let _ = (notifier.inval_entry(folder, &name), notifier.inval_inode(folder, 0, 0));
            }
        });
    }

    /// Has the kernel ask for a node's attributes again.
    pub(super) fn outdate(&self, node: Node) {
        if let Some(notifier) = self.link.notifier.get() {
            let _ = notifier.inval_inode(INodeNo(node.0), -1, 0);
        }
    }
}
