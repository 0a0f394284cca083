//! Turns the paths that users give into paths from a pool's top.

use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};

use anyhow::{Result, anyhow, bail};

use crate::daemon::{Client, paths};
use crate::fuse::Mounted;
use crate::text::quoted;

/// A path without links: the mount that it leads into, and where it is in that pool.
fn locate(path: &Path) -> Result<Option<(Mounted, OsString)>> {
    let Some(mounted) = Mounted::holding(path)? else { return Ok(None) };
    let inside = from_the_top(&mounted.root.join(path.strip_prefix(&mounted.point)?))?;
    Ok(Some((mounted, inside)))
}

fn from_the_top(path: &Path) -> Result<OsString> {
    let mut inside = PathBuf::new();
    for part in path.components() {
        match part {
            Component::Normal(name) => inside.push(name),
            Component::ParentDir => {
                bail!("{path:?} has `..` in it, and does not lead into the pool")
            }
            _ => {}
        }
    }
    Ok(inside.into())
}

/// The pool that a folder is in, or would be in.
pub fn folder(path: &Path) -> Result<(Client, OsString)> {
    let (mounted, inside) = locate(&paths::resolve(path)?)?.ok_or_else(|| {
        anyhow!("{path:?} is in no mounted pool\n  `flexfs status` shows those that are mounted.")
    })?;
    Ok((Client::of(mounted), inside))
}

/// A path that leads into this pool means what it does to a shell. Any other is taken from the pool's
/// top. A symbolic link at its end is not followed.
pub fn path(client: &Client, path: &Path) -> Result<OsString> {
    let resolved = match (path.parent(), path.file_name()) {
        (Some(above), Some(name)) => paths::resolve(&Path::new(".").join(above))?.join(name),
        _ => paths::resolve(path)?,
    };
    match locate(&resolved)? {
        Some((mounted, inside)) if mounted.source == client.mounted.source => Ok(inside),
        // An empty variable in a script, or the wrong folder, must not come to mean the whole pool.
        _ if from_the_top(path)?.is_empty() => {
            bail!("{path:?} is not in the pool\n  Leave the path out to mean all of the pool.")
        }
        _ => from_the_top(path),
    }
}

/// Whether `MNT` was given as a path below the pool's top, which may have been meant as a limit.
pub fn is_below_the_top(point: &Path) -> Result<bool> {
    Ok(locate(&paths::resolve(point)?)?.is_some_and(|(_, inside)| !inside.is_empty()))
}

/// The folder of `--path`, or else the pool's top.
pub fn sent_folder(client: &Client, point: &Path, folder: Option<&Path>) -> Result<OsString> {
    if folder.is_none() && is_below_the_top(point)? {
        log::warn!("this sends the whole pool; for {point:?} alone, add --path {}", quoted(point));
    }
    folder.map_or(Ok(OsString::new()), |folder| path(client, folder))
}
