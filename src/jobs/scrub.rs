//! Reads everything back, on order or when it is due. What is wrong is mended before the next
//! segment is read, since repairs come first.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use itertools::Itertools;
use uuid::Uuid;

use super::ops::{Verifier, checkpointed_at, order_upload};
use super::scheduler::{Job, Task, Throttle};
use super::{JobControl, JobName};
use crate::disk::label;
use crate::format::{JobRow, SegmentInfo, Time};
use crate::fs::{Census, EventKind, Maintenance};
use crate::meta::CheckpointKind;
use crate::store::{Segment, Store, trim};

pub struct Scrub {
    pub pool: Uuid,
    pub control: Arc<JobControl>,
    pub fs: Arc<Maintenance>,
    pub verifier: Arc<Verifier>,
}

impl Job for Scrub {
    fn plan(self: Arc<Self>, census: &Census) -> io::Result<Vec<Task>> {
        let cursor @ 1.. = self.fs.cursors.get(JobRow::SCRUB)? else { return self.plan_start() };
        let this = self.clone();
        let finish = Task::new(JobName::Scrub, "finish scrub", 0, move |_| this.finish()).routine();
        let verify = |segment: Arc<Segment>| {
            let SegmentInfo { id, start, length, .. } = segment.info;
            let this = self.clone();
            Task::new(JobName::Scrub, ("verify", start), length, move |throttle| {
                match this.fs.cursors.get(JobRow::FULL_SCRUB)? {
                    0 => this.verifier.run_routinely(start, throttle)?,
                    _ => this.verifier.run(start, throttle)?,
                }
                let Store { disks, catalog, damage, .. } = &*this.verifier.store;
                let is_at_rest = |it: &Arc<Segment>| !it.is_growing() && damage.has_all_columns(it);
                catalog.find(start).filter(is_at_rest).inspect(|segment| trim(disks, segment));
                this.fs.cursors.set(JobRow::SCRUB, id)
            })
        };
        let left = census.all_segments().into_iter().filter(|segment| segment.id > cursor);
        Ok(left.sorted_by_key(|segment| segment.id).map(verify).chain([finish]).collect())
    }
}

/// When the wait for the next scrub began. None in a new pool.
fn waits_since(fs: &Maintenance) -> io::Result<Option<Time>> {
    let rows = [fs.cursors.row(JobRow::SCRUB)?, fs.cursors.row(JobRow::SCRUB_WAIT)?];
    Ok(rows.into_iter().flatten().map(|row| row.finished).max())
}

/// How long it is until a scrub starts unasked.
pub fn next_scrub(fs: &Maintenance, every: Duration) -> io::Result<Duration> {
    Ok(every.saturating_sub(waits_since(fs)?.map_or(Duration::ZERO, |it| Time::now().since(it))))
}

impl Scrub {
    fn plan_start(self: Arc<Self>) -> io::Result<Vec<Task>> {
        if waits_since(&self.fs)?.is_none() {
            let wait = move |_: &Throttle| self.fs.cursors.finish(JobRow::SCRUB_WAIT);
            return Ok(vec![Task::new(JobName::Scrub, "wait", 0, wait).routine().essential()]);
        }
        let left = self.control.settings().scrub_every.map(|every| next_scrub(&self.fs, every));
        let is_due = left.transpose()? == Some(Duration::ZERO);
        let begin = Task::new(JobName::Scrub, "begin", 0, move |_| {
            self.fs.events.announce(EventKind::JobOrdered, "a scrub is due, and starts".into());
            self.fs.cursors.set(JobRow::SCRUB, 1)
        });
        Ok(Vec::from_iter(is_due.then_some(begin)))
    }

    fn finish(&self) -> io::Result<()> {
        let Store { disks, damage, .. } = &*self.verifier.store;
        let (roster, features) = (self.fs.durable.roster(), self.fs.durable.features());
        let labels = label::update_all(disks.attached(), self.pool, &roster, features);
        damage.mended_count.fetch_add(labels.iter().filter(|it| it.1).count() as u64, Relaxed);
        // It replaces the journal, and is read back: no old byte of the metadata is left.
        self.fs.syncer.checkpoint(CheckpointKind::Full)?;
        for class in self.verifier.store.space.classes().remote() {
            if checkpointed_at(&self.fs, &class)?.is_some() {
                order_upload(&self.verifier.store, &self.fs, &class)?;
            }
        }
        self.fs.cursors.remove(JobRow::FULL_SCRUB)?;
        self.fs.cursors.finish(JobRow::SCRUB)
    }
}
