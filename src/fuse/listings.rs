//! Open folders. A pass through one ends with the entries that it had when the pass began, so a
//! program that makes a name for each that it is shown comes to an end.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fuser::FileHandle;
use parking_lot::Mutex;

use crate::fs::{self, Node};

#[derive(Default)]
pub struct Listings {
    passes: Mutex<HashMap<u64, Pass>>,
    last: AtomicU64,
}

#[derive(Clone, Copy)]
struct Pass {
    folder: Node,
    /// Of the last request.
    offset: u64,
    end: u64,
}

impl Listings {
    pub fn open(&self) -> FileHandle {
        FileHandle(self.last.fetch_add(1, Relaxed) + 1)
    }

    /// The offset at which the pass of this request ends. One that does not lead on from the request
    /// before begins a pass, wherever that is: the kernel may have had the start in its cache.
    pub fn end_of_pass(
        &self,
        (folder, handle): (Node, FileHandle),
        offset: u64,
        present_end: impl FnOnce() -> fs::Result<u64>,
    ) -> fs::Result<u64> {
        let known = self.passes.lock().get(&handle.0).copied();
        let known = known.filter(|pass| pass.offset < offset && offset <= pass.end);
        let end = known.map_or_else(present_end, |pass| Ok(pass.end))?;
        self.passes.lock().insert(handle.0, Pass { folder, offset, end });
        Ok(end)
    }

    /// One pass has come to its end, so the kernel may have the listing in its cache. Other readers
    /// can then start over without our knowing, and must not be held to the ends of their passes.
    pub fn end_passes(&self, folder: Node) {
        self.passes.lock().retain(|_, pass| pass.folder != folder);
    }

    pub fn close(&self, handle: FileHandle) {
        self.passes.lock().remove(&handle.0);
    }
}
