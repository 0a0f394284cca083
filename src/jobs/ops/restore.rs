//! Chooses how each segment gets back all its columns, on disks that stay: for repairs and drains.

use std::io;
use std::sync::Arc;

use super::fallback::Fallback;
use super::rebuild::targets_for;
use super::{Parker, Rebuilder, Rewriter, Verifier};
use crate::format::{DiskId, Role};
use crate::fs::{Census, SpanUsage};
use crate::jobs::JobName;
use crate::jobs::scheduler::{Task, Throttle};
use crate::store::{Damage, Segment};

pub struct Restorer {
    pub rebuilder: Arc<Rebuilder>,
    pub parker: Arc<Parker>,
    pub rewriter: Arc<Rewriter>,
    pub verifier: Arc<Verifier>,
}

impl Restorer {
    /// The tasks of one of the two jobs, with the segments that are nearest to loss first.
    pub fn plan(self: &Arc<Self>, census: &Census, of: JobName) -> io::Result<Vec<Task>> {
        let Rebuilder { store, fs, .. } = &*self.rebuilder;
        let mut segments = census.segments_on(|role| job_for(role) == Some(of));
        segments.extend(store.damage.damaged(&store.catalog));
        segments.extend(census.segments_to_unpark());
        let spans = segments.iter().map(|segment| segment.start.span);
        let spans = census.needed_spans(spans.chain(census.spans_with_losses.iter().copied()));
        if spans.is_empty() {
            return Ok(Vec::new());
        }
        let fallback = Fallback::new(store, fs, census)?;
        let mut tasks = Vec::new();
        spans
            .into_iter()
            .try_for_each(|span| self.plan_span(census, &fallback, span, &mut tasks))?;
        tasks.retain(|task| task.job == of);
        tasks.sort_by_key(|task| task.margin);
        Ok(tasks)
    }

    fn plan_span(
        self: &Arc<Self>,
        census: &Census,
        fallback: &Fallback,
        span: SpanUsage,
        tasks: &mut Vec<Task>,
    ) -> io::Result<()> {
        let store = &*self.rebuilder.store;
        let is_verified = |it: &Arc<Segment>| self.verifier.verified.lock().contains(&it.id);
        let (segments, has_losses) = (store.catalog.of_span(span.id), census.has_losses(span.id));
        let is_rewritable = !has_losses || !self.verifier.has_damaged_files(&span)?;
        let mut rewrite = (has_losses && is_rewritable).then_some((0, JobName::Repair));
        let on = |segment: &Segment, task| Task {
            margin: store.damage.margin(segment),
            parallel_on: Some(segment.start),
            ..task
        };
        let (mut rescue, mut homeless) = (None, Vec::new());
        for segment in &segments {
            let mut own = self.mending(segment);
            if has_losses {
                let (start, this) = (segment.start, self.clone());
                let verify = move |it: &Throttle| this.verifier.run(start, it);
                let verify =
                    || Task::new(JobName::Repair, ("verify", start), segment.length, verify);
                own.extend((own.is_empty() && !is_verified(segment)).then(verify));
                rescue = rescue.or(job_to_move(census, segment).filter(|_| !is_rewritable));
            } else {
                own.extend(self.unparking(census, segment));
                let job = job_to_move(census, segment).unwrap_or(JobName::Repair);
                match self.evacuation(census, segment) {
                    Some(task) => own.push(task),
                    None if fallback.is_due(segment, job) => homeless.push((segment, job)),
                    None => {}
                }
            }
            tasks.extend(own.into_iter().map(|task| on(segment, task)));
        }
        if fallback.prefers_parking(&span, homeless.iter().map(|it| &**it.0)) {
            for (segment, job) in homeless {
                let (start, parker) = (segment.start, self.parker.clone());
                let park = move |it: &Throttle| parker.park(start, it);
                tasks.push(on(segment, Task::new(job, ("park", start), segment.length, park)));
            }
        } else {
            rewrite = rewrite.or(homeless.first().map(|(it, job)| (store.damage.margin(it), *job)));
        }
        // It must know all that is lost first.
        let is_due = || segments.iter().all(is_verified) && !self.rewriter.has_rescued(span.id);
        tasks.extend(
            rescue
                .filter(|_| is_due())
                .map(|job| Task { margin: 0, ..self.rewriter.rescue(job, span) }),
        );
        tasks.extend(
            rewrite.map(|(margin, job)| Task { margin, ..self.rewriter.task(job, &[span]) }),
        );
        Ok(())
    }

    /// For the damage in a segment and in its carriers.
    fn mending(&self, segment: &Arc<Segment>) -> Vec<Task> {
        let task = |segment: &Arc<Segment>| {
            let (start, rebuilder) = (segment.start, self.rebuilder.clone());
            let damage = rebuilder.store.damage.mendable(segment);
            let is_whole = damage.iter().any(|it| matches!(it, Damage::Shard { .. }));
            let (bytes, mend) = (segment.length * u64::from(is_whole), move |it: &Throttle| {
                rebuilder.mend(start, it)
            });
            (!damage.is_empty()).then(|| Task::new(JobName::Repair, ("mend", start), bytes, mend))
        };
        [segment].into_iter().chain(segment.carriers()).filter_map(task).collect()
    }

    /// For the parked columns whose old disks are back.
    fn unparking(&self, census: &Census, segment: &Segment) -> Vec<Task> {
        let is_back =
            |column: &usize| census.candidates.iter().any(|it| it.id == segment.disks[*column]);
        let task = |column| {
            let (start, rebuilder) = (segment.start, self.rebuilder.clone());
            let unpark = move |it: &Throttle| rebuilder.unpark(start, column, it);
            Task::new(JobName::Repair, ("unpark", start, column), segment.length, unpark)
        };
        segment.parked.iter().map(|it| it.column).filter(is_back).map(task).collect()
    }

    /// If a disk is free for a column that needs one: the segment's own, or else a carrier's.
    fn evacuation(&self, census: &Census, segment: &Arc<Segment>) -> Option<Task> {
        let task = |segment: &Arc<Segment>| {
            let jobs = |disks: &mut dyn Iterator<Item = DiskId>| {
                disks.filter_map(|disk| job_for(census.role(disk))).min()
            };
            let homes = jobs(&mut segment.disks.iter().copied()).map(|_| JobName::Repair);
            let job = jobs(&mut segment.shards().map(|it| it.1)).or(homes)?;
            let (start, rebuilder) = (segment.start, self.rebuilder.clone());
            let evacuate = move |it: &Throttle| rebuilder.evacuate(start, it);
            let has_target = !targets_for(segment, &census.candidates).is_empty();
            has_target.then(|| Task::new(job, ("evacuate", start), segment.length, evacuate))
        };
        let sound = segment
            .parked
            .iter()
            .filter(|it| !self.rebuilder.store.damage.is_damaged(segment, it.column));
        [segment].into_iter().chain(sound.map(|it| &it.carrier)).find_map(task)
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

/// The job that has to move some of the shards of a segment or its carriers, if any.
fn job_to_move(census: &Census, segment: &Segment) -> Option<JobName> {
    let shards = segment.shards().chain(segment.carriers().flat_map(|it| it.shards()));
    shards.filter_map(|(_, disk)| job_for(census.role(disk))).min()
}
