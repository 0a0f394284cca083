//! Restores protection: first of all that of what is nearest to loss.

use std::io;
use std::sync::Arc;

use super::JobName;
use super::ops::Restorer;
use super::scheduler::{Job, Task};
use crate::format::Role;
use crate::fs::{Census, Maintenance};

pub struct Repair {
    pub fs: Arc<Maintenance>,
    pub restorer: Arc<Restorer>,
}

impl Job for Repair {
    fn plan(self: Arc<Self>, census: &Census) -> io::Result<Vec<Task>> {
        let mut tasks = self.restorer.plan(census, JobName::Repair)?;
        let durable = &self.fs.durable;
        if let Some(kind) = durable.needed_checkpoint(|id| census.role(id) == Some(Role::Active)) {
            let ((checkpoints, records), syncer) = (durable.margins(), self.fs.syncer.clone());
            let task =
                Task::new(JobName::Repair, "checkpoint", 0, move |_| Ok(syncer.checkpoint(kind)?));
            // It goes before data only if the metadata is nearer to loss.
            let margin = checkpoints.min(records);
            tasks.insert(
                tasks.partition_point(|it| it.margin <= margin),
                Task { margin, ..task.essential() },
            );
        }
        Ok(tasks)
    }

    fn reset(&self) {
        self.restorer.verifier.verified.lock().clear();
        self.restorer.rewriter.rescued.lock().clear();
    }
}
