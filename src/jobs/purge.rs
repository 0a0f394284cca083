//! Gives back what only deleted snapshots held.

use std::io;
use std::sync::Arc;

use super::JobName;
use super::scheduler::{Job, Task};
use crate::format::JobRow;
use crate::fs::{Census, JobCursors, SnapshotPurge, Syncer};

pub struct Purge {
    pub syncer: Arc<Syncer>,
    pub cursors: JobCursors,
    pub rows: SnapshotPurge,
}

impl Job for Purge {
    fn plan(&self, _: &Census) -> io::Result<Vec<Task<'_>>> {
        let task = Task::new(JobName::Compact, JobRow::PURGE, 0, |_| {
            self.rows.advance()?;
            Ok(self.syncer.commit()?)
        });
        Ok(Vec::from_iter((self.cursors.get(JobRow::PURGE)? > 0).then_some(task)))
    }
}
