//! Rewrites the parts of files that lie in many short pieces: when the pool is idle, and as part of
//! an ordered compaction.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::JobName;
use super::ops::Rewriter;
use super::scheduler::{Job, Task};
use crate::fs::{Census, Maintenance, Moves, SHORT_PIECE_BYTES, Survey};
use crate::store::{Policy, Store};

/// The pool is idle once nobody has read or written for so long.
const IDLE_AFTER: Duration = Duration::from_secs(30);
/// On order, pieces up to this average length are worth a rewrite.
const ORDERED_PIECE_BYTES: u64 = 512 << 10;
const SURVEY_STEPS_PER_TASK: usize = 1024;

pub struct Defragment {
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
    pub rewriter: Arc<Rewriter>,
    /// The users' activity at the last look, and since when it has stood so.
    pub activity: Mutex<Option<(u64, Instant)>>,
    /// With the order that it is for.
    pub survey: Mutex<(u64, Survey)>,
}

impl Job for Defragment {
    fn plan(self: Arc<Self>, census: &Census) -> io::Result<Vec<Task>> {
        let task = if self.is_idle() { self.rewrite(census, SHORT_PIECE_BYTES)? } else { None };
        Ok(Vec::from_iter(task))
    }
}

impl Defragment {
    fn is_idle(&self) -> bool {
        let (count, now) = (self.store.user_activity(), self.store.disks.clock.now());
        let mut seen = self.activity.lock();
        seen.take_if(|(known, _)| *known != count);
        now - seen.get_or_insert((count, now)).1 >= IDLE_AFTER
    }

    /// The next task for an order. It looks at all files, since not all that are in pieces have
    /// become so by writes that were counted.
    pub fn ordered(self: Arc<Self>, census: &Census, order: u64) -> io::Result<Option<Task>> {
        if matches!(&*self.survey.lock(), (of, survey) if *of == order && survey.is_done) {
            return self.rewrite(census, ORDERED_PIECE_BYTES);
        }
        Ok(Some(Task::new(JobName::Compact, "survey", 0, move |throttle| {
            let (of, survey) = std::mem::take(&mut *self.survey.lock());
            let mut survey = if of == order { survey } else { Survey::default() };
            for _ in 0..SURVEY_STEPS_PER_TASK {
                if !survey.is_done {
                    self.fs.defragmenter.survey(&mut survey)?;
                }
            }
            *self.survey.lock() = (order, survey);
            throttle.done(0)
        })))
    }

    fn rewrite(self: Arc<Self>, census: &Census, piece_bytes: u64) -> io::Result<Option<Task>> {
        // The old places come free only by compaction, so it takes none of the last room.
        let bytes = self.store.allocator.max_span_bytes(&Policy::DEFAULT);
        if self.store.space.available_bytes() < (2 * bytes).max(census.used / 20)
            || !census.classes.all().all(|class| {
                census.classes.is_remote(&class) || census.of_class(&class).has_all_disks()
            })
            || !self.fs.defragmenter.has_work()?
        {
            return Ok(None);
        }
        Ok(Some(Task::new(JobName::Compact, ("defragment", piece_bytes), 0, move |throttle| {
            let copy = |moves: &Moves| self.rewriter.copy(JobName::Compact, moves, throttle);
            self.fs.defragmenter.advance(piece_bytes, bytes, copy)?;
            Ok(self.fs.syncer.commit()?)
        })))
    }
}
