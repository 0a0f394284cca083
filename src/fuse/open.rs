//! Open files, and how the kernel is to cache each.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fuser::{Errno, FileHandle, FopenFlags, ReplyCreate};
use parking_lot::RwLock;

use super::Frontend;
use super::attr::{file_attr, generation, ttl};
use crate::fs::{self, Attr, Handle, Node};

#[derive(Default)]
pub struct OpenFiles {
    handles: RwLock<HashMap<u64, Arc<Handle>>>,
    last: AtomicU64,
}

impl OpenFiles {
    pub fn open(&self, node: Node, flags: i32) -> (FileHandle, FopenFlags) {
        let number = self.last.fetch_add(1, Relaxed) + 1;
        self.handles.write().insert(number, Arc::new(Handle::new(node)));
        let mut how = FopenFlags::FOPEN_KEEP_CACHE;
        how.set(FopenFlags::FOPEN_NOFLUSH, flags & libc::O_ACCMODE == libc::O_RDONLY);
        (FileHandle(number), how)
    }

    pub fn get(&self, number: FileHandle) -> fs::Result<Arc<Handle>> {
        self.handles.read().get(&number.0).cloned().ok_or(fs::Error::Stale)
    }

    pub fn close(&self, number: FileHandle) -> Option<Arc<Handle>> {
        self.handles.write().remove(&number.0)
    }
}

impl Frontend {
    pub(super) fn reply_created(&self, reply: ReplyCreate, flags: i32, made: Result<Attr, Errno>) {
        match made {
            Ok(attr) => {
                let (handle, how) = self.files.open(attr.node, flags);
                reply.created(&ttl(attr.node), &file_attr(&attr), generation(&attr), handle, how);
            }
            Err(errno) => reply.error(errno),
        }
    }

    /// Has the kernel ask for a node's attributes again.
    pub(super) fn outdate(&self, node: Node) {
        if let Some(notifier) = self.link.notifier.get() {
            let _ = notifier.inval_inode(fuser::INodeNo(node.0), -1, 0);
        }
    }
}
