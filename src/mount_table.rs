//! The kernel's table of mounts. Reading it asks no file system anything.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use procfs_core::process::MountInfo;

use crate::text::unescape;

pub struct Mount {
    pub point: PathBuf,
    pub source: PathBuf,
    /// The folder of the file system that it shows.
    pub root: PathBuf,
    /// Such as `ext4`.
    pub kind: String,
    /// `MAJOR:MINOR`. All mounts of one file system have the same, subvolumes too.
    pub device: String,
    /// The mount's own, and its file system's.
    pub options: HashMap<String, Option<String>>,
}

/// Later ones cover earlier ones.
pub fn all() -> io::Result<Vec<Mount>> {
    let table = std::fs::read("/proc/self/mountinfo")?;
    Ok(table.split(|byte| *byte == b'\n').filter_map(parse).collect())
}

/// The one that an absolute path without links leads into.
pub fn holding<'a>(table: &'a [Mount], path: &Path) -> Option<&'a Mount> {
    let above = table.iter().filter(|mount| path.starts_with(&mount.point));
    above.max_by_key(|mount| mount.point.components().count())
}

pub fn parse(line: &[u8]) -> Option<Mount> {
    // The parser wants text, and paths are bytes, so each byte passes through it as one char.
    let text: String = line.iter().map(|&byte| char::from(byte)).collect();
    let path = |text: &str| unescape(&Vec::from_iter(text.chars().map(|it| it as u8))).into();
    let info = MountInfo::from_line(&text).ok()?;
    Some(Mount {
        point: path(info.mount_point.to_str()?),
        source: path(&info.mount_source.unwrap_or_default()),
        root: path(&info.root),
        kind: info.fs_type,
        device: info.majmin,
        options: info.super_options.into_iter().chain(info.mount_options).collect(),
    })
}
