//! The answer to a write. The kernel copies the bytes into its cache before it asks, and newer ones
//! keep them there if the write fails, so reads would show what was never written.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fuser::{Errno, ReplyWrite};

use super::Link;
use super::reply::Refuse;
use crate::fs::Node;

/// A page that was changed through `mmap` is written first, which may wait for the disks.
const DROPPED_WITHIN: Duration = Duration::from_millis(20);

pub struct WriteReply {
    pub reply: ReplyWrite,
    /// None for a write that goes past the cache, or comes out of it.
    pub cached: Option<(Arc<Link>, Node, Range<u64>)>,
}

impl WriteReply {
    /// For bytes that are not stored where the kernel has cached them.
    pub fn drop_cached(&mut self, is_ending: bool) {
        if let Some((link, node, range)) = self.cached.take() {
            link.files.distrust_cache(node);
            let range = unlocked(range);
            if !range.is_empty() && !is_ending {
                drop_in_background(link, node, range);
            }
        }
    }
}

impl Refuse for WriteReply {
    fn refuse(mut self, errno: Errno) {
        self.drop_cached(errno.code() == libc::ENOTCONN);
        self.reply.error(errno);
    }
}

/// Leaves out a last page that the write does not fill: the kernel may keep that locked until it has
/// the answer. A thread that waits for the lock cannot be killed, and would keep the write waiting.
fn unlocked(Range { start, end }: Range<u64>) -> Range<u64> {
    let page = rustix::param::page_size() as u64;
    let last_page = end.saturating_sub(1) / page * page;
    if start <= last_page && end == last_page + page { start..end } else { start..last_page }
}

fn drop_in_background(link: Arc<Link>, node: Node, range: Range<u64>) {
    let (sender, dropped) = crossbeam::channel::bounded::<()>(0);
    let _ = std::thread::Builder::new().spawn(move || {
        link.drop_range(node, range);
        drop(sender);
    });
    let _ = dropped.recv_timeout(DROPPED_WITHIN);
}
