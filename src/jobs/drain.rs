//! Empties the disks that are being removed or replaced, and lets go of those that hold nothing.

use std::io;
use std::sync::Arc;

use super::JobName;
use super::ops::{BucketCheckpointer, Restorer, checkpointed_at};
use super::scheduler::{Job, Task, Throttle};
use crate::format::{DiskId, Member, Role};
use crate::fs::Census;

/// Takes an empty disk out of the pool.
pub type Dismiss = Box<dyn Fn(DiskId) -> io::Result<()> + Send + Sync>;

pub struct Drain {
    pub restorer: Arc<Restorer>,
    pub checkpointer: Arc<BucketCheckpointer>,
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
            let dismiss = || {
                Task::new(job, ("dismiss", id), 0, move |throttle| {
                    this.relieve(id, throttle)?;
                    (this.dismiss)(id)
                })
            };
            tasks.extend((census.share(id) == 0).then(dismiss));
        }
        Ok(tasks)
    }
}

impl Drain {
    /// A bucket is emptied when it leaves, and its class's checkpoint may still name its objects.
    fn relieve(&self, id: DiskId, throttle: &Throttle) -> io::Result<()> {
        let BucketCheckpointer { store, fs, .. } = &*self.checkpointer;
        let (classes, is_emptied) =
            (store.space.classes(), store.disks.get(id).is_some_and(|it| it.takes_writes()));
        let class = classes.of(id);
        if !classes.is_remote(&class) {
            return Ok(());
        } else if classes.code(&class).is_none() {
            self.checkpointer.forget(&class)?;
        } else if is_emptied && checkpointed_at(fs, &class)?.is_some() {
            self.checkpointer.run(&class, throttle)?;
        }
        Ok(())
    }
}
