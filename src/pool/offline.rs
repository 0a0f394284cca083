//! Lets go of a disk for maintenance, and takes it back. Meanwhile the pool never gives up on it.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::roster::{RosterEditor, refusal};
use crate::disk::{Disk, Lane, Replies};
use crate::format::{DiskId, Role};
use crate::fs::{EventKind, Fs};
use crate::meta::{PathState, path_probe};
use crate::text::quoted;

pub struct Offliner {
    pub(super) fs: Arc<Fs>,
    pub(super) roster: Arc<RosterEditor>,
}

impl Offliner {
    pub fn is_offline(&self, id: DiskId) -> bool {
        self.roster.records.is_offline(id)
    }

    /// Returns once all is durable without the disk, and its file system can be unmounted.
    pub fn take_offline(&self, path: &Path) -> io::Result<()> {
        let _roster = self.roster.lock.lock();
        self.roster.control.require_writable()?;
        let id = self.roster.member_at(path)?.id;
        if !self.is_offline(id) {
            // So that no segment ends with a failed write.
            self.fs.store.appender.close_spans()?;
            self.fs.syncer.sync()?;
            if !self.can_do_without(id) {
                return refusal(format!(
                    "the pool cannot do without {path:?}: it would lose data, or take no writes\n  \
                     Bring back or repair the other disks first, or unmount the pool."
                ));
            }
            self.roster.records.edit(id, |record| record.is_offline = true);
            self.fs
                .maintenance
                .events
                .announce(EventKind::DiskOffline, format!("{path:?} is offline"));
        }
        self.let_go(id);
        self.roster.save_records()
    }

    /// Takes back the disk that is at the path. Unless that was offline, the one that is known by
    /// the path is also looked for, at the others that the pool watches.
    pub fn bring_online(&self, path: &Path) -> io::Result<()> {
        let (_roster, disks) = (self.roster.lock.lock(), &self.fs.store.disks);
        let path = &self.roster.meant_path(path)?;
        let disk = disks.candidate(path);
        let there = self.attach_if(|id| disks.get(id).is_none() || disk.is_bucket(), &disk);
        if let (Err(why), true) = (&there, disk.is_bucket() && disk.id().is_none()) {
            return refusal(format!(
                "cannot take {path:?} back: {why}\n  Check its URL and its credentials."
            ));
        }
        if there.as_ref().is_ok_and(|id| self.end_maintenance(*id)) {
            return Ok(());
        }
        let named = match self.roster.member_at(path) {
            Ok(member) => member.id,
            Err(unknown) => return there.map(drop).map_err(|_| unknown),
        };
        let mut vacant =
            disks.vacant().into_iter().filter(|it| it.path() != path && !it.is_bucket());
        if disks.get(named).is_some()
            || vacant.any(|disk| self.attach_if(|id| id == named, &disk).is_ok())
        {
            self.end_maintenance(named);
        } else if let Err(why) = there {
            return refusal(format!(
                "cannot take {path:?} back: {why}\n  \
                 Mount its file system, and name that path. For a new drive at some DIR: \
                 flexfs disk replace MNT {} DIR",
                quoted(path)
            ));
        }
        Ok(())
    }

    /// Returns whether the disk, which is attached, was offline.
    fn end_maintenance(&self, id: DiskId) -> bool {
        let was_offline = self.roster.records.edit(id, |it| std::mem::take(&mut it.is_offline));
        if let Some(disk) = self.fs.store.disks.get(id).filter(|_| was_offline) {
            let news = format!("{:?} is online", disk.path());
            self.fs.maintenance.events.announce(EventKind::DiskOnline, news);
        }
        was_offline
    }

    /// Returns the member that it found and attached, or says why there is none.
    fn attach_if(
        &self,
        is_wanted: impl Fn(DiskId) -> bool,
        disk: &Arc<Disk>,
    ) -> Result<DiskId, String> {
        const ANOTHER: &str = "another of the pool's disks is there";
        if disk.id().is_some() {
            return Err(ANOTHER.into());
        }
        match Replies::call(disk, Lane::Admin, path_probe(&self.fs.meta)) {
            Ok(PathState::Member(found)) if is_wanted(found) => {
                // A bucket may be attached by its old URL.
                self.let_go(found);
                disk.attach(found);
                Ok(found)
            }
            Ok(PathState::Member(_)) => {
                disk.submit(Lane::Admin, |io| io.release());
                Err(ANOTHER.into())
            }
            Ok(PathState::Vacant | PathState::Remains) => Err("its label is not there".into()),
            Ok(PathState::Foreign(why)) => Err(why),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                Err("it is in use by another mount".into())
            }
            Err(error) => Err(error.to_string()),
        }
    }

    /// A mount may have needed an offline disk to start. One that it still needs is online again.
    pub(super) fn restore(&self) {
        for member in self.fs.meta.roster().members {
            let (id, path) = (member.id, member.path());
            if self.is_offline(id) && self.can_do_without(id) {
                self.let_go(id);
            } else if self.roster.records.edit(id, |record| std::mem::take(&mut record.is_offline))
            {
                let news = format!("{path:?} is online again, since the pool cannot do without it");
                self.fs.maintenance.events.announce(EventKind::DiskOnline, news);
            }
        }
    }

    fn can_do_without(&self, id: DiskId) -> bool {
        let (disks, roster) = (&self.fs.store.disks, self.fs.meta.roster());
        if disks.get(id).is_none()
            || disks.is_bucket(id)
            || roster.ids_with(Role::Spare).contains(&id)
        {
            return true;
        }
        let others = disks.writable().into_iter().filter(|(other, _)| *other != id).count();
        // One that fails only writes may still be needed for reading.
        let least = isize::from(disks.is_present(id));
        self.fs.meta.log.durable.can_lose() >= least && others >= disks.quorum().to_keep_writing()
    }

    fn let_go(&self, id: DiskId) {
        self.fs.store.disks.get(id).inspect(|disk| disk.let_go());
    }
}
