//! Turns the paths that users give into absolute ones, and refuses those that cannot work.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;

use crate::disk::BucketUrl;
use crate::format::is_bucket;
use crate::fuse::{self, Mounted};

/// A path that leads to a hung disk is taken as it is written.
pub const ANSWER_WITHIN: Duration = Duration::from_millis(1500);
const MAX_LINKS: usize = 40;

/// A path without links, and the device and inode that it leads to if it exists.
type Resolved = (PathBuf, Option<(u64, u64)>);

/// Follows links as far as the path exists. A dead mount on the way is no obstacle.
fn follow(path: &Path, links_left: &mut usize) -> PathBuf {
    let mut followed = PathBuf::new();
    for part in path.components() {
        if part == Component::ParentDir {
            followed.pop();
            continue;
        }
        followed.push(part);
        if *links_left > 0
            && let Ok(target) = fs::read_link(&followed)
        {
            *links_left -= 1;
            followed = follow(&followed.with_file_name("").join(target), links_left);
        }
    }
    followed
}

fn resolve_all(paths: &[PathBuf]) -> Result<Vec<Resolved>> {
    let mut answers = Vec::new();
    for path in paths {
        let path = std::path::absolute(path).with_context(|| format!("{path:?} is not a path"))?;
        let (sender, answer) = crossbeam::channel::bounded(2);
        answers.push((follow(&path, &mut 0), answer));
        std::thread::Builder::new().spawn(move || {
            let mut links_left = MAX_LINKS;
            let followed = follow(&path, &mut links_left);
            let _ = sender.send((followed.clone(), None));
            let identity = fs::metadata(&followed).ok().map(|it| (it.dev(), it.ino()));
            let _ = sender.send((followed, identity));
        })?;
    }
    let deadline = Instant::now() + ANSWER_WITHIN;
    let best = |(written, answer): (PathBuf, crossbeam::channel::Receiver<Resolved>)| {
        std::iter::from_fn(|| answer.recv_deadline(deadline).ok()).last().unwrap_or((written, None))
    };
    Ok(answers.into_iter().map(best).collect())
}

/// Asks the same of all paths at once. None for those that have not answered in time.
pub fn ask_each<T: Send + 'static>(
    paths: &[PathBuf],
    within: Duration,
    question: fn(&Path) -> T,
) -> std::io::Result<Vec<Option<T>>> {
    let ask = |path: &PathBuf| {
        let (path, (sender, answer)) = (path.clone(), crossbeam::channel::bounded(1));
        std::thread::Builder::new()
            .spawn(move || drop(sender.send(question(&path))))
            .map(|_| answer)
    };
    let answers = paths.iter().map(ask).collect::<std::io::Result<Vec<_>>>()?;
    let deadline = Instant::now() + within;
    Ok(answers.iter().map(|answer| answer.recv_deadline(deadline).ok()).collect())
}

/// Whether a mount at this path would hide something.
pub fn has_entries(folder: &Path) -> bool {
    fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_some())
}

/// A bucket's URL in its one spelling.
fn parse_url(path: &Path) -> Result<BucketUrl> {
    BucketUrl::parse(path).map_err(anyhow::Error::msg)
}

/// For a disk that the pool has: a folder, or a bucket's URL.
pub fn resolve_member(path: &Path) -> Result<PathBuf> {
    if is_bucket(path) { Ok(parse_url(path)?.to_path()) } else { resolve(path) }
}

/// For one that is to be reached. A URL gets what it lacks from the environment.
pub fn resolve_disk(path: &Path) -> Result<PathBuf> {
    if !is_bucket(path) {
        return resolve(path);
    }
    let variable = |name: &str| std::env::var(name).ok().filter(|it| !it.is_empty());
    Ok(parse_url(path)?.completed(variable).map_err(anyhow::Error::msg)?.to_path())
}

pub fn resolve(path: &Path) -> Result<PathBuf> {
    Ok(resolve_all(&[path.into()])?.remove(0).0)
}

