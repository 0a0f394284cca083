//! Empties the disks that are being removed or replaced, and lets go of those that hold nothing.

use std::io;
use std::sync::Arc;

use super::JobName;
use super::ops::{BucketCheckpointer, Restorer, checkpointed_at};
use super::scheduler::{Job, Task, Throttle};
use crate::disk::{Lane, Replies};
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
    /// Empties a bucket that is about to leave, once its class has a checkpoint that does without it.
    fn relieve(&self, id: DiskId, throttle: &Throttle) -> io::Result<()> {
        let BucketCheckpointer { store, fs, ownership, .. } = &*self.checkpointer;
        let (classes, class) = (store.space.classes(), store.space.classes().of(id));
        if !classes.is_remote(&class) || store.catalog.shares().contains_key(&id) {
            return Ok(());
        } else if classes.code(&class).is_none() {
            self.checkpointer.forget(&class)?;
        }
        let Some(disk) = store.disks.get(id).filter(|it| !it.is_out()) else { return Ok(()) };
        // The monitor may not have got to it since the mount.
        if !disk.takes_writes() && ownership.renew(&disk, id).is_err() {
            return Ok(());
        }
        // Until this commit, a mount may look for its shards there.
        fs.syncer.commit()?;
        // That of another class may name its objects too.
        for class in classes.remote() {
            if checkpointed_at(fs, &class)?.is_some() {
                self.checkpointer.run(&class, throttle)?;
            }
        }
        Replies::call(&disk, Lane::Write, |io| io.bucket()?.empty())
            .inspect_err(|it| disk.note_write_error(it))
    }
}
