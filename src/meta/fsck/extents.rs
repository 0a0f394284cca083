//! Cuts extents that overlap each other, or reach past the end of their file.

use std::io;
use std::ops::Range;

use itertools::Itertools;

use super::Findings;
use crate::format::{Extent, Inode, Life, NEVER, View};
use crate::meta::Tables;

type Version = (Life, Extent);

/// Pairs `a` with every `b` that overlaps it in some generation, and does not come after it.
const OVERLAPS: &str = "FROM extents a CROSS JOIN extents b
    ON b.ino = a.ino AND b.end > a.start AND b.end <= a.end
    WHERE (b.end < a.end OR b.died < a.died) AND b.born < a.died AND a.born < b.died";
const PAST_THE_END: &str = "SELECT e.* FROM extents e CROSS JOIN inodes i
    ON i.ino = e.ino AND i.died = ?1 WHERE e.died = ?1 AND e.end > i.size";

pub fn mend(tables: &mut Tables, findings: &mut Findings) -> io::Result<()> {
    let mut overlapping = tables.query::<Extent>(&format!("SELECT a.* {OVERLAPS}"), [])?;
    if !overlapping.is_empty() {
        overlapping.extend(tables.query(&format!("SELECT b.* {OVERLAPS}"), [])?);
    }
    let versions = overlapping.into_iter().unique_by(|(life, it)| (it.ino, it.end, life.died));
    let files = versions.into_group_map_by(|(_, extent)| extent.ino);
    for (ino, old) in files.into_iter().sorted_by_key(|(ino, _)| *ino) {
        let (starts, ends) = (old.iter().map(|it| it.1.start), old.iter().map(|it| it.1.end));
        let range = starts.min().unwrap_or(0)..ends.max().unwrap_or(0);
        findings.push(format!(
            "extents of inode {ino} overlapped; kept the later bytes, so check its bytes {range:?}"
        ));
        old.iter().try_for_each(|(life, it)| tables.delete_version(life.died, it))?;
        for (life, extent) in without_overlaps(old) {
            if !life.is_over() || tables.is_pinned(life.born..life.died) {
                tables.put_version(life, extent)?;
            }
        }
        recount(tables, ino)?;
    }
    for (_, extent) in tables.query::<Extent>(PAST_THE_END, [NEVER])? {
        let Inode { ino, size, .. } = tables.expect(View::LIVE, &(extent.ino,))?;
        findings.push(format!("dropped bytes of inode {ino} that lay past its end"));
        tables.delete(&extent)?;
        if extent.start < size {
            tables.put(extent.within(&(0..size)))?;
        }
        recount(tables, ino)?;
    }
    Ok(())
}

fn recount(tables: &mut Tables, ino: u64) -> io::Result<()> {
    let Some(inode) = tables.get::<Inode>(View::LIVE, &(ino,))? else { return Ok(()) };
    let extents = tables.extents(View::LIVE, ino, 0..u64::MAX, usize::MAX)?;
    tables.put(Inode { allocated: extents.iter().map(Extent::len).sum(), ..inode })
}

/// Where two overlap, the one with the higher address stays, since it was written later.
fn without_overlaps(mut versions: Vec<Version>) -> Vec<Version> {
    versions.sort_by_key(|(_, extent)| std::cmp::Reverse(extent.address()));
    let mut kept: Vec<Version> = Vec::new();
    for version in versions {
        let cut = |parts: Vec<Version>, winner| {
            parts.into_iter().flat_map(|part| without(part, winner)).collect()
        };
        kept.extend(kept.iter().fold(vec![version], cut));
    }
    kept
}

/// What is left of an extent: all of it before and after the winner's life, and its ends meanwhile.
fn without((life, extent): Version, (its_life, winner): &Version) -> Vec<Version> {
    let shared = life.born.max(its_life.born)..life.died.min(its_life.died);
    if shared.is_empty() || extent.end <= winner.start || winner.end <= extent.start {
        return vec![(life, extent)];
    }
    let whole = extent.start..extent.end;
    let parts = [
        (life.born..shared.start, whole.clone()),
        (shared.end..life.died, whole),
        (shared.clone(), extent.start..winner.start),
        (shared, winner.end..extent.end),
    ];
    let version = |(generations, bytes): (Range<u32>, Range<u64>)| {
        (Life { born: generations.start, died: generations.end }, extent.within(&bytes))
    };
    parts.into_iter().filter(|it| !it.0.is_empty() && !it.1.is_empty()).map(version).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Address;

    fn version(born: u32, died: u32, bytes: Range<u64>, offset: u64) -> Version {
        let address = Address { span: 1, offset };
        (Life { born, died }, Extent::new(2, bytes.start, bytes.end - bytes.start, address))
    }

    #[test]
    fn the_later_bytes_win_and_a_snapshot_from_before_them_keeps_the_earlier() {
        let (earlier, later) = (version(0, NEVER, 0..100, 0), version(3, NEVER, 40..50, 900));
        let expected = [
            later.clone(),
            version(0, 3, 0..100, 0),
            version(3, NEVER, 0..40, 0),
            version(3, NEVER, 50..100, 50),
        ];
        assert_eq!(without_overlaps(vec![earlier, later]), expected);
    }
}
