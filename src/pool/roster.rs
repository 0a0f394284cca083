//! Edits the roster, for commands and for the monitor. The moves that follow are the jobs'.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use itertools::Itertools;
use parking_lot::Mutex;

use super::classes::{ClassChange, update_rows};
use super::path_probes::ProbeResults;
use super::records::DiskRecords;
use crate::disk::BucketUrl;
use crate::format::{Member, Roster};
use crate::fs::Fs;
use crate::jobs::JobControl;
use crate::lock::RankedMutex;

pub struct RosterEditor {
    pub fs: Arc<Fs>,
    pub control: Arc<JobControl>,
    /// Held by whoever looks at the disks or changes the roster.
    pub lock: RankedMutex<()>,
    pub probed: Mutex<ProbeResults>,
    pub records: DiskRecords,
}

pub fn refusal<T>(message: String) -> io::Result<T> {
    Err(io::Error::other(message))
}

impl RosterEditor {
    /// The path in the roster for one that a command gives, which may be a part of a bucket's URL.
    pub fn full_path(&self, path: &Path) -> io::Result<PathBuf> {
        let roster = self.fs.meta.roster();
        let Some(given) = BucketUrl::parse(path).ok().filter(|_| !roster.has_path(path)) else {
            return Ok(path.into());
        };
        let is_meant = |it: &&Path| BucketUrl::parse(it).is_ok_and(|url| given.may_mean(&url));
        match roster.buckets().map(Member::path).filter(is_meant).unique().at_most_one() {
            Ok(found) => Ok(found.unwrap_or(path).into()),
            Err(_) => refusal(format!(
                "several buckets are called {path:?}\n  Give the whole URL, as `flexfs status` shows it."
            )),
        }
    }

    /// The same where a URL with any keys is meant as it is written, since it may be a new one.
    pub fn meant_path(&self, path: &Path) -> io::Result<PathBuf> {
        if path.as_os_str().as_encoded_bytes().contains(&b'?') {
            Ok(path.into())
        } else {
            self.full_path(path)
        }
    }

    pub fn member_at(&self, path: &Path) -> io::Result<Member> {
        let (roster, path) = (self.fs.meta.roster(), &self.full_path(path)?);
        let here = roster.members.iter().filter(|member| member.path() == path);
        match here.max_by_key(|member| (member.is_at_path, !member.is_retired())) {
            Some(member) => Ok(member.clone()),
            None => refusal(format!(
                "{path:?} is not a disk of this pool\n  `flexfs status` lists them."
            )),
        }
    }

    /// Makes the disks' records and the events durable, unless the pool takes no writes.
    pub fn save_records(&self) -> io::Result<()> {
        self.records.save(&self.fs.meta.roster())?;
        if self.fs.syncer.is_writable() { self.commit() } else { Ok(()) }
    }

    /// Makes what a command has changed durable, with the events.
    pub fn commit(&self) -> io::Result<()> {
        self.fs.maintenance.events.save()?;
        self.fs.syncer.commit()?;
        self.fs.meta.log.replenish_reserve();
        Ok(())
    }

    /// The caller holds the lock.
    pub fn edit(&self, edit: impl FnOnce(&mut Roster)) -> io::Result<()> {
        self.edit_with(&ClassChange::default(), edit)
    }

    pub fn edit_with(
        &self,
        change: &ClassChange,
        edit: impl FnOnce(&mut Roster),
    ) -> io::Result<()> {
        let mut roster = self.fs.meta.with(|rows| rows.roster())?;
        edit(&mut roster);
        let classes = self.fs.store.space.classes();
        let class_of = |id| match &change.joins {
            Some((new, class)) if *new == id => class.clone(),
            _ => classes.of(id),
        };
        let sizes = roster.voters().map(|member| class_of(member.id)).counts();
        roster.protect_for(sizes.into_values().max().unwrap_or(0));
        roster.protect_like(&roster.spec()?);
        self.fs.meta.with(|rows| {
            rows.set_roster(roster.clone())?;
            // Before any commit can make a new disk take shards.
            update_rows(rows, &roster, change).map(|all| self.fs.store.space.set_classes(&all))
        })?;
        self.fs.syncer.commit()?;
        self.fs.store.space.refresh();
        self.fs.store.spans.wake_flushers();
        self.control.note_change();
        self.fs.store.disks.uplink.preempt();
        Ok(())
    }
}
