//! Group commit: all who ask while one commit is under way share the next.
//!
//! The first of each batch leads it. The others leave their requests, and need no thread meanwhile.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::lock::{Rank, Ranked, RankedMutex};

/// Programs that sync in a loop are back soon after their commit. Without a wait for them they
/// would split into two groups that take turns. It lasts as long as a commit, and at most this.
const MAX_WAIT_FOR_OTHERS: Duration = Duration::from_millis(4);

pub struct GroupCommit<R> {
    /// The next batch, and the size that its leader waits for.
    batch: Mutex<(Vec<R>, usize)>,
    is_complete: Condvar,
    /// Held for each commit. It says how long the next one waits for its batch.
    wait_until: RankedMutex<Instant>,
}

impl<R> GroupCommit<R> {
    pub fn new() -> Self {
        let wait_until = Ranked::new(Rank::GroupCommit, Instant::now());
        Self { batch: Mutex::default(), is_complete: Condvar::new(), wait_until }
    }

    /// Returns whether the caller is the leader, and must call [`Self::lead`].
    #[must_use]
    pub fn join(&self, request: R) -> bool {
        let (batch, expected) = &mut *self.batch.lock();
        batch.push(request);
        if batch.len() == *expected {
            self.is_complete.notify_one();
        }
        batch.len() == 1
    }

    /// Returns the batch, which the caller answers, with what `commit` has made of it.
    pub fn lead<T>(&self, commit: impl FnOnce(&[R]) -> T) -> (Vec<R>, T) {
        let mut wait_until = self.wait_until.lock();
        let mut next = self.batch.lock();
        self.is_complete.wait_while_until(&mut next, |it| it.0.len() < it.1, *wait_until);
        let (batch, began) = (std::mem::take(&mut next.0), Instant::now());
        let outcome = MutexGuard::unlocked(&mut next, || commit(&batch));
        next.1 = batch.len() + next.0.len();
        *wait_until = Instant::now() + began.elapsed().min(MAX_WAIT_FOR_OTHERS);
        (batch, outcome)
    }
}

#[test]
fn those_who_ask_during_a_commit_share_the_next_and_the_first_of_them_leads() {
    let group = GroupCommit::new();
    assert!(group.join(1));
    let (batch, leads) = group.lead(|_| [2, 3, 4].map(|request| group.join(request)));
    assert_eq!((batch, leads), (vec![1], [true, false, false]));
    assert_eq!(group.lead(|_| ()).0, [2, 3, 4]);
}
