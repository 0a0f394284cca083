//! Has each disk set aside what a commit needs when other programs have filled it.

use std::sync::Arc;

use super::checkpoint_segment;
use crate::disk::{Lane, Replies};
use crate::store::{Segment, Store};

pub struct CommitReserve<'a> {
    store: &'a Store,
    /// On each disk.
    bytes: u64,
}

impl<'a> CommitReserve<'a> {
    /// Room for the next full checkpoint; and, with what the present ones then free, for the one
    /// after. It also has users' writes leave room for one under the usual code.
    pub fn new(store: &'a Store, next_bytes: u64, present: &[Arc<Segment>]) -> Self {
        let next = checkpoint_segment::least_shard_bytes(store, next_bytes);
        let freed = present.iter().map(|segment| segment.shard_bytes()).sum();
        store.space.keep_for_checkpoints(checkpoint_segment::usual_shard_bytes(store, next_bytes));
        Self { store, bytes: next + next.saturating_sub(freed) }
    }

    /// Has the disks make up what they lack, and does not wait for them.
    pub fn top_up(self) {
        for (_, disk) in self.store.disks.writable() {
            if disk.wants_reserves(self.bytes) && !disk.is_late() && !disk.is_stalled(Lane::Admin) {
                disk.submit(Lane::Admin, move |io| drop(io.keep_reserves(self.bytes)));
            }
        }
    }

    /// For a mount. A new pool has none yet. A crash may have left it spent, and its room must not go
    /// to the next records.
    pub fn restore(self) {
        let (mut disks, mut is_urgent) = (Vec::new(), false);
        for (id, disk) in self.store.disks.writable().into_iter().filter(|it| !it.1.is_late()) {
            if disk.is_nearly_full(self.bytes) {
                let _ = checkpoint_segment::drop_leftovers(self.store, id, &disk);
                is_urgent = true;
            }
            disks.push(disk);
        }
        let replies =
            Replies::from_all(&disks, Lane::Admin, move |io| io.keep_reserves(self.bytes));
        drop(if is_urgent { replies.wait_for_all() } else { replies.wait_for_most() });
    }

    /// Like [`Self::top_up`], but waits, and for full disks only.
    pub fn replenish(self) {
        let disks = self.store.disks.writable().into_iter().map(|(_, disk)| disk);
        let disks: Vec<_> =
            disks.filter(|it| it.is_nearly_full(self.bytes) && !it.is_late()).collect();
        Replies::from_all(&disks, Lane::Admin, move |io| io.keep_reserves(self.bytes))
            .wait_for_all();
    }

    /// Whether a record would have to go to a disk that is nearly full.
    pub fn is_short_of_room(&self) -> bool {
        let disks = self.store.disks.writable();
        let roomy = disks.iter().filter(|(_, disk)| !disk.is_nearly_full(self.bytes)).count();
        roomy < self.store.disks.quorum().copies().min(disks.len())
    }
}
