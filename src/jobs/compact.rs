//! Rewrites the spans that are worth it for the dead space that this gives back.

use std::io;
use std::sync::Arc;

use itertools::Itertools;

use super::JobName;
use super::defragment::Defragment;
use super::ops::Rewriter;
use super::scheduler::{Job, Task};
use crate::format::JobRow;
use crate::fs::{Census, EventKind, Maintenance, SpanUsage};
use crate::meta::CheckpointKind;
use crate::store::{Class, Policy, Store};

/// Less dead space than this is not worth waking the disks for, unless the pool is short of room.
const MIN_GAIN_BYTES: u64 = 16 << 20;
/// A span below this part of a full one is small, and so many small ones are merged.
const SMALL_SHARE: u64 = 32;
const MERGED_AT: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    Usual,
    /// A writer waits for room.
    PoolFull,
    /// The user asked: everything that is older than this id.
    AllBefore(u64),
}

/// The dead part of a span from which on it is rewritten. Rewriting one that is a third dead writes
/// two bytes for each that it frees, so the bar falls only as the need rises.
fn least_dead_percent(
    urgency: Urgency,
    (used, dead): (u64, u64),
    (own, available): (u64, u64),
) -> u64 {
    let total = own + dead + available;
    match urgency {
        Urgency::AllBefore(_) => 1,
        Urgency::PoolFull => 2,
        Urgency::Usual if available < total / 12 => 15,
        Urgency::Usual if dead > used / 2 => 35,
        Urgency::Usual => 65,
    }
}

pub struct Compact {
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
    pub rewriter: Arc<Rewriter>,
    pub defragment: Arc<Defragment>,
}

impl Job for Compact {
    fn plan(self: Arc<Self>, census: &Census) -> io::Result<Vec<Task>> {
        let cursor @ 1.. = self.fs.cursors.get(JobRow::COMPACT)? else {
            return Ok(self.plan_for(census, Urgency::Usual));
        };
        // Defragmenting comes first, since it leaves dead space behind.
        let mut tasks = Vec::from_iter(self.defragment.clone().ordered(census, cursor)?);
        tasks.extend(self.plan_for(census, Urgency::AllBefore(cursor)));
        let finish = Task::new(JobName::Compact, "finish compact", 0, move |_| {
            // It replaces the journal, and so gives back that space too.
            self.fs.syncer.checkpoint(CheckpointKind::Cheapest)?;
            self.fs.cursors.finish(JobRow::COMPACT)?;
            self.fs.events.announce(EventKind::JobEnded, "the compact has ended".into());
            Ok(())
        });
        tasks.push(finish.routine());
        Ok(tasks)
    }
}

impl Compact {
    fn policies(&self) -> impl Iterator<Item = Policy> {
        self.store.catalog.kinds().into_keys().map(|kind| kind.policy).unique()
    }

    fn plan_for(&self, census: &Census, urgency: Urgency) -> Vec<Task> {
        let in_buckets = self.policies().flat_map(|it| self.plan_in_buckets(&it, census, urgency));
        self.plan_on_disks(census, urgency).into_iter().chain(in_buckets).collect()
    }

    /// The best gain for the cost first, for one policy after another.
    pub fn plan_on_disks(&self, census: &Census, urgency: Urgency) -> Vec<Task> {
        self.policies().flat_map(|policy| self.plan_under(&policy, census, urgency)).collect()
    }

    /// That makes no room for a writer, and each byte that it keeps costs a download.
    fn plan_in_buckets(&self, policy: &Policy, census: &Census, urgency: Urgency) -> Vec<Task> {
        let (percent, before, merged_at) = match urgency {
            _ if !census.classes.uploads(policy)
                || !census.of_class(&policy.class).takes_uploads() =>
            {
                return Vec::new();
            }
            Urgency::PoolFull => return Vec::new(),
            Urgency::Usual => (65, u64::MAX, MERGED_AT),
            Urgency::AllBefore(id) => (35, id, 2),
        };
        let full_bytes = self.store.allocator.bucket_span_bytes;
        let is_in_reach = |span: &SpanUsage| {
            span.is_in_buckets
                && span.id <= before
                && !census.has_losses(span.id)
                && census.policy_of(span.id) == *policy
        };
        let is_small =
            |span: &SpanUsage| span.bytes_to_copy().max(span.length) < full_bytes / SMALL_SHARE;
        let mut spans = census.short_spans(full_bytes / SMALL_SHARE);
        spans.retain(|it| is_in_reach(it) && is_small(it));
        let merges = spans.len() >= merged_at;
        spans.retain(|_| merges);
        spans.extend(
            census.sparse_spans(percent).into_iter().filter(|it| is_in_reach(it) && !is_small(it)),
        );
        let is_worth_it =
            |batch: &Vec<SpanUsage>| batch.len() > 1 || batch[0].dead_percent() >= percent;
        batches(spans, full_bytes)
            .into_iter()
            .filter(is_worth_it)
            .map(|batch| self.rewriter.task(JobName::Compact, &batch))
            .collect()
    }

