//! Rewrites the data of files whose settings have changed, that have moved, or that have cooled.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::JobName;
use super::ops::Rewriter;
use super::scheduler::{Job, Task, Throttle};
use crate::format::Compression;
use crate::fs::{Census, Following, Maintenance, Moves};
use crate::store::{Policy, Store};
use crate::text::Bytes;

/// What has failed is tried again after this, unless the disks or the orders change sooner.
const RETRY_AFTER: Duration = Duration::from_secs(10 * 60);

pub struct Follow {
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
    pub rewriter: Arc<Rewriter>,
    /// Taken out while a task runs. With the time of its first failure.
    pub state: Mutex<(Following, Option<Instant>)>,
}

impl Job for Follow {
    fn plan(self: Arc<Self>, _: &Census) -> io::Result<Vec<Task>> {
        if !self.fs.misplaced.may_work() {
            return Ok(Vec::new());
        }
        let (has_marks, is_cooling, failure) = self.with_state(|following| {
            let has_marks = self.fs.misplaced.has_marks(following)?;
            if !has_marks {
                self.fs.misplaced.begin_cooling(following)?;
            }
            Ok((has_marks, following.is_cooling(), following.obstacle()))
        })?;
        let advance = Task::new(JobName::Convert, "follow", 0, move |it| self.advance(it));
        let advance = if has_marks { advance } else { advance.routine() };
        // It keeps the reason in the status.
        let wait = |why: String| {
            Task::new(JobName::Convert, "follow later", 0, move |_| {
                Err(io::Error::other(why.clone()))
            })
        };
        Ok((has_marks || is_cooling)
            .then_some(advance)
            .into_iter()
            .chain(failure.map(wait))
            .collect())
    }

    fn reset(&self) {
        self.state.lock().0.retry();
    }
}

impl Follow {
    fn with_state<T>(&self, work: impl FnOnce(&mut Following) -> io::Result<T>) -> io::Result<T> {
        let (mut following, failed_at) = std::mem::take(&mut *self.state.lock());
        let now = self.store.disks.clock.now();
        if failed_at.is_some_and(|at| now - at >= RETRY_AFTER) {
            following.retry();
        }
        let failed_at = failed_at.filter(|_| following.obstacle().is_some());
        let outcome = work(&mut following);
        let failed_at = failed_at.or(following.obstacle().map(|_| now));
        *self.state.lock() = (following, failed_at);
        outcome
    }

    /// The old places come free only by compaction, so a copy takes none of the reserves. One that
    /// takes more than it frees stops before users would find the pool full.
    fn room_for(&self, moves: &Moves) -> u64 {
        let (Store { space, catalog, .. }, new) = (&*self.store, &moves.policy);
        let (classes, available) = (space.classes(), space.available_for(new));
        if classes.uploads(new) {
            return u64::MAX;
        }
        let grows = |old: Policy| {
            let [from, to] = [&old, new].map(|policy| classes.own_route(policy));
            let is_unpacked =
                old.compression != Compression::Off && new.compression == Compression::Off;
            is_unpacked || from.class != to.class || from.spec.rate() > to.spec.rate()
        };
        match moves.sources().filter_map(|(span, _)| catalog.policy_of(span)).any(grows) {
            true => available.min(self.fs.usage.room_to_follow(new)),
            false => available,
        }
    }

    fn advance(&self, throttle: &Throttle) -> io::Result<()> {
        let sources = RefCell::new(BTreeSet::new());
        let copy = |moves: &Moves| {
            sources.borrow_mut().extend(moves.sources().map(|(span, _)| span));
            let (bytes, room) = (moves.bytes(), self.room_for(moves));
            if bytes > room {
                let (bytes, room) = (Bytes(bytes), Bytes(room));
                let why = format!(
                    "{bytes} are to follow their folder's settings, and find {room} of room"
                );
                return Err(io::Error::new(io::ErrorKind::StorageFull, why));
            }
            self.rewriter.copy(JobName::Convert, moves, throttle)
        };
        self.with_state(|following| self.fs.misplaced.advance(following, copy))?;
        match Vec::from_iter(sources.take()) {
            spans if spans.is_empty() => self.fs.syncer.commit()?,
            spans => self.rewriter.drops.run(&spans)?,
        }
        throttle.done(0)
    }
}
