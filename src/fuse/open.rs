//! Open files.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fuser::{FileHandle, FopenFlags, ReplyCreate};
use parking_lot::{Mutex, RwLock};

use super::attr::{file_attr, generation, ttl};
use crate::fs::{self, Attr, Handle, Node};

#[derive(Default)]
pub struct OpenFiles {
    /// Each with whether it can be mapped for writing.
    handles: RwLock<HashMap<u64, (Arc<Handle>, bool)>>,
    last: AtomicU64,
    distrusted: Mutex<HashSet<Node>>,
}

impl OpenFiles {
    pub fn open(&self, node: Node, flags: i32) -> (FileHandle, FopenFlags) {
        let number = self.last.fetch_add(1, Relaxed) + 1;
        let is_mappable = flags & libc::O_ACCMODE == libc::O_RDWR;
        self.handles.write().insert(number, (Arc::new(Handle::new(node)), is_mappable));
        let mut how = FopenFlags::empty();
        how.set(FopenFlags::FOPEN_KEEP_CACHE, !self.distrusted.lock().remove(&node));
        how.set(FopenFlags::FOPEN_NOFLUSH, flags & libc::O_ACCMODE == libc::O_RDONLY);
        (FileHandle(number), how)
    }

    /// Opens a file that has just been made, and answers with it.
    pub fn created(&self, flags: i32) -> impl FnOnce(ReplyCreate, Attr) {
        move |reply, attr| {
            let (handle, how) = self.open(attr.node, flags);
            reply.created(&ttl(attr.node), &file_attr(&attr), generation(&attr), handle, how);
        }
    }

    pub fn get(&self, number: FileHandle) -> fs::Result<Arc<Handle>> {
        self.handles.read().get(&number.0).map(|(handle, _)| handle.clone()).ok_or(fs::Error::Stale)
    }

    pub fn close(&self, number: FileHandle) -> Option<Arc<Handle>> {
        self.handles.write().remove(&number.0).map(|(handle, _)| handle)
    }

    /// Has the kernel drop what it has cached of a file when that is next opened.
    pub fn distrust_cache(&self, node: Node) {
        self.distrusted.lock().insert(node);
    }

    /// The kernel has let go of the file, and of its cache.
    pub fn forget(&self, node: Node) {
        self.distrusted.lock().remove(&node);
    }

    /// The files that programs may have changed through `mmap`.
    pub fn mappable(&self) -> HashSet<Node> {
        self.handles.read().values().filter(|it| it.1).map(|(handle, _)| handle.node).collect()
    }
}
