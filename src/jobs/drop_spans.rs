//! Deletes the spans that nothing needs.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::JobName;
use super::scheduler::{Job, Task};
use crate::fs::{Census, Maintenance};
use crate::store::{Segment, Store};

const SPANS_PER_TASK: usize = 256;

pub struct DropSpans {
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
    /// Segments that have left the catalog. Their shards stay until a commit has recorded that.
    pub uncommitted: Mutex<Vec<Arc<Segment>>>,
}

impl Job for DropSpans {
    fn plan(self: Arc<Self>, census: &Census) -> io::Result<Vec<Task>> {
        let ids = census.unneeded_spans(SPANS_PER_TASK);
        let is_due = !ids.is_empty() || !self.uncommitted.lock().is_empty();
        let task = Task::new(JobName::Compact, ("drop", ids.clone()), 0, move |_| self.run(&ids));
        Ok(Vec::from_iter(is_due.then_some(task.essential())))
    }
}

impl DropSpans {
    /// It leaves those that are still open or in use.
    pub fn run(&self, spans: &[u64]) -> io::Result<()> {
        for &span in spans.iter().filter(|span| !self.store.spans.is_open(**span)) {
            if let Some(segments) = self.fs.relocator.drop_span(span)? {
                self.uncommitted.lock().extend(segments);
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
