//! Gives back what only deleted snapshots held.

use std::io;
use std::sync::Arc;

use super::JobName;
use super::scheduler::{Job, Task};
use crate::format::JobRow;
use crate::fs::{Census, Maintenance};

pub struct Purge {
    pub fs: Arc<Maintenance>,
}

impl Job for Purge {
    fn plan(self: Arc<Self>, _: &Census) -> io::Result<Vec<Task>> {
        let is_due = self.fs.cursors.get(JobRow::PURGE)? > 0;
        let task = Task::new(JobName::Compact, JobRow::PURGE, 0, move |_| {
            self.fs.purge.advance()?;
            Ok(self.fs.syncer.commit()?)
        });
        Ok(Vec::from_iter(is_due.then_some(task)))
    }
}
