//! Rewrites to buckets what waits for them on local disks, and gives them their checkpoints.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use itertools::Itertools;
use parking_lot::Mutex;

use super::compact::batches;
use super::ops::{BucketCheckpointer, Rewriter, checkpointed_at, order_upload, upload_order};
use super::scheduler::{Job, JobName, Task, Throttle};
use crate::fs::{Census, Following, Maintenance, SpanUsage};
use crate::store::{Class, Store, awaits_buckets};

/// Less than a full span is uploaded once no more has come for so long, or it has waited so long.
const QUIET_FOR: Duration = Duration::from_secs(15);
const LONGEST_WAIT: Duration = Duration::from_secs(5 * 60);
/// A class's first checkpoint waits so long at most for the data that is on its way.
const FIRST_CHECKPOINT_WITHIN: Duration = Duration::from_secs(60 * 60);

pub struct Upload {
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
    pub rewriter: Arc<Rewriter>,
    pub checkpointer: Arc<BucketCheckpointer>,
    pub arrivals: Mutex<HashMap<Class, Arrivals>>,
}

/// How data has been coming for one class.
pub struct Arrivals {
    first_at: Instant,
    /// The newest span and its length, and since when that has stood so.
    newest: ((u64, u64), Instant),
    /// The oldest span that waits, and since when it has been that.
    oldest: (u64, Instant),
}

impl Arrivals {
    fn new(now: Instant) -> Self {
        Self { first_at: now, newest: ((0, 0), now), oldest: (0, now) }
    }

    /// Takes the spans that wait, with their lengths. Returns the id below which they are due.
    fn note(&mut self, spans: &[(u64, u64)], now: Instant) -> u64 {
        let Some((oldest, newest)) = spans.iter().copied().minmax().into_option() else { return 0 };
        if newest > self.newest.0 {
            self.newest = (newest, now);
        }
        if oldest.0 != self.oldest.0 {
            self.oldest = (oldest.0, now);
        }
        let is_due = now - self.newest.1 >= QUIET_FOR || now - self.oldest.1 >= LONGEST_WAIT;
        if is_due { newest.0 + 1 } else { 0 }
    }
}

impl Job for Upload {
    fn plan(self: Arc<Self>, census: &Census) -> io::Result<Vec<Task>> {
        census.classes.remote().map(|class| self.plan_class(census, class)).flatten_ok().collect()
    }
}

impl Upload {
    /// Lost bytes wait for nothing.
    fn waiting(&self, census: &Census, class: &Class) -> Vec<SpanUsage> {
        let is_lost = |id| census.has_losses(id) && self.rewriter.has_rescued(id);
        Vec::from_iter(census.waiting_for(class).into_iter().filter(|it| !is_lost(it.id)))
    }

