//! Decides whether a bucket is this pool's or a copy's, and makes it this mount's.
//!
//! Each new label has a new token, which is committed first. So the pool knows the token in its
//! bucket after any crash, and a copy from before that commit does not. A later copy is known by
//! its site.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use itertools::Itertools;
use uuid::Uuid;

use crate::disk::{Disk, Io, LabelObject, Lane, Replies, random_id};
use crate::format::{DiskId, JobRow, Label, Owner, Site, sector};
use crate::fs::Maintenance;
use crate::store::Store;

/// A label whose write has failed may still arrive, so the last few tokens are kept.
const KEPT_TOKENS: usize = 3;

pub struct Ownership {
    pub pool: Uuid,
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
}

fn prefix(bucket: DiskId) -> Vec<u8> {
    [JobRow::TOKEN, format!("{:016x} ", bucket.0).as_bytes()].concat()
}

fn row_name(bucket: DiskId, token: u64) -> Vec<u8> {
    [prefix(bucket), format!("{token:016x}").into()].concat()
}

impl Ownership {
    fn site(&self) -> Site {
        let (disks, machine) =
            (&self.store.disks, sector::hash(0, &self.store.disks.host.machine_id()));
        let hashes = |disk: &Arc<Disk>| {
            let folder =
                sector::seed(&[disk.id()?.0, disk.fs_info().file_system, disk.folder_id()]);
            Some((folder, sector::hash(machine, disk.path().as_os_str().as_bytes())))
        };
        let (folders, places) = disks.attached().iter().filter_map(hashes).unzip();
        Site { folders, places }
    }

    /// Whether this mount may take a bucket that has this label.
    pub fn is_ours(&self, disk: &Disk, seen: &LabelObject) -> io::Result<bool> {
        let (Some(id), Some(bucket), Some(owner)) = (disk.id(), disk.bucket(), &seen.owner) else {
            return Ok(false);
        };
        Ok(owner.mount == bucket.mount
            || (self.fs.cursors.get(&row_name(id, owner.token))? > 0
                && self.site().continues(&owner.site)))
    }

    /// Whether a label lacks some of the disks that the pool has now.
    pub fn is_outdated(&self, seen: &LabelObject) -> bool {
        seen.owner.as_ref().is_none_or(|owner| !self.site().is_within(&owner.site))
    }

    /// Writes a label, whoever's the one that was `seen` is. Returns false if that has changed since.
    pub fn take(&self, disk: &Arc<Disk>, id: DiskId, seen: LabelObject) -> io::Result<bool> {
        let (cursors, token) = (&self.fs.cursors, random_id());
        cursors.set(&row_name(id, token), self.store.allocator.new_id())?;
        let present = seen.owner.as_ref().map(|owner| row_name(id, owner.token));
        for name in self.rows_of(id)?.into_iter().skip(KEPT_TOKENS) {
            if Some(&name) != present.as_ref() {
                cursors.remove(&name)?;
            }
        }
        self.fs.syncer.commit()?;
        let (label, site) = (
            Label { pool: self.pool, disk: id, features: self.fs.durable.features() },
            self.site(),
        );
        let write = move |io: &Io| {
            let bucket = io.bucket()?;
            bucket.write_label(&label, &Owner { mount: bucket.mount, token, site }, &seen)
        };
        Replies::call(disk, Lane::Admin, write).inspect_err(|error| disk.note_write_error(error))
    }

    /// Gives a bucket that is this mount's a new token.
    pub fn renew(&self, disk: &Arc<Disk>, id: DiskId) -> io::Result<()> {
        // The monitor may get in between once.
        for _ in 0..2 {
            let seen = Replies::call(disk, Lane::Admin, |io| io.bucket()?.read_label())?;
            if self.is_ours(disk, &seen)? && self.take(disk, id, seen)? {
                return Ok(());
            }
        }
        Err(io::Error::other(format!("{disk} is no longer this mount's to write to")))
    }

    /// For a bucket that leaves the pool.
    pub fn forget(&self, id: DiskId) -> io::Result<()> {
        self.fs.cursors.keep_only(&prefix(id), None)
    }

    /// The newest first.
    fn rows_of(&self, id: DiskId) -> io::Result<Vec<Vec<u8>>> {
        let with_cursor = |rest: String| {
            let name = [prefix(id), rest.into()].concat();
            self.fs.cursors.get(&name).map(|cursor| (cursor, name))
        };
        let rows: Vec<_> =
            self.fs.cursors.names_after(&prefix(id))?.into_iter().map(with_cursor).try_collect()?;
        Ok(rows.into_iter().sorted().rev().map(|it| it.1).collect())
    }
}
