//! The state folder: working copies, logs, and where each pool's disks were last seen.
//!
//! Nothing in it is needed to mount a pool.

use std::ffi::OsString;
use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use uuid::Uuid;

use crate::disk::FsInfo;
use crate::format::Roster;

const PATHS_SUFFIX: &str = "disks";

/// Paths, each with the file system that it led to.
type KnownPaths = Vec<(OsString, u64)>;

pub fn folder() -> io::Result<PathBuf> {
    let named =
        |variable| std::env::var_os(variable).map(PathBuf::from).filter(|it| it.is_absolute());
    let base = match named("XDG_STATE_HOME") {
        Some(base) => base,
        None if rustix::process::geteuid().is_root() => "/var/lib".into(),
        None => named("HOME")
            .ok_or_else(|| {
                io::Error::other("neither XDG_STATE_HOME nor HOME is set; set one, or use --meta")
            })?
            .join(".local/state"),
    };
    Ok(base.join("flexfs"))
}

pub fn working_copy(pool: Uuid) -> io::Result<PathBuf> {
    Ok(folder()?.join(format!("{pool}.db")))
}

pub fn log_file(working_copy: &Path) -> PathBuf {
    let mut name = working_copy.as_os_str().to_owned();
    name.push(".log");
    name.into()
}

pub fn remember(pool: Uuid, roster: &Roster) -> io::Result<()> {
    let here = roster.members.iter().filter(|member| member.is_at_path);
    let known: KnownPaths = here.map(|member| (member.path().into(), member.file_system)).collect();
    let file = paths_file(pool)?;
    // A path is one pool's at a time.
    for (other, mut paths) in known_paths().filter(|(other, _)| *other != file) {
        let count = paths.len();
        paths.retain(|(path, _)| known.iter().all(|(ours, _)| ours != path));
        if paths.len() < count {
            write(&other, &paths)?;
        }
    }
    write(&file, &known)
}

/// Deletes what is known of a pool's paths, and the logs beside its working copy.
pub fn forget(pool: Uuid, working_copy: Option<&PathBuf>) -> io::Result<()> {
    let logs = working_copy.map(|it| log_file(it)).into_iter();
    let files =
        logs.flat_map(|log| [log.with_extension("log.old"), log]).chain([paths_file(pool)?]);
    files.filter(|file| file.exists()).try_for_each(fs::remove_file)
}

/// Where a pool's disks were when it was last mounted here.
pub fn last_paths(pool: Uuid) -> Vec<PathBuf> {
    let files = known_paths().filter(|(file, _)| paths_file(pool).is_ok_and(|it| it == *file));
    files.flat_map(|(_, known)| known).map(|(path, _)| path.into()).collect()
}

/// Whether a pool was last mounted from none of these paths, as when they hold a copy of it.
pub fn is_of_other_disks(pool: Uuid, paths: &[&Path]) -> bool {
    let known = last_paths(pool);
    !known.is_empty() && known.iter().all(|path| !paths.contains(&&**path))
}

fn paths_file(pool: Uuid) -> io::Result<PathBuf> {
    Ok(folder()?.join(format!("{pool}.{PATHS_SUFFIX}")))
}

fn write(file: &Path, known: &KnownPaths) -> io::Result<()> {
    if known.is_empty() {
        return fs::remove_file(file);
    }
    fs::DirBuilder::new().recursive(true).mode(0o700).create(folder()?)?;
    let mut draft = tempfile::NamedTempFile::new_in(folder()?)?;
    draft.write_all(&serde_json::to_vec(known)?)?;
    draft.as_file().sync_all()?;
    draft.persist(file)?;
    Ok(())
}

fn known_paths() -> impl Iterator<Item = (PathBuf, KnownPaths)> {
    let files = folder().and_then(fs::read_dir).into_iter().flatten().flatten().map(|it| it.path());
    files.filter(|file| file.extension().is_some_and(|it| it == PATHS_SUFFIX)).filter_map(|file| {
        let known = serde_json::from_slice(&fs::read(&file).ok()?).ok()?;
        Some((file, known))
    })
}

/// Whether a pool had a disk at this path, on another file system than it leads to now.
pub fn was_elsewhere(path: &Path, fs_info: FsInfo) -> bool {
    known_paths().flat_map(|(_, known)| known).any(|(its, then)| its == path && !fs_info.is(then))
}
