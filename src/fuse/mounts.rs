//! The kernel's table of mounts: finding ours in it, and taking them out.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{AtFlags, StatxFlags};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::mount_table::{self, Mount};

pub(super) const SUBTYPE: &str = "flexfs";
pub(super) const SNAPSHOT_SUBTYPE: &str = "flexfs-snapshot";
const READ_AHEAD_KIB: &str = "4096";

/// A flexfs mount, alive or dead.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mounted {
    pub point: PathBuf,
    /// Names the daemon's control socket.
    pub source: String,
    /// The user who mounted it.
    pub owner: u32,
    device: String,
    /// The pool's folder that it shows, which is another than `/` for some bind mounts.
    pub root: PathBuf,
}

impl Mounted {
    pub fn all() -> io::Result<Vec<Self>> {
        Ok(mount_table::all()?.iter().filter_map(Self::of).collect())
    }

    /// Those of `snapshot mount`, which the other functions leave out.
    pub fn snapshots() -> io::Result<Vec<Self>> {
        let of = |mount: &Mount| Self::of_subtype(mount, SNAPSHOT_SUBTYPE);
        Ok(mount_table::all()?.iter().filter_map(of).collect())
    }

    pub fn snapshot_at(point: &Path) -> io::Result<Option<Self>> {
        Ok(Self::snapshots()?.into_iter().rfind(|it| it.point == point && it.is_on_top()))
    }

    /// The topmost one at an absolute path without links.
    pub fn at(point: &Path) -> io::Result<Option<Self>> {
        Ok(Self::all()?.into_iter().rfind(|mounted| mounted.point == point))
    }

    /// The one that such a path leads into.
    pub fn holding(path: &Path) -> io::Result<Option<Self>> {
        Ok(mount_table::holding(&mount_table::all()?, path).and_then(Self::of))
    }

    /// For a daemon whose mount is in no table that we can see.
    pub fn detached(point: PathBuf, source: String, owner: u32) -> Self {
        Self { point, source, owner, device: String::new(), root: "/".into() }
    }

    fn of(mount: &Mount) -> Option<Self> {
        Self::of_subtype(mount, SUBTYPE)
    }

    fn of_subtype(mount: &Mount, subtype: &str) -> Option<Self> {
        (mount.kind.strip_prefix("fuse.")? == subtype).then_some(())?;
        Some(Self {
            point: mount.point.clone(),
            source: mount.source.to_str()?.into(),
            owner: mount.options.get("user_id")?.as_ref()?.parse().ok()?,
            device: mount.device.clone(),
            root: mount.root.clone(),
        })
    }

    /// Whether no other file system is mounted over it.
    pub fn is_on_top(&self) -> bool {
        // This asks the daemon nothing.
        let found = rustix::fs::statx(
            rustix::fs::CWD,
            &self.point,
            AtFlags::STATX_DONT_SYNC,
            StatxFlags::empty(),
        );
        found.map_or(true, |it| format!("{}:{}", it.stx_dev_major, it.stx_dev_minor) == self.device)
    }

    /// Whether its daemon has gone. Waits for a daemon that is there to answer.
    pub fn is_dead(&self) -> bool {
        matches!(rustix::fs::statfs(&self.point), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    /// Only root may. Without it, reads through the page cache come in small pieces.
    pub(super) fn widen_read_ahead(&self) {
        let setting = format!("/sys/class/bdi/{}/read_ahead_kb", self.device);
        if let Err(error) = std::fs::write(setting, READ_AHEAD_KIB) {
            log::debug!("the kernel's read-ahead stays as it is: {error}");
        }
    }
}

/// A `lazy` unmount succeeds even while files are open.
pub fn unmount(point: &Path, lazy: bool) -> io::Result<()> {
    let flags = if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    match rustix::mount::unmount(point, flags | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => {}
        done => return Ok(done?),
    }
    let flags = if lazy { "-uz" } else { "-u" };
    let output = Command::new("fusermount3").args([flags, "--"]).arg(point).output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    match output.status.success() {
        true => Ok(()),
        false if complaint.contains("busy") => Err(Errno::BUSY.into()),
        false => Err(io::Error::other(complaint.trim())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &[u8]) -> Option<Mounted> {
        Mounted::of(&mount_table::parse(line).unwrap())
    }

    #[test]
    fn only_our_mounts_are_read_and_their_paths_are_unescaped() {
        let line = br"61 25 0:52 / /mnt/a\040b\134 rw shared:1 - fuse.flexfs flexfs:7 rw,user_id=9";
        let mounted = parse(line).unwrap();
        assert_eq!((mounted.point, mounted.owner), (r"/mnt/a b\".into(), 9));
        assert_eq!(parse(b"61 25 0:52 / /mnt rw - fuse.sshfs host: rw,user_id=9"), None);
        let latin = parse(b"6 2 0:5 / /\xE9\x85 rw - fuse.flexfs x rw,user_id=0").unwrap();
        assert_eq!(latin.point.as_os_str().as_encoded_bytes(), b"/\xE9\x85");
    }
}
