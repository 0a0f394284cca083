//! Restores protection: the metadata's first, and then that of the segments nearest to loss.

use std::io;
use std::sync::Arc;

use super::JobName;
use super::ops::Restorer;
use super::scheduler::{Job, Task};
use crate::format::Role;
use crate::fs::{Census, Maintenance};
use crate::store::Store;

pub struct Repair {
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
    pub restorer: Arc<Restorer>,
}

impl Job for Repair {
    fn plan(&self, census: &Census) -> io::Result<Vec<Task<'_>>> {
        let stays = |id| census.role(id) == Some(Role::Active) && self.store.disks.is_present(id);
        let is_damaged = !self.store.damage.of(self.fs.durable.checkpoint().id).is_empty();
        let checkpoint = (is_damaged || self.fs.durable.is_checkpoint_needed(stays)).then(|| {
            Task::new(JobName::Repair, "checkpoint", 0, |_| Ok(self.fs.syncer.checkpoint()?))
        });
        Ok(checkpoint.into_iter().chain(self.restorer.plan(census, JobName::Repair)?).collect())
    }

    fn reset(&self) {
        self.restorer.verifier.verified.lock().clear();
        self.restorer.rescued.lock().clear();
    }
}
