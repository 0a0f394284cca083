//! `flexfs code decode`: the file that was encoded, or nothing.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flexfs::code::CellSet;
use itertools::Itertools;

use super::folder::{Draft, Folder, Setback};
use super::summary::count;

#[derive(serde::Serialize)]
pub struct Report {
    file_bytes: u64,
    read_bytes: u64,
    /// Missing rows, and those that were found damaged. A row that was not needed may be unread.
    lost_rows: Vec<String>,
}

pub fn run(dir: &Path, file: &Path) -> Result<Report> {
    let mut folder = Folder::open(dir)?;
    let target = target(dir, file)?;
    let wanted: CellSet = folder.code.data_cells().iter().copied().collect();
    let draft = folder.restore("the file", |folder| {
        let mut draft = Draft::new(target.parent().unwrap_or(&target), target.clone())?;
        let mut left = folder.manifest.file_bytes;
        stream(folder, &wanted, &folder.usable(), |_, cell| {
            let length = left.min(cell.len() as u64);
            left -= length;
            draft.append(&cell[..length as usize])
        })?;
        (draft.digest.text() == folder.manifest.file_xxh3).then_some(draft).ok_or(Setback::Damage)
    })?;
    draft.publish()?;
    Ok(Report {
        file_bytes: folder.manifest.file_bytes,
        read_bytes: folder.read_bytes.iter().sum(),
        lost_rows: folder.lost_rows(),
    })
}

/// Reads or computes the `wanted` cells of each stripe, and hands them to `take` with their places
/// in that set.
pub fn stream(
    folder: &mut Folder,
    wanted: &CellSet,
    usable: &CellSet,
    mut take: impl FnMut(usize, &[u8]) -> Result<()>,
) -> Result<(), Setback> {
    let plan = folder.code.plan(wanted, usable)?;
    let (width, cell_bytes) = (folder.code.sub_cells(), folder.cell_bytes());
    let at_hand = wanted.iter().filter(|&cell| usable.contains(cell));
    let at_hand = at_hand.flat_map(|cell| cell * width..(cell + 1) * width);
    let reads = at_hand.merge(plan.reads().iter().copied()).dedup().collect_vec();
    let mut buffer = vec![0; folder.code.nodes() * folder.code.rows() * cell_bytes];
    for stripe in 0..folder.stripes() {
        folder.read(stripe, &reads, &mut buffer)?;
        plan.run(&mut buffer, folder.manifest.symbol_bytes);
        for (place, cell) in wanted.iter().enumerate() {
            take(place, &buffer[cell * cell_bytes..][..cell_bytes])?;
        }
    }
    Ok(())
}

/// The absolute path to write. The result is renamed to it, which must not replace a link, a device
/// or what it is decoded from.
fn target(dir: &Path, file: &Path) -> Result<PathBuf> {
    let shown = file.display();
    let Ok(existing) = file.canonicalize() else {
        ensure!(!file.is_symlink(), "{shown} is a link to no file\n  Name another file to write");
        return std::path::absolute(file).with_context(|| format!("cannot write {shown:?}"));
    };
    ensure!(existing.is_file(), "{shown} is not a regular file\n  Name a file to write");
    let within = existing.strip_prefix(dir.canonicalize()?).unwrap_or(Path::new(""));
    let is_ours = within == Path::new(super::manifest::NAME)
        || within.to_str().is_some_and(|name| name.starts_with("node-") && name.contains("/row-"));
    ensure!(!is_ours, "{shown} is part of the encoded folder\n  Name another file to write");
    Ok(existing)
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "Restored {} bytes", self.file_bytes)?;
        match self.lost_rows.len() {
            0 => write!(out, "."),
            lost => write!(out, ", with {} missing or damaged.", count(lost, "row")),
        }
    }
}
