//! Holds writers back while dead space is reclaimed for them. Another thread does that work.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crossbeam::channel::{Receiver, Sender, bounded, unbounded};

use crate::store::Policy;

/// Writers have the dead space looked at each time they have replaced this much.
pub const LOOK_AFTER_BYTES: u64 = 64 << 20;

pub enum Need {
    /// The pool is too full for so many bytes of this policy.
    Room(Policy, u64),
    /// Overwrites may be outrunning compaction.
    CatchUp,
}

/// With the way to say whether it was met.
pub type SpaceRequest = (Need, Sender<bool>);

pub struct Backpressure {
    requests: Sender<SpaceRequest>,
    overwritten_bytes: AtomicU64,
}

impl Backpressure {
    pub fn new() -> (Self, Receiver<SpaceRequest>) {
        let (requests, receiver) = unbounded();
        (Self { requests, overwritten_bytes: 0.into() }, receiver)
    }

    /// Returns whether the need was met.
    pub(super) fn wait(&self, need: Need) -> bool {
        let (sender, answer) = bounded(1);
        let _ = self.requests.send((need, sender));
        answer.recv().expect("the reclaimer answers every request")
    }

    pub(super) fn note_overwrite(&self, bytes: u64) {
        if bytes > 0 && self.overwritten_bytes.fetch_add(bytes, SeqCst) + bytes >= LOOK_AFTER_BYTES
        {
            self.wait(Need::CatchUp);
            self.overwritten_bytes.store(0, SeqCst);
        }
    }
}
