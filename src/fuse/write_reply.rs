//! The answer to a write. The kernel copies the bytes into its cache before it asks, and keeps them
//! there if the write fails, so reads would show what was never written.

use std::ops::Range;
use std::time::Duration;

use fuser::{Errno, INodeNo, Notifier, ReplyWrite};

use super::reply::Refuse;

/// The kernel may hold the last page until it has the answer.
const DROPPED_WITHIN: Duration = Duration::from_millis(20);

pub struct WriteReply {
    pub reply: ReplyWrite,
    /// None for a write that goes past the cache, or comes out of it.
    pub cached: Option<(Notifier, INodeNo, Range<u64>)>,
}

impl Refuse for WriteReply {
    fn refuse(self, errno: Errno) {
        if let Some((notifier, ino, Range { start, end })) = self.cached {
            let (sender, dropped) = crossbeam::channel::bounded::<()>(0);
            let _ = std::thread::Builder::new().spawn(move || {
                let _ = notifier.inval_inode(ino, start as i64, (end - start) as i64);
                drop(sender);
            });
            let _ = dropped.recv_timeout(DROPPED_WITHIN);
        }
        self.reply.error(errno);
    }
}
