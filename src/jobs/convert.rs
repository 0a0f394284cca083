//! Rewrites the spans that are under another code than the pool's, or narrower than need be.

use std::io;
use std::sync::Arc;

use super::JobName;
use super::ops::Rewriter;
use super::scheduler::{Job, Task};
use crate::format::Role;
use crate::fs::{Census, SpanUsage};
use crate::store::{Purpose, Store};

pub struct Convert {
    pub store: Arc<Store>,
    pub rewriter: Arc<Rewriter>,
}

impl Job for Convert {
    fn plan(&self, census: &Census) -> io::Result<Vec<Task<'_>>> {
        let Store { space, allocator, .. } = &*self.store;
        let needed_room = 2 * space.max_shard_bytes();
        let roomy = census.candidates.iter().filter(|it| it.room_bytes(Purpose::Job) > needed_room);
        let best = census.spec.narrowed(census.candidates.len());
        // With a disk out or late, the result would be too narrow and have to be rewritten again.
        if space.prompt_disks() < census.roster.ids_with(Role::Active).len()
            || roomy.count() < best.nodes()
        {
            return Ok(Vec::new());
        }
        let is_due = |span: &&SpanUsage| {
            span.is_needed()
                && !span.has_losses
                && !self.rewriter.fresh.lock().contains(&span.id)
                && span.segments.iter().any(|it| !allocator.is_coded_as(it, &best))
        };
        let spans = census.spans.iter().filter(is_due);
        Ok(spans.map(|span| self.rewriter.task(JobName::Convert, &[span])).collect())
    }

    fn reset(&self) {
        self.rewriter.fresh.lock().clear();
    }
}
