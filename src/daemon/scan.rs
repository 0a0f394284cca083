//! Finds the pools on some folders. It takes no lock, so it sees mounted pools too, and writes nothing.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use itertools::Itertools;
use serde::Serialize;
use uuid::Uuid;

use super::paths;
use crate::disk::{MAX_DISKS, Quorum};
use crate::format::{
    Features, LABEL_COPIES, LABEL_FILE, Label, LabelState, ROOT_MAGIC, Root, SECTOR_BYTES, sector,
};
use crate::meta::{MAX_ROOT_BYTES, ROOT_SLOTS};
use crate::text::natural_order;

/// A drive may have to spin up.
const ANSWER_WITHIN: Duration = Duration::from_secs(25);

#[derive(Default, Serialize)]
pub struct Scan {
    pub pools: Vec<FoundPool>,
    /// Folders that could not be read, or hold something of flexfs that is of no use.
    pub problems: Vec<Problem>,
}

#[derive(Serialize)]
pub struct FoundPool {
    pub pool: Uuid,
    /// None if no root can be read.
    pub code: Option<String>,
    pub encrypted: bool,
    pub found: Vec<String>,
    /// Where the others were last seen.
    pub missing: Vec<String>,
    /// Disks that bear its label, and are no longer part of it.
    pub former: Vec<String>,
    /// Whether enough of its disks are here to know its newest state.
    pub has_quorum: bool,
}

#[derive(Serialize)]
pub struct Problem {
    pub path: String,
    pub error: String,
    #[serde(skip)]
    pub is_denied: bool,
}

struct Seen {
    path: PathBuf,
    label: Label,
    root: Option<Root>,
}

/// A folder that is no disk itself is searched for disks, one level deep.
pub fn scan(folders: &[PathBuf]) -> io::Result<Scan> {
    let listed = paths::ask_each(folders, ANSWER_WITHIN, candidates)?.into_iter().zip(folders);
    let candidates =
        listed.flat_map(|(listed, folder)| listed.unwrap_or_else(|| vec![folder.clone()]));
    let candidates = candidates.unique().sorted_by_key(|path| natural_order(path)).collect_vec();
    let (mut scan, mut seen) = (Scan::default(), Vec::new());
    for (answer, path) in
        paths::ask_each(&candidates, ANSWER_WITHIN, read)?.into_iter().zip(&candidates)
    {
        match answer.unwrap_or_else(|| Err(io::Error::other("it does not answer"))) {
            Ok(disk) => seen.extend(disk),
            Err(error) => scan.problems.push(Problem {
                path: text(path),
                error: error.to_string(),
                is_denied: error.kind() == ErrorKind::PermissionDenied,
            }),
        }
    }
    let disks_of = |pool| seen.iter().filter(|it| it.label.pool == pool).collect_vec();
    scan.pools
        .extend(seen.iter().map(|it| it.label.pool).unique().map(|it| describe(it, &disks_of(it))));
    Ok(scan)
}

/// Those of these paths that bear such a label, or may, since they do not answer.
pub(super) fn labelled(
    paths: &[PathBuf],
    is_sought: impl Fn(&Label) -> bool,
) -> io::Result<Vec<PathBuf>> {
    let answers = paths::ask_each(paths, ANSWER_WITHIN, read)?.into_iter().zip(paths);
    let is_its =
        |seen: &io::Result<Option<Seen>>| matches!(seen, Ok(Some(it)) if is_sought(&it.label));
    Ok(answers
        .filter(|(seen, _)| seen.as_ref().is_none_or(is_its))
        .map(|(_, it)| it.clone())
        .collect())
}

fn text(path: &Path) -> String {
    path.to_string_lossy().into()
}

fn candidates(folder: &Path) -> Vec<PathBuf> {
    let inside = fs::read_dir(folder).into_iter().flatten().flatten();
    let inside = inside.filter(|it| it.file_type().is_ok_and(|kind| kind.is_dir()));
    let inside = inside.filter(|it| it.file_name() != "lost+found").map(|it| it.path());
    let depth = if folder.join("flexfs").exists() { 0 } else { MAX_DISKS };
    [folder.into()].into_iter().chain(inside.take(depth)).collect()
}

fn start_of(file: PathBuf, bytes: usize) -> io::Result<Vec<u8>> {
    let (file, mut start) =
        (File::options().read(true).custom_flags(libc::O_NONBLOCK).open(file)?, Vec::new());
    file.take(bytes as u64).read_to_end(&mut start).map(|_| start)
}

fn read(path: &Path) -> io::Result<Option<Seen>> {
    let folder = path.join("flexfs");
    let copies = match start_of(folder.join(LABEL_FILE), LABEL_COPIES * SECTOR_BYTES) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return fs::metadata(path).map(|_| None);
        }
        copies => copies?,
    };
    let label = match copies.chunks_exact(SECTOR_BYTES).find_map(LabelState::decode) {
        Some(LabelState::Labelled(label)) => label,
        Some(LabelState::Unsupported(what)) => {
            return Err(io::Error::other(format!(
                "it has {what}, which this flexfs does not know"
            )));
        }
        _ => return Err(io::Error::other("its label is damaged")),
    };
    let root_in = |slot: &str| {
        let bytes = start_of(folder.join(slot), MAX_ROOT_BYTES).ok()?;
        let len = sector::claimed_frame_bytes(ROOT_MAGIC, bytes.get(..SECTOR_BYTES)?)?;
        Root::decode(bytes.get(..len)?, None).filter(|root| root.pool == label.pool)
    };
    let root = ROOT_SLOTS.into_iter().filter_map(root_in).max_by_key(Root::recency);
    Ok(Some(Seen { path: path.into(), label, root }))
}

fn describe(pool: Uuid, disks: &[&Seen]) -> FoundPool {
    let roots = disks.iter().filter_map(|disk| disk.root.as_ref());
    let roster = roots.max_by_key(|root| root.progress()).map(|root| &root.roster);
    let is_member = |disk: &&&Seen| roster.is_none_or(|it| it.member(disk.label.disk).is_some());
    let (found, former): (Vec<&&Seen>, Vec<_>) = disks.iter().partition(is_member);
    let ids = found.iter().map(|disk| disk.label.disk).unique().collect_vec();
    let missing =
        roster.iter().flat_map(|roster| &roster.members).filter(|it| !ids.contains(&it.id));
    FoundPool {
        pool,
        code: roster.map(|roster| roster.code.clone()),
        encrypted: disks.iter().any(|disk| disk.label.features.has(Features::ENCRYPTION)),
        found: found.iter().map(|disk| text(&disk.path)).collect(),
        missing: missing.map(|member| text(member.path())).collect(),
        former: former.iter().map(|disk| text(&disk.path)).collect(),
        has_quorum: roster.map(Quorum::of).is_some_and(|it| it.count(ids.clone()) >= it.to_read()),
    }
}
