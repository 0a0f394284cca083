//! Deletes the spans that nothing needs.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::JobName;
use super::scheduler::{Job, Task};
use crate::fs::{Census, Maintenance};
use crate::store::{Segment, Store};

pub struct DropSpans {
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
    /// Segments that have left the catalog. Their shards stay until a commit has recorded that.
    pub uncommitted: Mutex<Vec<Arc<Segment>>>,
}

impl Job for DropSpans {
    fn plan(&self, census: &Census) -> io::Result<Vec<Task<'_>>> {
        let dead = census.spans.iter().filter(|span| !span.is_needed());
        let ids: Vec<u64> = dead.map(|span| span.id).collect();
        let is_due = !ids.is_empty() || !self.uncommitted.lock().is_empty();
        let task = Task::new(JobName::Compact, ("drop", ids.clone()), 0, move |_| self.run(&ids));
        Ok(Vec::from_iter(is_due.then_some(task)))
    }
}

impl DropSpans {
    /// It leaves those that are still open or in use.
    pub fn run(&self, spans: &[u64]) -> io::Result<()> {
        for &span in spans.iter().filter(|span| !self.store.spans.is_open(**span)) {
            if let Some(segments) = self.fs.relocator.drop_span(span)? {
                self.uncommitted.lock().extend(segments);
                self.fs.usage.forget_span(span);
            }
        }
        // The record must be durable first: until it is, a mount would look for these shards.
        self.fs.syncer.commit()?;
        let dropped = std::mem::take(&mut *self.uncommitted.lock());
        dropped.into_iter().for_each(|segment| self.store.discard(&segment));
        self.store.probe(true);
        Ok(())
    }
}
