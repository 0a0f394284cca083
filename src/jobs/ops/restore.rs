//! Chooses how each segment gets back all its columns, on disks that stay: for repairs and drains.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::rebuild::targets_for;
use super::{Rebuilder, Rewriter, Verifier};
use crate::format::{DiskId, Role};
use crate::fs::{Census, SpanUsage};
use crate::jobs::JobName;
use crate::jobs::scheduler::{Task, Throttle};
use crate::store::{Damage, Segment, Store};

pub struct Restorer {
    pub rebuilder: Arc<Rebuilder>,
    pub rewriter: Arc<Rewriter>,
    pub verifier: Arc<Verifier>,
    /// Spans with losses out of which all that can be read has been copied since the last reset.
    pub rescued: Mutex<HashSet<u64>>,
}

impl Restorer {
    /// The tasks of one of the two jobs, with the segments that are nearest to loss first.
    pub fn plan(self: &Arc<Self>, census: &Census, of: JobName) -> io::Result<Vec<Task>> {
        let Store { catalog, damage, .. } = &*self.rebuilder.store;
        let mut segments = census.segments_on(|role| job_for(role) == Some(of));
        segments.extend(damage.damaged(catalog));
        let spans = segments.iter().map(|segment| segment.start.span);
        let (mut tasks, may_narrow) = (Vec::new(), census.fits_narrower());
        for span in census.needed_spans(spans.chain(census.spans_with_losses.iter().copied())) {
            self.plan_span(census, span, may_narrow, &mut tasks)?;
        }
        tasks.retain(|task| task.job == of);
        tasks.sort_by_key(|task| task.margin);
        Ok(tasks)
    }

    fn plan_span(
        self: &Arc<Self>,
        census: &Census,
        span: SpanUsage,
        may_narrow: bool,
        tasks: &mut Vec<Task>,
    ) -> io::Result<()> {
        let Store { catalog, damage: log, .. } = &*self.rebuilder.store;
        let is_verified = |it: &Arc<Segment>| self.verifier.verified.lock().contains(&it.id);
        let (segments, has_losses) = (catalog.of_span(span.id), census.has_losses(span.id));
        let is_rewritable = !has_losses || !self.verifier.has_damaged_files(&span)?;
        let mut rewrite = (has_losses && is_rewritable).then_some((0, JobName::Repair));
        let mut rescue = None;
        for segment in &segments {
            let (start, bytes, margin) = (segment.start, segment.length, log.margin(segment));
            let mut add = |task| tasks.push(Task { margin, parallel_on: Some(start), ..task });
            let (damage, this) = (log.mendable(segment), self.clone());
            if !damage.is_empty() {
                let is_whole = damage.iter().any(|it| matches!(it, Damage::Shard { .. }));
                let mend = move |it: &Throttle| this.rebuilder.mend(start, it);
                add(Task::new(JobName::Repair, ("mend", start), bytes * u64::from(is_whole), mend));
            } else if has_losses && !is_verified(segment) {
                let verify = move |it: &Throttle| this.verifier.run(start, it);
                add(Task::new(JobName::Repair, ("verify", start), bytes, verify));
            }
            let Some(job) = job_to_move(census, segment) else { continue };
            if has_losses {
                rescue = rescue.or((!is_rewritable).then_some(job));
            } else if !targets_for(segment, &census.candidates).is_empty() {
                let rebuilder = self.rebuilder.clone();
                let evacuate = move |it: &Throttle| rebuilder.evacuate(start, it);
                add(Task::new(job, ("evacuate", start), bytes, evacuate));
            } else if !expects_a_target(census, segment) && (may_narrow || job == JobName::Drain) {
                rewrite = rewrite.or(Some((margin, job)));
            }
        }
        // It must know all that is lost first.
        let is_due = || segments.iter().all(is_verified) && !self.rescued.lock().contains(&span.id);
        tasks.extend(rescue.filter(|_| is_due()).map(|job| self.clone().rescue(job, span)));
        tasks.extend(
            rewrite.map(|(margin, job)| Task { margin, ..self.rewriter.task(job, &[span]) }),
        );
        Ok(())
    }

    /// Copies what can be read out of a span with losses, whose columns must stay where they are.
    fn rescue(self: Arc<Self>, job: JobName, SpanUsage { id, used, .. }: SpanUsage) -> Task {
        let task = Task::new(job, ("rescue", id), used, move |throttle| {
            self.rewriter.move_out(job, &[id], &self.verifier.fs.losses.in_span(id)?, throttle)?;
            self.rescued.lock().insert(id);
            Ok(())
        });
        Task { margin: 0, ..task }
    }
}

/// The job that moves columns off a disk, if any.
fn job_for(role: Option<Role>) -> Option<JobName> {
    match role {
        Some(Role::Active) => None,
        Some(Role::Draining) => Some(JobName::Drain),
        _ => Some(JobName::Repair),
    }
}

/// The job that has to move some of a segment's columns, if any.
fn job_to_move(census: &Census, segment: &Segment) -> Option<JobName> {
    segment.disks.iter().filter_map(|disk| job_for(census.role(*disk))).min()
}

/// Whether a disk that the segment does not use is out, and may yet take one of its columns.
fn expects_a_target(census: &Census, segment: &Segment) -> bool {
    let is_out = |id: &DiskId| census.candidates.iter().all(|disk| disk.id != *id);
    census.roster.ids_with(Role::Active).iter().any(|id| !segment.disks.contains(id) && is_out(id))
}
