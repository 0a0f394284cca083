//! Rewrites the spans that are under another code than the pool's, or narrower than need be.

use std::io;
use std::sync::Arc;

use super::ops::Rewriter;
use super::scheduler::{Job, Task};
use super::{JobControl, JobName};
use crate::format::{JobRow, Role};
use crate::fs::{Census, Maintenance, SpanUsage};
use crate::store::{Purpose, Store};

pub struct Convert {
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
    pub control: Arc<JobControl>,
    pub rewriter: Arc<Rewriter>,
}

impl Job for Convert {
    fn plan(self: Arc<Self>, census: &Census) -> io::Result<Vec<Task>> {
        let Store { space, catalog, damage, .. } = &*self.store;
        let needed_room = 2 * space.max_shard_bytes();
        let roomy = census.candidates.iter().filter(|it| it.room_bytes(Purpose::Job) > needed_room);
        let best = census.spec.narrowed(census.candidates.len());
        // With a disk out or late, the result would be too narrow and have to be rewritten again.
        if !census.has_all_disks() || roomy.count() < best.nodes() {
            return Ok(Vec::new());
        }
        // A rewrite would empty those disks behind the back of whoever has paused that.
        let is_held_back = |(job, role)| {
            self.control.is_paused(job) && !census.segments_on(|it| it == Some(role)).is_empty()
        };
        if [(JobName::Drain, Role::Draining), (JobName::Repair, Role::Away)]
            .into_iter()
            .any(is_held_back)
        {
            return Ok(Vec::new());
        }
        let segments = census.unconverted(&best);
        if segments.is_empty() && !self.fs.cursors.names_after(JobRow::CONVERT_FROM)?.is_empty() {
            // From here on there is nothing to cancel.
            let finish = Task::new(JobName::Convert, "finish convert", 0, move |_| {
                self.fs.cursors.keep_only(JobRow::CONVERT_FROM, None)?;
                Ok(self.fs.syncer.commit()?)
            });
            return Ok(vec![finish.routine().essential()]);
        }
        let mut spans = census.needed_spans(segments.iter().map(|segment| segment.start.span));
        spans
            .retain(|it| !census.has_losses(it.id) && !self.rewriter.fresh.lock().contains(&it.id));
        let task = |span: SpanUsage| {
            let margin = catalog.of_span(span.id).iter().map(|it| damage.margin(it)).min();
            Task { margin: margin.unwrap_or(0), ..self.rewriter.task(JobName::Convert, &[span]) }
        };
        Ok(spans.into_iter().map(task).collect())
    }

    fn reset(&self) {
        self.rewriter.fresh.lock().clear();
    }
}