    /// On local disks. Spans of different policies are never merged.
    fn plan_under(&self, policy: &Policy, census: &Census, urgency: Urgency) -> Vec<Task> {
        let space = &self.store.space;
        let available = space
            .available_for(policy)
            .min(space.room_on(&census.classes.route_from(policy, &Class::DEFAULT)));
        // A class that is nearly full is so for what it holds, and not for all the pool.
        let used = match census.classes.are_several() {
            true => census.used_by_policy.get(policy).map_or(0, |used| census.used.min(*used)),
            false => census.used,
        };
        let percent = least_dead_percent(urgency, (census.used, census.dead), (used, available));
        let full_bytes = self.store.allocator.max_span_bytes(policy);
        let least_gain = match urgency {
            Urgency::Usual => MIN_GAIN_BYTES.min(full_bytes / 4),
            // The padding of the new segment must not eat the gain.
            Urgency::PoolFull => full_bytes / 64,
            Urgency::AllBefore(_) => 1,
        };
        let is_in_reach = |span: &SpanUsage| {
            !span.is_in_buckets
                && !census.has_losses(span.id)
                && census.policy_of(span.id) == *policy
                && !matches!(urgency, Urgency::AllBefore(id) if span.id > id)
        };
        let victims = census.sparse_spans(percent).into_iter().filter(is_in_reach);
        let (open, mut closed): (Vec<_>, Vec<_>) = victims.partition(|it| it.is_open);
        let mut small = census.short_spans(full_bytes / SMALL_SHARE);
        small.retain(|it| is_in_reach(it) && !it.is_open && it.dead_percent() < percent);
        // One that is short only for being compressed would be as short after a merge.
        small.retain(|it| it.bytes_to_copy() < full_bytes / SMALL_SHARE);
        small.sort_by_key(|span| span.id);
        let merges = match urgency {
            Urgency::Usual => small.len() + closed.len() >= MERGED_AT,
            Urgency::PoolFull => false,
            Urgency::AllBefore(_) => small.len() + closed.len() >= 2,
        };
        if merges {
            closed.extend(small);
        }

        // Without a task's worth of room to write to, the dead space comes back in smaller steps.
        let batch_bytes = if urgency == Urgency::PoolFull { full_bytes / 2 } else { full_bytes };
        let is_worth_a_task = |batch: &Vec<SpanUsage>| {
            batch.iter().map(|span| span.dead()).sum::<u64>() >= least_gain
                || (merges && batch.len() > 1)
        };
        let rewrite = |batch: Vec<SpanUsage>| self.rewriter.task(JobName::Compact, &batch);
        let close = |SpanUsage { id, .. }| {
            let syncer = self.fs.syncer.clone();
            Task::new(JobName::Compact, ("close", id), 0, move |_| syncer.close_span(id))
        };
        let closings = open.into_iter().filter(|span| span.dead() >= least_gain).map(close);
        let rewrites =
            batches(closed, batch_bytes).into_iter().filter(is_worth_a_task).map(rewrite);
        closings.chain(rewrites).collect()
    }
}

/// Groups spans, in their order, so that what is alive in each group fills one new span at most.
pub(super) fn batches(spans: Vec<SpanUsage>, max_bytes: u64) -> Vec<Vec<SpanUsage>> {
    let (mut batches, mut bytes) = (Vec::<Vec<SpanUsage>>::new(), 0);
    for span in spans {
        match batches.last_mut() {
            Some(batch) if bytes + span.bytes_to_copy() <= max_bytes => batch.push(span),
            _ => {
                batches.push(vec![span]);
                bytes = 0;
            }
        }
        bytes += span.bytes_to_copy();
    }
    batches
}
