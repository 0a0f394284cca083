//! Serves concurrent `fsync`s with one commit and one thread. The others hand over their replies.

use std::time::{Duration, Instant};

use fuser::ReplyEmpty;
use parking_lot::{Condvar, Mutex};

use super::Frontend;
use super::attr::reply_done;
use super::crew::Call;
use crate::fs::Node;

/// Programs that sync in a loop are back soon after their commit. Without a wait for them they
/// would split into two groups that take turns. It lasts as long as a commit, and at most this.
const MAX_WAIT_FOR_OTHERS: Duration = Duration::from_millis(4);

#[derive(Default)]
pub struct Syncs {
    state: Mutex<State>,
    all_joined: Condvar,
}

#[derive(Default)]
struct State {
    waiting: Vec<(Node, ReplyEmpty)>,
    has_leader: bool,
    /// How many the leader waits for.
    expected: usize,
}

impl Syncs {
    /// Returns whether the caller has become the leader, who must take batches until there is none.
    fn join(&self, node: Node, reply: ReplyEmpty) -> bool {
        let mut state = self.state.lock();
        state.waiting.push((node, reply));
        if state.waiting.len() == state.expected {
            self.all_joined.notify_one();
        }
        !std::mem::replace(&mut state.has_leader, true)
    }

    fn next_batch(&self, expected: usize, patience: Duration) -> Option<Vec<(Node, ReplyEmpty)>> {
        let mut state = self.state.lock();
        state.expected = expected;
        if expected > 1 {
            self.all_joined.wait_while_for(&mut state, |it| it.waiting.len() < expected, patience);
        }
        state.has_leader = !state.waiting.is_empty();
        state.has_leader.then(|| std::mem::take(&mut state.waiting))
    }
}

impl Frontend {
    pub(super) fn sync_file(&self, node: Node, reply: ReplyEmpty) {
        // No other file is to wait for a large one's bytes.
        if self.call(|fs| fs.has_much_to_flush(node)) != Ok(false) {
            let _shift = self.link.crew.begin(Call::Slow);
            return reply_done(reply, self.call(|fs| fs.fsync(&[node])));
        }
        let is_leader = self.syncs.join(node, reply);
        let _shift = self.link.crew.begin(if is_leader { Call::Slow } else { Call::Quick });
        if is_leader {
            self.lead_syncs();
        }
    }

    fn lead_syncs(&self) {
        let (mut expected, mut took) = (0, Duration::ZERO);
        while let Some(batch) = self.syncs.next_batch(expected, took.min(MAX_WAIT_FOR_OTHERS)) {
            let (nodes, began): (Vec<Node>, _) =
                (batch.iter().map(|(node, _)| *node).collect(), Instant::now());
            let outcome = self.call(|fs| fs.fsync(&nodes));
            (expected, took) =
                (nodes.len() + self.syncs.state.lock().waiting.len(), began.elapsed());
            for (node, reply) in batch {
                // The fault may lie with another file's bytes alone.
                let is_in_doubt = outcome.is_err() && nodes.len() > 1;
                reply_done(
                    reply,
                    if is_in_doubt { self.call(|fs| fs.fsync(&[node])) } else { outcome },
                );
            }
        }
    }
}
