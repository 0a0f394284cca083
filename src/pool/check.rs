//! Checks a pool that is not mounted: the rows against each other, and against the shards. It
//! changes nothing.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use itertools::Itertools;
use serde::Serialize;

use crate::format::{Entry, Extent, Inode, Loss, ROOT_INO, Table};
use crate::fs::{Backpressure, Fs, damaged_files};
use crate::meta::Meta;
use crate::store::{Damage, Gaps, Stretch, verify};

const ROWS_PER_STEP: usize = 4096;

#[derive(Debug, Default, Serialize)]
pub struct Findings {
    pub files: u64,
    pub checked_bytes: u64,
    pub missing_disks: Vec<String>,
    /// Shards and runs of sectors that are wrong, and that a scrub would mend if it can.
    pub damaged_shards: usize,
    pub damaged_sectors: usize,
    pub damaged_files: Vec<String>,
    /// Rows that contradict each other, or the shards.
    pub inconsistencies: Vec<String>,
}

impl Findings {
    pub fn is_clean(&self) -> bool {
        self.damaged_shards + self.damaged_sectors == 0
            && self.missing_disks.is_empty()
            && self.damaged_files.is_empty()
            && self.inconsistencies.is_empty()
    }
}

/// `progress` is told of the bytes as they are read.
pub fn check(meta: &Arc<Meta>, progress: &dyn Fn(u64)) -> io::Result<Findings> {
    if !meta.is_writer() && meta.with(|rows| rows.restore_under_way())?.is_some() {
        // This finishes it in the working copy, as the next mount will.
        Fs::new(meta.clone(), Backpressure::new().0)?;
    }
    let (store, roster, mut losses) = (&meta.store, meta.roster(), Vec::new());
    let mended = meta.mended.iter().map(|it| format!("the next mount mends this: {it}"));
    let inconsistencies = mended.chain(contradictions(meta)?).collect();
    let mut findings = Findings { inconsistencies, ..Findings::default() };
    for segment in store.catalog.all().iter().chain(&meta.log.durable.checkpoints()) {
        let Gaps { lost, unavailable } = verify(&store.stripes, segment, &|bytes| {
            progress(bytes);
            Ok(())
        })?;
        let span = segment.start.span;
        losses.extend(lost.into_iter().chain(unavailable).map(|range| Loss {
            span,
            start: range.start,
            end: range.end,
        }));
        findings.checked_bytes += segment.length;
        for damage in store.damage.of(segment.id) {
            match damage {
                Damage::Shard { .. } => findings.damaged_shards += 1,
                Damage::Sectors { first, end, .. } => findings.damaged_sectors += end - first,
            }
        }
        store.damage.forget_segment(segment);
    }
    let missing = roster
        .members
        .iter()
        .filter(|member| member.is_in_service() && store.disks.get(member.id).is_none());
    findings.missing_disks = missing.map(|it| it.path().to_string_lossy().into()).collect();
    findings.damaged_files = damaged_files(meta, &losses)?;
    findings.files = meta.with(|rows| io::Result::Ok(rows.inode_count()))?;
    Ok(findings)
}

/// Hands over every row, and whether it is a live one.
fn for_each<T: Table>(meta: &Meta, mut each: impl FnMut(bool, &T)) -> io::Result<()> {
    let mut page = meta.with(|rows| rows.page::<T>(None, ROWS_PER_STEP))?;
    while let Some(last) = page.last() {
        page.iter().for_each(|(life, row)| each(!life.is_over(), row));
        page = meta.with(|rows| rows.page(Some(last), ROWS_PER_STEP))?;
    }
    Ok(())
}

/// What the other tables say of an inode.
#[derive(Default)]
struct Tally {
    names: u32,
    entries: u64,
    folders: u32,
    allocated: u64,
    end: u64,
}

fn contradictions(meta: &Meta) -> io::Result<Vec<String>> {
    let (mut tallies, mut found) = (HashMap::<u64, Tally>::new(), Vec::new());
    for_each(meta, |is_live, entry: &Entry| {
        if is_live {
            tallies.entry(entry.ino).or_default().names += 1;
            let folder = tallies.entry(entry.parent).or_default();
            folder.entries += 1;
            folder.folders += u32::from(entry.kind == libc::S_IFDIR);
        }
    })?;
    for_each(meta, |is_live, extent: &Extent| {
        let (store, bytes) = (&meta.store, (extent.address(), extent.len()));
        let is_held =
            |it: &Stretch| it.needs().is_none_or(|(address, len)| store.reader.holds(address, len));
        if !meta
            .with(|rows| rows.frames().stretches(store, bytes))
            .is_ok_and(|all| all.iter().all(is_held))
        {
            let Extent { start, ino, .. } = extent;
            found.push(format!("no segment holds bytes {start}.. of inode {ino}"));
        }
        if is_live {
            let tally = tallies.entry(extent.ino).or_default();
            if extent.start < tally.end {
                found.push(format!("extents of inode {} overlap", extent.ino));
            }
            (tally.allocated, tally.end) = (tally.allocated + extent.len(), extent.end);
        }
    })?;
    for_each(meta, |is_live, inode: &Inode| {
        if !is_live {
            return;
        }
        let tally = tallies.remove(&inode.ino).unwrap_or_default();
        let agrees = if inode.is_folder() {
            let is_named = tally.names == 1 || inode.ino == ROOT_INO;
            inode.size == tally.entries
                && inode.links == if is_named { 2 + tally.folders } else { 0 }
        } else {
            inode.links == tally.names
                && inode.allocated == tally.allocated
                && tally.end <= inode.size
        };
        if !agrees {
            found.push(format!("inode {} does not match its names and extents", inode.ino));
        }
    })?;
    found.extend(
        tallies.keys().sorted().map(|ino| format!("inode {ino} is named, and does not exist")),
    );
    Ok(found)
}
