//! Reads everything back, on order or when it is due. What is wrong is mended before the next
//! segment is read, since repairs come first.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use itertools::Itertools;
use uuid::Uuid;

use super::JobName;
use super::ops::Verifier;
use super::scheduler::{Job, Task};
use crate::disk::label;
use crate::format::{JobRow, SegmentInfo, Time};
use crate::fs::{Census, Maintenance};
use crate::meta::CheckpointKind;
use crate::store::{Segment, Store, trim};

pub struct Scrub {
    pub pool: Uuid,
    pub every: Option<Duration>,
    pub fs: Arc<Maintenance>,
    pub verifier: Arc<Verifier>,
}

impl Job for Scrub {
    fn plan(self: Arc<Self>, census: &Census) -> io::Result<Vec<Task>> {
        let this = self.clone();
        let finish = Task::new(JobName::Scrub, "finish scrub", 0, move |_| this.finish()).routine();
        // A new pool counts as scrubbed.
        let Some(JobRow { cursor, finished, .. }) = self.fs.cursors.row(JobRow::SCRUB)? else {
            return Ok(vec![finish]);
        };
        if cursor == 0 {
            let is_due = self.every.is_some_and(|every| Time::now().since(finished) > every);
            let begin = Task::new(JobName::Scrub, "begin", 0, move |_| {
                self.fs.cursors.set(JobRow::SCRUB, 1)
            });
            return Ok(Vec::from_iter(is_due.then_some(begin)));
        }
        let verify = |segment: Arc<Segment>| {
            let SegmentInfo { id, start, length, .. } = segment.info;
            let this = self.clone();
            Task::new(JobName::Scrub, ("verify", start), length, move |throttle| {
                this.verifier.run(start, throttle)?;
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

impl Scrub {
    fn finish(&self) -> io::Result<()> {
        if self.fs.cursors.get(JobRow::SCRUB)? > 0 {
            let Store { disks, damage, .. } = &*self.verifier.store;
            let (roster, features) = (self.fs.durable.roster(), self.fs.durable.features());
            let labels = label::update_all(disks.attached(), self.pool, &roster, features);
            damage.mended_count.fetch_add(labels.iter().filter(|it| it.1).count() as u64, Relaxed);
            // It replaces the journal, and is read back: no old byte of the metadata is left.
            self.fs.syncer.checkpoint(CheckpointKind::Full)?;
        }
        self.fs.cursors.finish(JobRow::SCRUB)
    }
}
