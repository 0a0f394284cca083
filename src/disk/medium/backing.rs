//! The device and the drives that a folder lies on, from the mount table, sysfs and udev's notes.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use itertools::Itertools;

use super::file_system;
use crate::format::Identity;
use crate::mount_table::{self, Mount};

/// Of a model or a serial number.
const MAX_NAME_CHARS: usize = 100;
/// Encryption on a volume on an array on partitions is four.
const MAX_STACKED_DEVICES: usize = 8;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Backing {
    pub identity: Identity,
    /// The whole drives under it. A file system that shows none, such as NFS, counts as one.
    pub drives: Vec<String>,
    /// Whether it is the file system that the system runs from.
    pub is_system: bool,
}

impl Backing {
    /// For an absolute path without links. One that is absent counts as the folder that would hold it.
    pub fn of(path: &Path) -> Self {
        let table = mount_table::all().unwrap_or_default();
        let Some(mount) = mount_table::holding(&table, path) else { return Self::default() };
        let mut backing = match block_device(mount) {
            Some(device) => Self::of_device(&device),
            None => Self { drives: vec![stand_in(mount)], ..Self::default() },
        };
        let uuid = path.ancestors().find_map(|folder| file_system::uuid(folder).ok()).flatten();
        let uuid = uuid.map(|bytes| uuid::Uuid::from_bytes(bytes).to_string());
        backing.identity.file_system = backing.identity.file_system.or(uuid);
        let system = mount_table::holding(&table, Path::new("/"));
        Self { is_system: system.is_some_and(|it| it.device == mount.device), ..backing }
    }

    /// `device` is a folder of sysfs.
    fn of_device(device: &Path) -> Self {
        let drives = drives_under(device, MAX_STACKED_DEVICES).into_iter().unique().collect_vec();
        let each = |read: fn(&Path) -> Option<String>| {
            Some(drives.iter().filter_map(|it| read(it)).join(", ")).filter(|it| !it.is_empty())
        };
        let identity = Identity {
            device: Some(node(device)),
            file_system: from_udev(device, "ID_FS_UUID"),
            model: each(model),
            serial: each(serial),
        };
        Self { identity, drives: drives.iter().map(|it| node(it)).collect(), is_system: false }
    }
}

fn block_device(mount: &Mount) -> Option<PathBuf> {
    let in_sysfs = |number: &str| fs::canonicalize(format!("/sys/dev/block/{number}")).ok();
    // btrfs makes up a number of its own.
    let of_the_source = || {
        let node = fs::metadata(Some(&mount.source).filter(|it| it.starts_with("/dev"))?).ok()?;
        let number = Some(node.rdev()).filter(|_| node.file_type().is_block_device())?;
        in_sysfs(&format!("{}:{}", rustix::fs::major(number), rustix::fs::minor(number)))
    };
    in_sysfs(&mount.device).or_else(of_the_source)
}

fn stand_in(mount: &Mount) -> String {
    match mount.source.iter().next().filter(|_| mount.kind == "zfs") {
        Some(pool) => format!("zfs {}", pool.display()),
        None => format!("{} {}", mount.kind, mount.device),
    }
}

fn drives_under(device: &Path, depth: usize) -> Vec<PathBuf> {
    let whole = device.parent().filter(|_| device.join("partition").exists()).unwrap_or(device);
    let lower = fs::read_dir(whole.join("slaves")).into_iter().flatten().flatten();
    let lower = lower.filter_map(|link| link.path().canonicalize().ok()).sorted().collect_vec();
    if lower.is_empty() || depth == 0 {
        return vec![whole.into()];
    }
    lower.iter().flat_map(|device| drives_under(device, depth - 1)).collect()
}

fn node(device: &Path) -> String {
    match attribute(device, "dm/name") {
        Some(name) => format!("/dev/mapper/{name}"),
        None => format!("/dev/{}", device.file_name().unwrap_or_default().display()),
    }
}

fn model(drive: &Path) -> Option<String> {
    // sysfs cuts the model of a SATA drive off after 16 characters.
    let whole = from_udev(drive, "ID_MODEL").map(|model| model.replace('_', " "));
    whole.or_else(|| attribute(drive, "device/model"))
}

fn serial(drive: &Path) -> Option<String> {
    const PAGE_HEAD_BYTES: usize = 4;
    from_udev(drive, "ID_SERIAL_SHORT")
        .or_else(|| attribute(drive, "device/serial"))
        .or_else(|| tidy(fs::read(drive.join("device/vpd_pg80")).ok()?.get(PAGE_HEAD_BYTES..)?))
        .or_else(|| attribute(drive, "serial"))
}

fn from_udev(device: &Path, key: &str) -> Option<String> {
    let notes = fs::read(format!("/run/udev/data/b{}", attribute(device, "dev")?)).ok()?;
    let start = format!("E:{key}=");
    tidy(notes.split(|byte| *byte == b'\n').find_map(|line| line.strip_prefix(start.as_bytes()))?)
}

fn attribute(device: &Path, name: &str) -> Option<String> {
    tidy(&fs::read(device.join(name)).ok()?)
}

/// A drive may say anything.
fn tidy(bytes: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(bytes).replace(char::is_control, " ");
    Some(text.trim().chars().take(MAX_NAME_CHARS).collect()).filter(|it: &String| !it.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn partitions_and_volumes_lead_to_the_drives_under_them() {
        let sysfs = tempfile::tempdir().unwrap();
        let at = |path: &str| sysfs.path().canonicalize().unwrap().join(path);
        for (file, bytes) in [
            ("sda/sda1/partition", &b"1"[..]),
            ("sda/sda2/partition", b"2"),
            ("sda/device/model", b"WDC WD80  \n"),
            ("sda/device/vpd_pg80", b"\0\x80\0\x0a  VGH1\x1b\0"),
            ("nvme0n1/device/serial", b"S4EW\n"),
            ("dm-0/dm/name", b"vault\n"),
        ] {
            fs::create_dir_all(at(file).parent().unwrap()).unwrap();
            fs::write(at(file), bytes).unwrap();
        }
        fs::create_dir(at("dm-0/slaves")).unwrap();
        for (name, lower) in [("a", "sda/sda1"), ("b", "sda/sda2"), ("c", "nvme0n1")] {
            std::os::unix::fs::symlink(at(lower), at("dm-0/slaves").join(name)).unwrap();
        }

        let Backing { identity, drives, .. } = Backing::of_device(&at("sda/sda2"));
        assert_eq!(drives, ["/dev/sda"]);
        let named = [identity.device, identity.model, identity.serial].map(Option::unwrap);
        assert_eq!(named, ["/dev/sda2", "WDC WD80", "VGH1"]);

        let Backing { identity, drives, .. } = Backing::of_device(&at("dm-0"));
        assert_eq!(drives, ["/dev/nvme0n1", "/dev/sda"]);
        let named = [identity.device, identity.serial].map(Option::unwrap);
        assert_eq!(named, ["/dev/mapper/vault", "S4EW, VGH1"]);
    }
}
