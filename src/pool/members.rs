//! The changes of the pool's disks that users order: checks each, and edits the roster.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::classes::{ClassChange, MAX_CLASSES};
use super::drives::named;
use super::fit::{estimate, require_fit};
use super::roster::{RosterEditor, refusal};
use crate::disk::{
    BucketUrl, Credentials, DescriptorBudget, Disk, Io, Lane, MAX_DISKS, Replies, label, random_id,
};
use crate::format::{DiskId, ErrorCounts, Features, JobRow, Member, Role, is_bucket};
use crate::fs::settings::SettingsEditor;
use crate::fs::{EventKind, Fs};
use crate::jobs::{Estimate, JobName, Ownership};
use crate::meta::{PathState, add_member, examine_bucket, path_probe};
use crate::store::Class;

pub struct Members {
    pub(super) fs: Arc<Fs>,
    pub(super) roster: Arc<RosterEditor>,
    pub(super) ownership: Arc<Ownership>,
}

/// What becomes of a leaving disk's columns that no other disk is free for.
#[derive(Clone, Copy)]
pub enum Departure<'a> {
    /// A new disk at this path takes them.
    Replace(&'a Path),
    Park,
    /// Their segments are rewritten under a narrower code.
    Rewrite,
}

impl<'a> Departure<'a> {
    pub fn new(successor: Option<&'a Path>, parks: bool) -> Self {
        successor.map_or(if parks { Self::Park } else { Self::Rewrite }, Self::Replace)
    }

    fn successor(self) -> Option<&'a Path> {
        if let Self::Replace(path) = self { Some(path) } else { None }
    }
}

