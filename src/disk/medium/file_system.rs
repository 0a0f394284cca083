//! What the kernel can tell of a disk's file system and device without waking the drive.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::StatVfsMountFlags;

use super::FsInfo;
use crate::format::sector;

/// An `ioctl` that gives a file system's UUID, and where in its answer that lies.
struct UuidRequest {
    code: u32,
    uuid_at: usize,
}

/// `FS_IOC_GETFSUUID` of Linux 6.9, and `XFS_IOC_FSGEOMETRY_V1` for older kernels.
const UUID_REQUESTS: [UuidRequest; 2] =
    [UuidRequest { code: 0x8011_1500, uuid_at: 1 }, UuidRequest { code: 0x8070_5864, uuid_at: 64 }];

/// The file system that a disk's `flexfs/` folder lies on, or would lie on if it existed.
pub fn fs_info(root: &Path) -> io::Result<FsInfo> {
    let mut known = root.ancestors().map(|path| (path, fs::metadata(path)));
    let absent = |error: &io::Error| error.kind() == ErrorKind::NotFound;
    let (path, metadata) = known
        .find(|(_, metadata)| !metadata.as_ref().is_err_and(absent))
        .ok_or(ErrorKind::NotFound)?;
    let device = metadata?.dev();
    let mount_point = known
        .take_while(|(_, metadata)| metadata.as_ref().is_ok_and(|above| above.dev() == device))
        .last()
        .map_or(path, |(path, _)| path);
    let stats = rustix::fs::statvfs(path)?;
    // XFS and others give their device's number as their id, and that changes with the cabling.
    let uuid = if stats.f_fsid == device { uuid(path)? } else { None };
    // Some file systems report no id, so the mount point is part of it.
    let name = |id: u64| sector::hash(id, mount_point.as_os_str().as_bytes()) >> 1;
    Ok(FsInfo {
        file_system: name(uuid.map_or(stats.f_fsid, |uuid| sector::hash(0, &uuid))),
        alias: name(stats.f_fsid),
        device,
        mount_depth: mount_point.iter().skip(1).count() as u32,
        has_folder: root.parent().is_some_and(|disk| path.starts_with(disk)),
        is_system: mount_point == Path::new("/"),
        is_read_only: stats.f_flag.contains(StatVfsMountFlags::RDONLY),
        total_bytes: stats.f_blocks.saturating_mul(stats.f_frsize),
        free_bytes: stats.f_bavail.saturating_mul(stats.f_frsize),
    })
}

pub fn uuid(path: &Path) -> io::Result<Option<[u8; 16]>> {
    let folder = match File::open(path) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => return Ok(None),
        opened => opened?,
    };
    for UuidRequest { code, uuid_at } in UUID_REQUESTS {
        let mut answer = [0u8; 128];
        // SAFETY: the kernel writes at most the size that the code names, which is 17 or 112 bytes.
        if unsafe { libc::ioctl(folder.as_raw_fd(), code as _, answer.as_mut_ptr()) } == 0 {
            return Ok(answer[uuid_at..].first_chunk().copied().filter(|it| *it != [0; 16]));
        }
        let error = io::Error::last_os_error();
        if error.raw_os_error() == Some(libc::EIO) {
            return Err(error);
        }
    }
    Ok(None)
}

/// A block device, as sysfs shows it. Before Linux 6.5, an idle file system does not learn that its
/// device has gone.
#[derive(Clone)]
pub struct BlockDevice(PathBuf);

impl BlockDevice {
    /// None if the number names no block device, as on btrfs, ZFS or FUSE.
    pub fn of(device: u64) -> Option<Self> {
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        fs::canonicalize(format!("/sys/dev/block/{major}:{minor}")).ok().map(Self)
    }

    pub fn confirm(&self) -> io::Result<()> {
        // A partition's drive is the folder above it.
        let state = |file: &str| fs::read_to_string(self.0.join(file));
        if state("device/state").or_else(|_| state("../device/state")).is_ok_and(is_offline) {
            return Err(io::Error::other("the kernel has taken its device offline"));
        } else if self.0.try_exists().is_ok_and(|exists| !exists) {
            return Err(io::Error::other("its device is gone"));
        }
        Ok(())
    }
}

fn is_offline(state: String) -> bool {
    matches!(state.trim(), "offline" | "transport-offline" | "dead")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_partition_is_missed_when_its_drive_is_offline_or_gone() {
        let drive = tempfile::tempdir().unwrap();
        let partition = BlockDevice(drive.path().join("sdb1"));
        ["sdb1", "device"].iter().for_each(|it| fs::create_dir(drive.path().join(it)).unwrap());
        for (state, is_up) in [("running\n", true), ("blocked\n", true), ("offline\n", false)] {
            fs::write(drive.path().join("device/state"), state).unwrap();
            assert_eq!(partition.confirm().is_ok(), is_up);
        }
        drive.close().unwrap();
        assert!(partition.confirm().is_err());
    }
}
