//! The pool's disks and its code: what a mount must know before it can read any row.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use flexfs::code::Spec;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::DiskId;

/// A bucket's path is its URL, where a folder's is absolute.
pub const BUCKET_SCHEME: &str = "s3://";

pub fn is_bucket(path: &Path) -> bool {
    path.as_os_str().as_bytes().starts_with(BUCKET_SCHEME.as_bytes())
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    /// The code of new segments.
    pub code: String,
    /// The most lost disks, and bad sectors besides, that any stored code bears.
    pub tolerance: u32,
    pub spare_sectors: u32,
    pub members: Vec<Member>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: DiskId,
    pub role: Role,
    path: ByteBuf,
    /// False once the pool has moved without it: its old path may now be another copy's.
    pub is_at_path: bool,
    /// The file system that it was last seen on.
    pub file_system: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Active,
    /// It is being emptied, and leaves the pool then.
    Draining,
    /// It holds nothing, and has no vote, until another disk is lost.
    Spare,
    /// It stayed missing, and the pool went on without its vote. It rejoins when it returns.
    Away,
}

impl Member {
    pub fn new(id: DiskId, role: Role, path: &Path, file_system: u64) -> Self {
        let path = ByteBuf::from(path.as_os_str().as_bytes());
        Self { id, role, path, is_at_path: true, file_system }
    }

    pub fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.path))
    }

    pub fn is_bucket(&self) -> bool {
        is_bucket(self.path())
    }

    /// Whether the pool counts on it for what it holds.
    pub fn is_in_service(&self) -> bool {
        matches!(self.role, Role::Active | Role::Draining)
    }

    pub fn expect_at(&mut self, path: &Path) {
        self.rename(path);
        self.is_at_path = true;
    }

    fn rename(&mut self, path: &Path) {
        self.path = ByteBuf::from(path.as_os_str().as_bytes());
    }

    /// Whether it is not expected back, and leaves the pool once it holds nothing.
    pub fn is_retired(&self) -> bool {
        self.role == Role::Away && !self.is_at_path
    }

    /// Whether it is on its way out of the pool, be it there or not.
    pub fn is_leaving(&self) -> bool {
        self.role == Role::Draining || self.is_retired()
    }
}

impl Roster {
    pub fn new(spec: &Spec, members: Vec<Member>) -> Self {
        let mut roster = Self { code: spec.to_string(), tolerance: 0, spare_sectors: 0, members };
        roster.protect_like(spec);
        roster.protect_for(roster.voters().count());
        roster
    }

    pub fn spec(&self) -> io::Result<Spec> {
        self.code.parse().map_err(io::Error::other)
    }

    /// Protects the metadata at least as well as this code does.
    pub fn protect_like(&mut self, spec: &Spec) {
        self.tolerance = self.tolerance.max(spec.tolerance() as u32);
        self.spare_sectors = self.spare_sectors.max(spec.spare_cells() as u32);
    }

    /// The same for the default code of so many disks.
    pub fn protect_for(&mut self, disks: usize) {
        Spec::parse("mds", disks).iter().for_each(|spec| self.protect_like(spec));
    }

    pub fn member(&self, id: DiskId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    pub fn has_path(&self, path: &Path) -> bool {
        self.members.iter().any(|member| member.path() == path)
    }

    /// Commands name a disk by its path, so an absent one whose path another has taken gets one
    /// that was vacated since `before`, or else a name that leads nowhere.
    pub fn rename_displaced(&mut self, before: &Roster, is_absent: impl Fn(DiskId) -> bool) {
        for at in 0..self.members.len() {
            let member = &self.members[at];
            let has_taken_it = |it: &&Member| {
                it.id != member.id
                    && it.path() == member.path()
                    && !it.is_retired()
                    && (it.is_at_path || !member.is_at_path)
            };
            let Some(taker) = self.members.iter().find(has_taken_it) else { continue };
            if member.is_retired() || !is_absent(member.id) {
                continue;
            }
            let mut former = before.member(taker.id).into_iter().chain(&before.members);
            match former.find(|it| it.is_at_path && !self.has_path(it.path())) {
                Some(moved) => self.members[at].rename(moved.path()),
                None => {
                    let name = self.unused_name(member.path());
                    self.members[at].rename(&name);
                    self.members[at].is_at_path = false;
                }
            }
        }
    }

    fn unused_name(&self, path: &Path) -> PathBuf {
        let mut name = path.to_owned();
        while self.has_path(&name) {
            name.as_mut_os_string().push(".absent");
        }
        name
    }

    /// A disk's path, quoted, for the log.
    pub fn name_of(&self, id: DiskId) -> String {
        self.member(id).map_or_else(|| "a disk".into(), |it| format!("{:?}", it.path()))
    }

    pub fn voters(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.is_in_service() && !member.is_bucket())
    }

    pub fn buckets(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.is_bucket())
    }

    pub fn ids(&self) -> Vec<DiskId> {
        self.members.iter().map(|member| member.id).collect()
    }

    pub fn ids_with(&self, role: Role) -> Vec<DiskId> {
        self.members.iter().filter(|it| it.role == role).map(|it| it.id).collect()
    }
}
