//! Open folders. A pass through one ends with the entries that it had when the pass began, so a
//! program that makes a name for each that it is shown comes to an end.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fuser::FileHandle;
use parking_lot::Mutex;

use crate::fs::{self, Fs, Listed, Node};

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

    /// Offers a folder's entries from an offset on, up to the end of the handle's pass. Returns whether
    /// it has ended that pass before the folder's last entry.
    pub fn list(
        &self,
        fs: &Fs,
        (folder, handle, offset): (Node, FileHandle, u64),
        attrs: bool,
        mut take: impl FnMut(Listed) -> bool,
    ) -> fs::Result<bool> {
        let (end, mut is_over, mut is_cut) =
            (self.end_of_pass(fs, folder, handle, offset)?, true, false);
        fs.list(folder, offset, attrs, |entry| {
            is_cut = entry.next > end;
            is_over &= is_cut;
            !is_cut && take(entry)
        })?;
        if is_over {
            // The kernel may have the listing in its cache now. Other readers can then start over
            // without our knowing, and must not be held to the ends of their passes.
            self.passes.lock().retain(|_, pass| pass.folder != folder);
        }
        Ok(is_over && is_cut)
    }

    /// A request that does not lead on from the one before begins a pass, wherever that is: the
    /// kernel may have had the start in its cache.
    fn end_of_pass(
        &self,
        fs: &Fs,
        folder: Node,
        handle: FileHandle,
        offset: u64,
    ) -> fs::Result<u64> {
        let known = self.passes.lock().get(&handle.0).copied();
        let end = match known.filter(|pass| pass.offset < offset && offset <= pass.end) {
            Some(pass) => pass.end,
            None if folder.is_live() => fs.end_of_listing(folder)?,
            None => u64::MAX,
        };
        self.passes.lock().insert(handle.0, Pass { folder, offset, end });
        Ok(end)
    }

    pub fn close(&self, handle: FileHandle) {
        self.passes.lock().remove(&handle.0);
    }
}
