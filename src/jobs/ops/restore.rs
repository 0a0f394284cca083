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
use crate::store::{Damage, Segment};

pub struct Restorer {
    pub rebuilder: Arc<Rebuilder>,
    pub rewriter: Arc<Rewriter>,
    pub verifier: Arc<Verifier>,
    /// Spans with losses out of which all that can be read has been copied since the last reset.
    pub rescued: Mutex<HashSet<u64>>,
}

impl Restorer {
    /// The tasks of one of the two jobs, with the segments that are nearest to loss first.
    pub fn plan(&self, census: &Census, of: JobName) -> io::Result<Vec<Task<'_>>> {
        let (mut tasks, may_narrow) = (Vec::new(), census.fits_narrower());
        let log = &self.rebuilder.store.damage;
        let is_verified = |it: &Arc<Segment>| self.verifier.verified.lock().contains(&it.id);
        for span in census.spans.iter().filter(|span| span.is_needed()) {
            let is_rewritable = !self.verifier.has_damaged_files(span)?;
            let mut rewrite = (span.has_losses && is_rewritable).then_some((0, JobName::Repair));
            let mut rescue = None;
            for segment in &span.segments {
                let (start, bytes) = (segment.start, segment.length);
                let mut add = |task| tasks.push((log.margin(segment), task));
                let damage = log.mendable(segment);
                if !damage.is_empty() {
                    let is_whole = damage.iter().any(|it| matches!(it, Damage::Shard { .. }));
                    let mend = move |it: &Throttle| self.rebuilder.mend(start, it);
                    add(Task::new(
                        JobName::Repair,
                        ("mend", start),
                        bytes * u64::from(is_whole),
                        mend,
                    ));
                } else if span.has_losses && !is_verified(segment) {
                    let verify = move |it: &Throttle| self.verifier.run(start, it);
                    add(Task::new(JobName::Repair, ("verify", start), bytes, verify));
                }
                let Some(job) = job_to_move(census, segment) else { continue };
                if span.has_losses {
                    rescue = rescue.or((!is_rewritable).then_some(job));
                } else if !targets_for(segment, &census.candidates).is_empty() {
                    let evacuate = move |it: &Throttle| self.rebuilder.evacuate(start, it);
                    add(Task::new(job, ("evacuate", start), bytes, evacuate));
                } else if !expects_a_target(census, segment)
                    && (may_narrow || job == JobName::Drain)
                {
                    rewrite = rewrite.or(Some((log.margin(segment), job)));
                }
            }
            // It must know all that is lost first.
            let is_due =
                || span.segments.iter().all(is_verified) && !self.rescued.lock().contains(&span.id);
            tasks.extend(rescue.filter(|_| is_due()).map(|job| (0, self.rescue(job, span))));
            tasks.extend(rewrite.map(|(margin, job)| (margin, self.rewriter.task(job, &[span]))));
        }
        tasks.sort_by_key(|(margin, _)| *margin);
        Ok(tasks.into_iter().map(|(_, task)| task).filter(|task| task.job == of).collect())
    }

    /// Copies what can be read out of a span with losses, whose columns must stay where they are.
    fn rescue(&self, job: JobName, &SpanUsage { id, used, .. }: &SpanUsage) -> Task<'_> {
        Task::new(job, ("rescue", id), used, move |throttle| {
            self.rewriter.move_out(job, &[id], &self.verifier.fs.losses.in_span(id)?, throttle)?;
            self.rescued.lock().insert(id);
            Ok(())
        })
    }
}

/// The job that has to move some of a segment's columns, if any.
fn job_to_move(census: &Census, segment: &Segment) -> Option<JobName> {
    let job = |disk: &DiskId| match census.role(*disk) {
        Some(Role::Active) => None,
        Some(Role::Draining) => Some(JobName::Drain),
        _ => Some(JobName::Repair),
    };
    segment.disks.iter().filter_map(job).min()
}

/// Whether a disk that the segment does not use is out, and may yet take one of its columns.
fn expects_a_target(census: &Census, segment: &Segment) -> bool {
    let is_out = |id: &DiskId| census.candidates.iter().all(|disk| disk.id != *id);
    census.roster.ids_with(Role::Active).iter().any(|id| !segment.disks.contains(id) && is_out(id))
}
