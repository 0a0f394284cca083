//! Gives a class of buckets a new checkpoint, and only then deletes what that does without.
//!
//! Nothing else deletes an object. It runs as a task, so no segment comes or goes in the buckets
//! meanwhile, and the checkpoint names just those that the catalog does.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use itertools::Itertools;
use parking_lot::Mutex;

use super::{Ownership, survey_bucket};
use crate::disk::{Lane, Replies};
use crate::format::{JobRow, Time, sector};
use crate::fs::Maintenance;
use crate::jobs::scheduler::Throttle;
use crate::meta::CheckpointKind;
use crate::store::{Candidate, Class, Store, awaits_buckets};

const EVERY: Duration = Duration::from_secs(24 * 60 * 60);
/// Steady writes must not cause one checkpoint after another.
const FOLLOW_AGAIN_AFTER: Duration = Duration::from_secs(60 * 60);

pub struct BucketCheckpointer {
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
    pub ownership: Arc<Ownership>,
    pub last: Mutex<HashMap<Class, LastCheckpoint>>,
}

/// Of a class, in this mount.
#[derive(Clone, Copy)]
pub struct LastCheckpoint {
    /// How much had been committed after it.
    recorded_bytes: u64,
    /// If it names bytes that had yet to be uploaded: when another may follow for their sake.
    follow_at: Option<Instant>,
}

fn row_name(prefix: &[u8], class: &Class) -> Vec<u8> {
    [prefix, class.name().as_bytes()].concat()
}

/// When the checkpoint began that these rows were read from, in a salvage of its buckets.
pub fn checkpoint_began_at(fs: &Maintenance, class: &Class) -> io::Result<Option<Time>> {
    Ok(fs.cursors.row(&row_name(JobRow::UPLOAD, class))?.map(|row| row.finished))
}

/// None if it has none.
pub fn checkpointed_at(fs: &Maintenance, class: &Class) -> io::Result<Option<Time>> {
    Ok(fs.cursors.row(&row_name(JobRow::CHECKPOINT, class))?.map(|row| row.finished))
}

/// Has all that a class waits for uploaded, and then a checkpoint. It is durable with the next commit.
pub fn order_upload(store: &Store, fs: &Maintenance, class: &Class) -> io::Result<()> {
    fs.cursors.set(&row_name(JobRow::UPLOAD, class), store.allocator.new_id())
}

/// The spans before this one are ordered to be uploaded. Zero if there is no order.
pub fn upload_order(fs: &Maintenance, class: &Class) -> io::Result<u64> {
    fs.cursors.get(&row_name(JobRow::UPLOAD, class))
}

impl BucketCheckpointer {
    /// Changes with a class's buckets, and with the pool's keys.
    fn fingerprint(&self, class: &Class) -> io::Result<u64> {
        let buckets =
            self.store.space.classes().active_in(class).into_iter().map(|id| id.0).sorted();
        let keys = self.fs.syncer.key_ids()?.into_iter().map(u64::from);
        Ok((sector::seed(&buckets.chain(keys).collect_vec()) >> 1).max(1))
    }

    /// Whether a class that has a checkpoint needs another. It is settled if nothing waits for it.
    pub fn is_due(&self, class: &Class, is_settled: bool) -> io::Result<bool> {
        let Some(row) = self.fs.cursors.row(&row_name(JobRow::CHECKPOINT, class))? else {
            return Ok(false);
        };
        let recorded_bytes = self.fs.durable.recorded_bytes();
        let (last, now) = (self.last.lock().get(class).copied(), self.store.disks.clock.now());
        let has_changed = last.is_none_or(|it| it.recorded_bytes != recorded_bytes);
        let follows = is_settled && last.and_then(|it| it.follow_at).is_some_and(|at| at <= now);
        // A clock that was ahead must not put it off.
        let is_old = Time::now().since(row.finished) >= EVERY || row.finished > Time::now();
        Ok((has_changed && is_old) || follows || row.cursor != self.fingerprint(class)?)
    }

    pub fn run(&self, class: &Class, throttle: &Throttle) -> io::Result<()> {
        let (Self { store, fs, .. }, buckets) = (self, self.store.space.candidates_in(class));
        if buckets.is_empty() || buckets.len() < store.space.classes().active_in(class).len() {
            return Err(awaits_buckets(class));
        }
        let (order, fingerprint) = (upload_order(fs, class)?, self.fingerprint(class)?);
        // No copy of the pool that is older than this checkpoint can sweep what it names.
        buckets.iter().try_for_each(|it| self.ownership.renew(&it.disk, it.id))?;
        fs.cursors.put(&row_name(JobRow::UPLOAD, class), upload_order(fs, class)?, Time::now())?;
        fs.syncer.checkpoint(CheckpointKind::Cheapest)?;
        let is_partial = self.has_waiting_from(order, class);
        let checkpoint =
            fs.syncer.export_checkpoint(class, &|| throttle.control.require_running())?;
        fs.cursors.put(&row_name(JobRow::CHECKPOINT, class), fingerprint, Time::now())?;

        let sweep = |Candidate { id, disk, .. }: &Candidate| {
            let strays = survey_bucket(store, (*id, disk), &checkpoint)?;
            Replies::call(disk, Lane::Write, move |io| io.bucket()?.delete_shards(strays))
        };
        for (bucket, outcome) in buckets.iter().map(|it| (it, sweep(it))) {
            if let Err(error) = outcome {
                log::warn!(
                    "{} keeps unneeded objects until its next checkpoint: {error}",
                    bucket.disk
                );
            }
        }
        if upload_order(fs, class)? == order {
            fs.cursors.remove(&row_name(JobRow::UPLOAD, class))?;
        }
        fs.syncer.commit()?;
        let recorded_bytes = fs.durable.recorded_bytes();
        let mut last = self.last.lock();
        let has_followed = last.get(class).is_some_and(|it| it.follow_at.is_some());
        let pause = if has_followed { FOLLOW_AGAIN_AFTER } else { Duration::ZERO };
        let follow_at = is_partial.then(|| store.disks.clock.now() + pause);
        last.insert(class.clone(), LastCheckpoint { recorded_bytes, follow_at });
        Ok(())
    }

    /// Whether a span from this one on holds bytes for the class on local disks.
    fn has_waiting_from(&self, span: u64, class: &Class) -> bool {
        let Store { catalog, spans, .. } = &*self.store;
        let closed = catalog.of_kinds(|it| it.policy.class == *class && it.class != *class);
        closed.iter().any(|it| it.start.span >= span)
            || spans.lengths().iter().any(|(_, policy, _)| policy.class == *class)
    }

    /// For a class whose last bucket leaves.
    pub fn forget(&self, class: &Class) -> io::Result<()> {
        [JobRow::CHECKPOINT, JobRow::UPLOAD]
            .iter()
            .try_for_each(|it| self.fs.cursors.remove(&row_name(it, class)))
    }
}