impl Members {
    /// A path that can become a new disk. Nothing has been written there yet.
    fn vacancy(&self, path: &Path, instead_of: Option<DiskId>) -> io::Result<Arc<Disk>> {
        let roster = self.fs.meta.roster();
        let is_in_the_way =
            |it: &&Member| it.is_at_path && Some(it.id) != instead_of && it.path() == path;
        let lies_in = |inner: &Path, outer: &Path| inner.starts_with(outer.join("flexfs"));
        let mut paths = roster.members.iter().map(Member::path).filter(|it| !is_bucket(it));
        if let Some(other) = paths.find(|other| lies_in(path, other) || lies_in(other, path)) {
            return refusal(format!(
                "one of {path:?} and {other:?} lies among the other's files\n  \
                 Give each disk a folder of its own."
            ));
        }
        let disk = self.fs.store.disks.candidate(path);
        if disk.id().is_some() {
            return refusal(format!("{path:?} is a disk of this pool already"));
        } else if roster.members.iter().any(|it| is_in_the_way(&it)) {
            return refusal(format!(
                "{path:?} is where the pool expects a missing disk\n  \
                 To put a new disk in its place: flexfs disk replace MNT {path:?} {path:?}"
            ));
        } else if roster.members.len() >= MAX_DISKS {
            return refusal(format!("a pool has at most {MAX_DISKS} disks"));
        }
        let limit = self.fs.store.disks.host.max_descriptors();
        DescriptorBudget::require(limit, roster.members.len() + usize::from(instead_of.is_none()))?;
        let why = match Replies::call(&disk, Lane::Admin, path_probe(&self.fs.meta)) {
            Ok(PathState::Vacant) => return Ok(disk),
            Ok(PathState::Member(_)) => {
                disk.submit(Lane::Admin, |io| io.release());
                return refusal(format!(
                    "{path:?} is a disk of this pool already, or of a copy of it\n  \
                     If it is one that this mount lacks: flexfs disk online MNT {path:?}"
                ));
            }
            Ok(PathState::Remains) => "it holds files of flexfs".into(),
            Ok(PathState::Foreign(why)) => why,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                return refusal(format!("{path:?} is in use by another mount"));
            }
            Err(error) => return refusal(format!("cannot use {path:?} as a disk: {error}")),
        };
        if disk.is_bucket() {
            return refusal(format!(
                "cannot use {path:?} as a disk: {why}\n  Give it another prefix."
            ));
        }
        refusal(format!(
            "cannot use {path:?} as a disk: {why}\n  \
             If nothing in it is needed, delete its `flexfs` folder."
        ))
    }

    fn label_bucket(&self, disk: &Arc<Disk>, role: Role) -> io::Result<Member> {
        self.fs.syncer.record_features(&[Features::BUCKETS])?;
        let (id, pool, roster) = (DiskId(random_id()), self.fs.meta.pool, self.fs.meta.roster());
        let (state, seen) =
            Replies::call(disk, Lane::Admin, move |io| examine_bucket(io, pool, &roster))?;
        if state != PathState::Vacant || !self.ownership.take(disk, id, seen)? {
            return refusal("another pool has just taken it".into());
        }
        disk.attach(id);
        Ok(disk.member(id, role))
    }

    /// A class has buckets or folders, and the default one has folders.
    fn require_same_kind(&self, class: &Class, path: &Path) -> io::Result<()> {
        let classes = self.fs.store.space.classes();
        match (is_bucket(path), classes.is_remote(class)) {
            (true, false) if classes.all().any(|it| it == *class) => refusal(format!(
                "the class {class} is of folders, and takes no bucket\n  Add it to a class of buckets, with --class NAME."
            )),
            (false, true) => refusal(format!(
                "the class {class} is of buckets, and takes no folder\n  Add it to another class."
            )),
            _ => Ok(()),
        }
    }

    fn label_as(&self, disk: &Arc<Disk>, role: Role) -> io::Result<Member> {
        if disk.is_bucket() {
            return self
                .label_bucket(disk, role)
                .or_else(|error| refusal(format!("cannot use {disk} as a disk: {error}")));
        }
        add_member(&self.fs.meta, disk, role).or_else(|error| {
            let _ = Replies::call(disk, Lane::Admin, |io: &Io| io.abandon());
            refusal(format!(
                "cannot use {disk} as a disk: {error}\n  \
                 It must be a folder that the daemon can write to."
            ))
        })
    }

    pub fn add(&self, path: &Path, as_spare: bool) -> io::Result<()> {
        self.add_to(&Class::DEFAULT, path, as_spare)
    }

    pub fn add_to(&self, class: &Class, path: &Path, as_spare: bool) -> io::Result<()> {
        let _roster = self.roster.lock.lock();
        self.roster.control.require_writable()?;
        self.require_same_kind(class, path)?;
        let (disk, classes) = (self.vacancy(path, None)?, self.fs.store.space.classes());
        if classes.all().filter(|other| other != class).count() >= MAX_CLASSES {
            return refusal(format!("a pool has at most {MAX_CLASSES} classes"));
        } else if !class.is_default() {
            SettingsEditor(&self.fs).turn_on()?;
        }
        let role = if as_spare { Role::Spare } else { Role::Active };
        let member = self.label_as(&disk, role)?;
        let change = ClassChange { joins: Some((member.id, class.clone())), shrinks: None };
        self.roster.edit_with(&change, |roster| roster.members.push(member))?;
        let to = if class.is_default() { String::new() } else { format!(" to the class {class}") };
        self.announce(
            EventKind::DiskAdded,
            format!("added the {} {path:?}{to}", if as_spare { "spare" } else { "disk" }),
        );
        Ok(())
    }

    /// Has a bucket, or one that is about to be added, use these until the unmount.
    pub fn use_credentials(&self, url: &Path, credentials: Credentials) {
        let url = self.roster.meant_path(url).unwrap_or_else(|_| url.into());
        if BucketUrl::parse(&url).is_ok_and(|it| !it.names_credentials()) {
            self.fs
                .store
                .disks
                .candidate(&url)
                .bucket()
                .inspect(|it| it.use_credentials(credentials));
        }
    }

    fn announce(&self, kind: EventKind, message: String) {
        self.fs.maintenance.events.announce(kind, message);
    }

    /// Starts a disk's lifetime errors from zero again.
    pub fn clear_errors(&self, path: &Path) -> io::Result<()> {
        let _roster = self.roster.lock.lock();
        self.roster.control.require_writable()?;
        let id = self.roster.member_at(path)?.id;
        let ErrorCounts { io, checksum } =
            self.roster.records.edit(id, |it| std::mem::take(&mut it.errors));
        let news = format!("cleared {io} failed calls and {checksum} wrong sectors of {path:?}");
        self.announce(EventKind::DiskCleared, news);
        self.roster.save_records()
    }

    /// The disk that would leave and the path that would take its place, if they may.
    fn check_retirement(
        &self,
        path: &Path,
        successor: Option<&Path>,
    ) -> io::Result<(Member, Option<Arc<Disk>>)> {
        self.roster.control.require_writable()?;
        let old = self.roster.member_at(path)?;
        let class = self.fs.store.space.classes().of(old.id);
        successor.map_or(Ok(()), |path| self.require_same_kind(&class, path))?;
        let new = successor.map(|path| self.vacancy(path, Some(old.id))).transpose()?;
        let is_bare = |new: &&Arc<Disk>| {
            new.path() == old.path()
                && new.fs_info().is_system
                && !new.fs_info().is(old.file_system)
        };
        if let Some(new) = new.as_ref().filter(is_bare) {
            return refusal(format!(
                "{new} leads to the system's own file system, and the old disk was on another\n  \
                 Mount the new disk there first. To use the system disk all the same, \
                 name another folder."
            ));
        }
        if old.role != Role::Spare {
            require_fit(&self.fs, &self.fs.store.spec(), Some(old.id), new.as_ref())?;
        }
        Ok((old, new))
    }

    /// What [`Self::retire`] would come to. It refuses the same.
    pub fn estimate_retirement(&self, path: &Path, how: Departure) -> io::Result<Estimate> {
        let _roster = self.roster.lock.lock();
        let (old, new) = self.check_retirement(path, how.successor())?;
        let has_new_disk = new.is_some() && old.role != Role::Spare;
        let may_park = !matches!(how, Departure::Rewrite);
        estimate(&self.fs, &self.fs.store.spec(), Some(old.id), has_new_disk, may_park)
    }

    /// Has a disk leave the pool. Returns the job that moves its share.
    pub fn retire(&self, path: &Path, how: Departure) -> io::Result<JobName> {
        let (_roster, successor) = (self.roster.lock.lock(), how.successor());
        let (old, new) = self.check_retirement(path, successor)?;
        self.order_rewrite(old.id, matches!(how, Departure::Rewrite))?;
        let role = if old.role == Role::Spare { Role::Spare } else { Role::Active };
        let new = new.map(|disk| self.label_as(&disk, role)).transpose()?;
        self.roster.probed.lock().replacements.extend(new.as_ref().map(|member| member.id));
        let is_there = self.fs.store.disks.get(old.id).is_some();
        let class = self.fs.store.space.classes().of(old.id);
        let joins = new.as_ref().map(|member| (member.id, class.clone()));
        let shrinks = Some(class).filter(|_| new.is_none());
        self.roster.edit_with(&ClassChange { joins, shrinks }, |roster| {
            for member in roster.members.iter_mut().filter(|member| member.id == old.id) {
                member.role = if is_there { Role::Draining } else { Role::Away };
                member.is_at_path = is_there;
            }
            roster.members.extend(new);
        })?;
        let news = successor.map_or(format!("{path:?} is being removed"), |new| {
            format!("{path:?} is being replaced by {new:?}")
        });
        self.announce(EventKind::DiskRetired, news);
        Ok(if is_there { JobName::Drain } else { JobName::Repair })
    }

    /// It is durable with the next commit.
    fn order_rewrite(&self, without: DiskId, is_ordered: bool) -> io::Result<()> {
        let (cursors, name) = (&self.fs.maintenance.cursors, JobRow::rewrite_without(without));
        if is_ordered { cursors.set(&name, 1) } else { cursors.remove(&name) }
    }

    /// Has the disks that are being emptied stay after all. Returns their names, if there are any.
    pub fn keep_draining(&self) -> io::Result<Option<String>> {
        let (_roster, roster) = (self.roster.lock.lock(), self.fs.meta.roster());
        let draining = roster.members.iter().filter(|member| member.role == Role::Draining);
        let paths: Vec<&Path> = draining.clone().map(Member::path).collect();
        if paths.is_empty() {
            return Ok(None);
        }
        draining.into_iter().try_for_each(|member| self.order_rewrite(member.id, false))?;
        self.roster.edit(|roster| {
            let draining = roster.members.iter_mut().filter(|it| it.role == Role::Draining);
            draining.for_each(|member| member.role = Role::Active);
        })?;
        Ok(Some(named(&paths)))
    }

    /// Whether the disk at a path is still on its way out.
    pub fn is_retiring(&self, path: &Path) -> bool {
        let path = self.roster.full_path(path).unwrap_or_else(|_| path.into());
        self.fs.meta.roster().members.iter().any(|it| it.path() == path && it.is_leaving())
    }

    /// Lets a disk go that holds nothing any more.
    pub fn dismiss(&self, id: DiskId) -> io::Result<()> {
        // A segment that was begun on it may not be in the catalog yet.
        self.fs.store.spans.flush()?;
        self.fs.syncer.sync()?;
        if self.fs.store.catalog.shares().contains_key(&id) {
            return Ok(());
        }
        let take_off_metadata = || {
            let needed = self.fs.meta.log.durable.needed_checkpoint(|disk| disk != id);
            needed.map_or(Ok(()), |kind| self.fs.syncer.checkpoint(kind))
        };
        take_off_metadata()?;
        let _roster = self.roster.lock.lock();
        let Some(member) =
            self.fs.meta.roster().member(id).cloned().filter(|it| it.role != Role::Active)
        else {
            return Ok(());
        };
        self.ownership.forget(id)?;
        self.order_rewrite(id, false)?;
        self.roster.edit(|roster| roster.members.retain(|member| member.id != id))?;
        if member.is_bucket() && !self.fs.store.disks.get(id).is_some_and(|it| it.takes_writes()) {
            log::warn!("{:?} keeps its objects, since it takes no writes", member.path());
        } else if let Some(disk) = self.fs.store.disks.get(id) {
            // The records since the checkpoint may have had one of their copies on it.
            take_off_metadata()?;
            let wipe = move |io: &Io| {
                let wiped = io.expect(id).and_then(|()| label::wipe(io));
                io.release();
                wiped
            };
            if let Err(error) = Replies::call(&disk, Lane::Admin, wipe) {
                log::warn!("files of flexfs are left on {disk}: {error}");
            }
        }
        let is_succeeded = self.roster.member_at(member.path()).is_ok();
        let disk = if is_succeeded { "the old disk at " } else { "" };
        self.announce(EventKind::DiskLeft, format!("{disk}{:?} has left the pool", member.path()));
        Ok(())
    }
}
