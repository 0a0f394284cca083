//! The kernel's table of mounts: finding ours in it, and taking them out.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{AtFlags, StatxFlags};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

pub(super) const SUBTYPE: &str = "flexfs";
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
}

impl Mounted {
    pub fn all() -> io::Result<Vec<Self>> {
        let table = std::fs::read("/proc/self/mountinfo")?;
        Ok(table.split(|byte| *byte == b'\n').filter_map(Self::parse).collect())
    }

    /// The topmost one at an absolute path without links.
    pub fn at(point: &Path) -> io::Result<Option<Self>> {
        Ok(Self::all()?.into_iter().rfind(|mounted| mounted.point == point))
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let dash = fields.iter().position(|field| *field == b"-")?;
        let text = |at: usize| std::str::from_utf8(fields.get(at)?).ok();
        if text(dash + 1)?.strip_prefix("fuse.")? != SUBTYPE {
            return None;
        }
        let owner = text(dash + 3)?.split(',').find_map(|it| it.strip_prefix("user_id="))?;
        Some(Self {
            point: OsString::from_vec(unescape(fields.get(4)?)).into(),
            source: text(dash + 2)?.into(),
            owner: owner.parse().ok()?,
            device: text(2)?.into(),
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

/// The table writes some bytes as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some((&byte, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| byte == b'\\');
        let escaped =
            digits.and_then(|it| u8::from_str_radix(std::str::from_utf8(it).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(byte));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    bytes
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

    #[test]
    fn only_our_mounts_are_read_and_their_paths_are_unescaped() {
        let line = br"61 25 0:52 / /mnt/a\040b\134 rw shared:1 - fuse.flexfs flexfs:7 rw,user_id=9";
        let mounted = Mounted::parse(line).unwrap();
        assert_eq!((mounted.point, mounted.owner), (r"/mnt/a b\".into(), 9));
        assert_eq!(Mounted::parse(b"61 25 0:52 / /mnt rw - fuse.sshfs host: rw,user_id=9"), None);
    }
}
