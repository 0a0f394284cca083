//! Catches what is accepted and seldom meant, before anything is written: asks on a terminal, and
//! elsewhere warns and goes on.

use std::io::{IsTerminal, stderr, stdin};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use flexfs::code::Spec;

use crate::daemon::keys::has_terminal;
use crate::daemon::paths::{self, ANSWER_WITHIN};
use crate::daemon::{Creation, Opening, Options};
use crate::disk::Backing;
use crate::format::is_bucket;
use crate::fuse::Mounted;
use crate::meta::Access;
use crate::pool::{DriveMap, named};
use crate::text::quoted;

/// A folder that is to be a disk.
pub struct Folder {
    pub path: PathBuf,
    pub exists: bool,
    is_a_disk: bool,
    pub backing: Backing,
}

impl Folder {
    /// Those that do not answer are left out, and so are buckets.
    pub fn look_at(paths: &[PathBuf]) -> Result<Vec<Self>> {
        let look = |path: &Path| Self {
            path: path.into(),
            // What this user may not see is refused later, and in better words.
            exists: path.try_exists().unwrap_or(true),
            is_a_disk: path.join("flexfs").try_exists().unwrap_or(true),
            backing: Backing::of(path),
        };
        let folders = Vec::from_iter(paths.iter().filter(|it| !is_bucket(it)).cloned());
        Ok(paths::ask_each(&folders, ANSWER_WITHIN, look)?.into_iter().flatten().collect())
    }
}

pub fn drive_map(folders: &[Folder]) -> DriveMap {
    DriveMap(folders.iter().map(|it| (it.path.clone(), it.backing.clone())).collect())
}

fn absent(folders: &[Folder]) -> Option<String> {
    let absent: Vec<&Folder> = folders.iter().filter(|folder| !folder.exists).collect();
    let place = match absent.iter().all(|folder| folder.backing.is_system) {
        true => "on the system disk",
        false => "in whatever is mounted above",
    };
    let paths: Vec<&Path> = absent.iter().map(|folder| &*folder.path).collect();
    let verb = if paths.len() == 1 { "does" } else { "do" };
    (!paths.is_empty())
        .then(|| format!("{} {verb} not exist, and will be made {place}", named(&paths)))
}

/// For folders that are to join these disks.
pub fn of_joining(new: &[Folder], others: &DriveMap) -> Vec<String> {
    let odd = new.iter().flat_map(|folder| others.warnings_beside(&folder.path, &folder.backing));
    absent(new).into_iter().chain(odd).collect()
}

pub fn of_mount(Options { point, opening, .. }: &Options) -> Result<Vec<String>> {
    let is_hiding = Mounted::at(point)?.is_none()
        && paths::ask_each(std::slice::from_ref(point), ANSWER_WITHIN, paths::has_entries)?
            == [Some(true)];
    let hiding = is_hiding
        .then(|| format!("{} is not empty, and the pool will hide what is in it", quoted(point)));
    Ok(hiding.into_iter().chain(of_disks(opening)?).collect())
}

fn of_disks(opening: &Opening) -> Result<Vec<String>> {
    let may_create = opening.creation != Creation::Never;
    if opening.access != Access::Write || (!may_create && opening.spares.is_empty()) {
        return Ok(Vec::new());
    }
    let (mut disks, mut spares) =
        (Folder::look_at(&opening.disks)?, Folder::look_at(&opening.spares)?);
    let is_new = may_create
        && disks.len() == opening.disks.len()
        && !disks.iter().chain(&spares).any(|folder| folder.is_a_disk);
    disks.retain(|folder| is_new || folder.is_a_disk);
    spares.retain(|folder| !folder.is_a_disk);
    let (drives, mut slips) = (drive_map(&disks), Vec::new());
    if is_new {
        let spec = Spec::parse(opening.code.as_deref().unwrap_or("mds"), disks.len())?;
        slips.extend(absent(&disks).into_iter().chain(drives.warnings(spec.tolerance())));
    }
    slips.extend(of_joining(&spares, &drives));
    Ok(slips)
}

/// Fails if the user, asked, does not want to go on.
pub fn confirm(slips: &[String], is_answered: bool) -> Result<()> {
    slips.iter().for_each(|slip| log::warn!("{slip}"));
    let is_asked = !slips.is_empty() && !is_answered && is_attended();
    ensure!(!is_asked || is_confirmed()?, "nothing was changed");
    Ok(())
}

/// For what a script may do unasked, and a person should look at twice.
pub fn ask_on_a_terminal(consequence: &str) -> Result<()> {
    if is_attended() {
        eprintln!("{consequence}");
        ensure!(is_confirmed()?, "nothing was changed");
    }
    Ok(())
}

fn is_attended() -> bool {
    has_terminal() && stderr().is_terminal()
}

/// For what is never done unasked.
pub fn require_consent(is_answered: bool) -> Result<()> {
    ensure!(
        is_answered || (stdin().is_terminal() && is_confirmed()?),
        "nothing was changed\n  To go ahead without being asked, add --yes."
    );
    Ok(())
}

fn is_confirmed() -> Result<bool> {
    eprint!("Go ahead? [y/N] ");
    let mut answer = String::new();
    stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}
