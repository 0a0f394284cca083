//! Chooses the spans that are worth rewriting for the space that this gives back.

use super::Upkeep;
use super::census::{Census, Span};
use super::task::{Kind, Task, Work};
use super::worker::Memory;

/// Less dead space than this is not worth waking the disks for, unless the pool is short of room.
const MIN_GAIN_BYTES: u64 = 16 << 20;
/// A span below this part of a full one is small, and so many small ones are merged.
const SMALL_SHARE: u64 = 32;
const MERGED_AT: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Appetite {
    Usual,
    /// A writer waits for room.
    Starving,
    /// The user asked: everything that is older than this id.
    AllBefore(u64),
}

/// Drops the spans that nothing needs, and the shards of those whose drop has failed to commit.
pub fn drops(census: &Census, memory: &Memory) -> Vec<Task> {
    let dead = census.spans.iter().filter(|span| !span.is_needed());
    let ids: Vec<u64> = dead.map(|span| span.id).collect();
    if ids.is_empty() && memory.dropped.is_empty() {
        Vec::new()
    } else {
        vec![Task::new(Kind::Compact, Work::Drop(ids), 0)]
    }
}

/// The dead part of a span from which on it is rewritten. Rewriting one that is a third dead writes
/// two bytes for each that it frees, so the bar falls only as the need rises.
fn least_dead_percent(appetite: Appetite, used: u64, dead: u64, available: u64) -> u64 {
    let total = used + dead + available;
    match appetite {
        Appetite::AllBefore(_) => 1,
        Appetite::Starving => 2,
        Appetite::Usual if available < total / 12 => 15,
        Appetite::Usual if dead > used / 2 => 35,
        Appetite::Usual => 65,
    }
}

impl Upkeep {
    /// The best gain for the cost first.
    pub(super) fn compactions(&self, census: &Census, appetite: Appetite) -> Vec<Task> {
        let (used, dead, available) = (census.used(), census.dead(), self.store.available_bytes());
        let percent = least_dead_percent(appetite, used, dead, available);
        let full_bytes = self.store.max_span_bytes();
        let least_gain = match appetite {
            Appetite::Usual => MIN_GAIN_BYTES.min(full_bytes / 4),
            // The padding of the new segment must not eat the gain.
            Appetite::Starving => full_bytes / 64,
            Appetite::AllBefore(_) => 1,
        };
        let is_in_reach = |span: &&Span| {
            !span.has_losses
                && span.is_needed()
                && !matches!(appetite, Appetite::AllBefore(id) if span.id > id)
        };
        let is_worth_it = |span: &&Span| span.dead() * 100 >= span.length * percent;
        let spans = || census.spans.iter().filter(is_in_reach);

        let mut victims: Vec<&Span> = spans().filter(is_worth_it).collect();
        victims.sort_by_key(|span| span.used * 1024 / span.length.max(1));
        let (open, mut closed): (Vec<&Span>, Vec<&Span>) =
            victims.iter().partition(|it| it.is_open);
        let small: Vec<&Span> = spans()
            .filter(|span| !span.is_open && !is_worth_it(span))
            .filter(|span| span.length < full_bytes / SMALL_SHARE)
            .collect();
        let merges = match appetite {
            Appetite::Usual => small.len() + closed.len() >= MERGED_AT,
            Appetite::Starving => false,
            Appetite::AllBefore(_) => small.len() + closed.len() >= 2,
        };
        if merges {
            closed.extend(small);
        }

        // Without a task's worth of room to write to, the dead space comes back in smaller steps.
        let batch_bytes = if appetite == Appetite::Starving { full_bytes / 2 } else { full_bytes };
        let is_gainful = |batch: &Vec<&Span>| {
            batch.iter().map(|span| span.dead()).sum::<u64>() >= least_gain
                || (merges && batch.len() > 1)
        };
        let rewrite = |batch: Vec<&Span>| {
            let ids = batch.iter().map(|span| span.id).collect();
            Task::new(Kind::Compact, Work::Rewrite(ids), batch.iter().map(|span| span.used).sum())
        };
        let closings = open.into_iter().filter(|span| span.dead() >= least_gain);
        let closings = closings.map(|span| Task::new(Kind::Compact, Work::Close(span.id), 0));
        let rewrites = batches(closed, batch_bytes).into_iter().filter(is_gainful).map(rewrite);
        closings.chain(rewrites).collect()
    }
}

/// Groups spans, in their order, so that what is alive in each group fills one new span at most.
fn batches(spans: Vec<&Span>, max_bytes: u64) -> Vec<Vec<&Span>> {
    let (mut batches, mut bytes) = (Vec::<Vec<&Span>>::new(), 0);
    for span in spans {
        match batches.last_mut() {
            Some(batch) if bytes + span.used <= max_bytes => batch.push(span),
            _ => {
                batches.push(vec![span]);
                bytes = 0;
            }
        }
        bytes += span.used;
    }
    batches
}
