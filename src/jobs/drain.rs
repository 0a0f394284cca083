//! Empties the disks that are being removed or replaced, and lets go of those that hold nothing.

use std::io;
use std::sync::Arc;

use super::JobName;
use super::ops::Restorer;
use super::scheduler::{Job, Task};
use crate::format::{DiskId, Member, Role};
use crate::fs::Census;

/// Takes an empty disk out of the pool.
pub type Dismiss = Box<dyn Fn(DiskId) -> io::Result<()> + Send + Sync>;

pub struct Drain {
    pub restorer: Arc<Restorer>,
    pub dismiss: Dismiss,
}

impl Job for Drain {
    fn plan(self: Arc<Self>, census: &Census) -> io::Result<Vec<Task>> {
        let mut tasks = Vec::new();
        if !census.roster.ids_with(Role::Draining).is_empty() {
            tasks = self.restorer.plan(census, JobName::Drain)?;
        }
        for member @ &Member { id, role, .. } in &census.roster.members {
            let job = match role {
                Role::Draining => JobName::Drain,
                _ if member.is_retired() => JobName::Repair,
                _ => continue,
            };
            let this = self.clone();
            let dismiss = || Task::new(job, ("dismiss", id), 0, move |_| (this.dismiss)(id));
            tasks.extend((census.share(id) == 0).then(dismiss));
        }
        Ok(tasks)
    }
}