/// Resolves the paths of disks, none of which may be given twice or lie in another's files.
pub fn resolve_disks(given: &[PathBuf]) -> Result<Vec<PathBuf>> {
    if given.iter().any(|it| is_bucket(it)) {
        let mut folders =
            resolve_disks(&given.iter().filter(|it| !is_bucket(it)).cloned().collect_vec())?
                .into_iter();
        let each = |it: &PathBuf| {
            if is_bucket(it) {
                resolve_disk(it)
            } else {
                Ok(folders.next().expect("each has been resolved"))
            }
        };
        let all: Vec<PathBuf> = given.iter().map(each).try_collect()?;
        if let Some(twice) = all.iter().duplicates().next() {
            bail!("{twice:?} is given twice\n  Name each disk once.");
        }
        return Ok(all);
    }
    let resolved = resolve_all(given)?;
    for [(a, (a_path, a_id)), (b, (b_path, b_id))] in
        given.iter().zip(&resolved).array_combinations()
    {
        ensure!(
            a_path != b_path && (a_id.is_none() || a_id != b_id),
            "{a:?} and {b:?} are the same folder\n  Name each disk once."
        );
        ensure!(
            !a_path.starts_with(b_path.join("flexfs"))
                && !b_path.starts_with(a_path.join("flexfs")),
            "one of {a:?} and {b:?} lies among the other's files\n  \
             Give each disk a folder of its own."
        );
    }
    Ok(resolved.into_iter().map(|(path, _)| path).collect())
}

/// The daemon would wait for itself if it kept anything in its own mount.
pub fn require_apart(point: &Path, disk: &Path) -> Result<()> {
    if is_bucket(disk) {
        let file = parse_url(disk)?.credentials_file().map(resolve).transpose()?;
        ensure!(
            file.is_none_or(|it| !it.starts_with(point)),
            "the credentials of {disk:?} are inside the mount point {point:?}\n  Keep them off the pool."
        );
        return Ok(());
    }
    ensure!(
        !disk.starts_with(point),
        "the disk {disk:?} is inside the mount point {point:?}\n  \
         Name another folder, or mount the pool somewhere else."
    );
    ensure!(
        !point.starts_with(disk.join("flexfs")),
        "the mount point {point:?} lies among the files of the disk {disk:?}\n  \
         Mount the pool somewhere else."
    );
    Ok(())
}

/// Folders that were made, innermost first.
pub(super) struct Made(Vec<PathBuf>);

impl Made {
    pub fn undo(&self) {
        self.0.iter().for_each(|folder| drop(fs::remove_dir(folder)));
    }
}

/// Clears dead mounts from it, and makes it if it is absent.
pub(super) fn prepare_mount_point(point: &Path) -> Result<Made> {
    if let Err(error) = fs::File::options().read(true).write(true).open("/dev/fuse") {
        bail!(
            "cannot open /dev/fuse: {error}\n  \
             Install fuse3, load the module (modprobe fuse), and use sudo or let this user open it."
        );
    }
    while let Some(mounted) = Mounted::at(point)? {
        ensure!(
            mounted.is_dead(),
            "a pool is already mounted at {point:?}\n  `flexfs status` shows it; unmount it first."
        );
        fuse::unmount(point, true)
            .with_context(|| format!("cannot clear the dead mount at {point:?}"))?;
        log::info!("cleared the dead mount at {point:?}");
    }
    let is_absent =
        |path: &&Path| fs::metadata(path).is_err_and(|it| it.kind() == ErrorKind::NotFound);
    let made = Made(point.ancestors().take_while(is_absent).map(PathBuf::from).collect());
    if let Err(error) = fs::create_dir_all(point) {
        made.undo();
        bail!(
            "cannot use {point:?} as a mount point: {error}\n  \
             Name a folder that this user can write to, or use sudo."
        );
    }
    Ok(made)
}