    fn plan_class(self: &Arc<Self>, census: &Census, class: Class) -> io::Result<Vec<Task>> {
        let (waiting, mut open) = (self.waiting(census, &class), self.store.spans.lengths());
        open.retain(|(_, policy, _)| policy.class == class);
        let lengths =
            open.iter().map(|it| (it.0, it.2)).chain(waiting.iter().map(|it| (it.id, it.length)));
        let (lengths, now) = (lengths.collect_vec(), self.store.disks.clock.now());
        let (quiet_below, first_at) = {
            let mut arrivals = self.arrivals.lock();
            let its = arrivals.entry(class.clone()).or_insert_with(|| Arrivals::new(now));
            (its.note(&lengths, now), its.first_at)
        };
        let order = upload_order(&self.fs, &class)?;
        let due_below = order.max(quiet_below);

        let close = |id: u64| {
            let syncer = self.fs.syncer.clone();
            Task::new(JobName::Upload, ("close for upload", id), 0, move |_| syncer.close_span(id))
        };
        let mut tasks =
            open.iter().map(|it| it.0).filter(|id| *id < due_below).map(close).collect_vec();
        tasks.extend(self.uploads(census, &waiting, due_below));
        let (this, its_class) = (self.clone(), class.clone());
        if order > 0 && lengths.iter().all(|it| it.0 >= order) {
            let checkpoint =
                Task::new(JobName::Upload, ("checkpoint", &class), 0, move |throttle| {
                    this.checkpointer.run(&its_class, throttle)
                });
            tasks.insert(0, checkpoint);
        } else if order == 0 {
            let is_settled =
                lengths.is_empty() && !self.fs.misplaced.has_marks(&Following::default())?;
            let lacks_one = checkpointed_at(&self.fs, &class)?.is_none()
                && self.store.catalog.has(|it| it.kind.class == class)
                && (is_settled || now - first_at >= FIRST_CHECKPOINT_WITHIN);
            if lacks_one || self.checkpointer.is_due(&class, is_settled)? {
                let order = move |_: &Throttle| order_upload(&this.store, &this.fs, &its_class);
                tasks.insert(0, Task::new(JobName::Upload, ("order", &class), 0, order).routine());
            }
        }
        if tasks.is_empty() || census.of_class(&class).takes_uploads() {
            return Ok(tasks);
        }
        // The monitor has yet to take them, or the status says whose they are.
        let is_present = |id: &_| self.store.disks.is_present(*id);
        if order == 0 && census.classes.active_in(&class).iter().all(is_present) {
            return Ok(Vec::new());
        }
        // It keeps the reason in the status.
        let (key, bytes) = (("await", class.clone()), waiting.iter().map(|it| it.used).sum());
        Ok(vec![Task::new(JobName::Upload, key, bytes, move |_| Err(awaits_buckets(&class)))])
    }

    /// For the batches that are nearly full, and those with a span below `due_below`.
    fn uploads(&self, census: &Census, waiting: &[SpanUsage], due_below: u64) -> Vec<Task> {
        let full_bytes = self.store.allocator.bucket_span_bytes;
        let closed = waiting.iter().filter(|it| !it.is_open).copied();
        let (damaged, sound): (Vec<_>, Vec<_>) = closed.partition(|it| census.has_losses(it.id));
        let by_policy = sound.into_iter().into_group_map_by(|it| census.policy_of(it.id));
        let mut due = Vec::new();
        for spans in by_policy.into_values() {
            let mut batches = batches(spans, full_bytes);
            batches.pop_if(|last| {
                last[0].id >= due_below
                    && last.iter().map(SpanUsage::bytes_to_copy).sum::<u64>() < full_bytes / 4 * 3
            });
            due.extend(batches);
        }
        due.sort_by_key(|batch| batch[0].id);
        let rescues = damaged.into_iter().map(|it| self.rewriter.rescue(JobName::Upload, it));
        due.iter().map(|batch| self.rewriter.task(JobName::Upload, batch)).chain(rescues).collect()
    }

    /// For a writer who waits for room: all that can be uploaded now.
    pub fn plan_for_room(&self, census: &Census) -> Vec<Task> {
        let ready = census.classes.remote().filter(|class| census.of_class(class).takes_uploads());
        let all = |class| {
            let waiting = self.waiting(census, &class);
            let open = waiting
                .iter()
                .filter(|it| it.is_open)
                .map(|it| self.rewriter.task(JobName::Upload, &[*it]));
            self.uploads(census, &waiting, u64::MAX).into_iter().chain(open).collect_vec()
        };
        ready.flat_map(all).collect()
    }
}

#[test]
fn a_little_data_is_due_after_a_pause_or_after_a_long_trickle() {
    let (start, second) = (Instant::now(), Duration::from_secs(1));
    let mut arrivals = Arrivals::new(start);
    assert_eq!([0, 14, 15].map(|at| arrivals.note(&[(7, 100)], start + at * second)), [0, 0, 8]);
    let mut trickle = (16..).map(|at| (at, arrivals.note(&[(9, at.into())], start + at * second)));
    assert_eq!(trickle.find(|it| it.1 > 0), Some((316, 10)));
}
