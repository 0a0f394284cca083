//! Cuts extents that overlap each other, or reach past the end of their file.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};
use std::io;
use std::ops::{ControlFlow, Range};

use super::Findings;
use crate::format::{Extent, Inode, Life, NEVER, View};
use crate::meta::Tables;

type Version = (Life, Extent);

const PAST_THE_END: &str = "SELECT e.* FROM extents e CROSS JOIN inodes i
    ON i.ino = e.ino AND i.died = ?1 WHERE e.died = ?1 AND e.end > i.size";
/// The same with no lookup for a small file, if the inodes count their bytes right: an extent that
/// starts at 0 then ends within that count.
const PAST_THE_END_IF_COUNTED: &str = "SELECT e.* FROM extents e CROSS JOIN inodes i
    ON i.ino = e.ino AND i.died = ?1 WHERE e.died = ?1 AND e.start > 0 AND e.end > i.size
    UNION ALL SELECT e.* FROM inodes i CROSS JOIN extents e ON e.ino = i.ino AND e.died = ?1
    WHERE i.died = ?1 AND i.allocated > i.size AND e.start = 0 AND e.end > i.size";

pub fn mend(tables: &mut Tables, findings: &mut Findings) -> io::Result<()> {
    for (ino, old) in overlapping_by_file(tables)? {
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
    let query = if tables.totals.imbalance == 0 { PAST_THE_END_IF_COUNTED } else { PAST_THE_END };
    for (_, extent) in tables.query::<Extent>(query, [NEVER])? {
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

/// The extents that overlap another in some generation.
fn overlapping_by_file(tables: &Tables) -> io::Result<Vec<(u64, Vec<Version>)>> {
    let (mut found, mut file) = (Vec::new(), Vec::<Version>::new());
    let mut conclude = |file: &mut Vec<Version>| {
        let tangled = overlapping(file);
        found.extend(tangled.first().map(|it| it.1.ino).map(|ino| (ino, tangled)));
        file.clear();
    };
    let several = "SELECT * FROM extents WHERE ino IN
        (SELECT ino FROM extents GROUP BY ino HAVING count(*) > 1) ORDER BY ino";
    tables.scan(several, [], |life, extent: Extent| {
        if file.last().is_some_and(|last| last.1.ino != extent.ino) {
            conclude(&mut file);
        }
        file.push((life, extent));
        ControlFlow::Continue(())
    })?;
    conclude(&mut file);
    Ok(found)
}

/// The same among one file's extents, which it sorts.
fn overlapping(file: &mut [Version]) -> Vec<Version> {
    file.sort_by_key(|(_, extent)| extent.start);
    // Those that reach the offset of the sweep, by birth, and when each leaves it.
    let (mut open, mut ends) = (BTreeSet::new(), BinaryHeap::new());
    let mut tangled = BTreeSet::new();
    for (index, (life, extent)) in file.iter().enumerate() {
        while let Some(&Reverse((end, key))) = ends.peek()
            && end <= extent.start
        {
            open.remove(&key);
            ends.pop();
        }
        let earlier = open.range(..(life.died, 0)).rev().map(|(_, other): &(u32, usize)| *other);
        let is_met = |other: &usize| file[*other].0.died > life.born;
        // As long as none overlap, their lives follow each other, and only the last can meet it.
        if !tangled.is_empty() || earlier.clone().next().is_some_and(|last| is_met(&last)) {
            tangled.extend(earlier.filter(is_met).flat_map(|other| [other, index]));
        }
        open.insert((life.born, index));
        ends.push(Reverse((extent.end, (life.born, index))));
    }
    tangled.into_iter().map(|index| file[index].clone()).collect()
}

fn recount(tables: &mut Tables, ino: u64) -> io::Result<()> {
    let Some(inode) = tables.get::<Inode>(View::LIVE, &(ino,))? else { return Ok(()) };
    let extents = tables.extents().of_file(View::LIVE, ino, 0..u64::MAX, usize::MAX)?.extents;
    tables.put(Inode { allocated: extents.iter().map(Extent::len).sum(), ..inode })
}

/// Where two overlap, the one with the higher address stays, since it was written later.
fn without_overlaps(mut versions: Vec<Version>) -> Vec<Version> {
    versions.sort_by_key(|(_, extent)| Reverse(extent.address()));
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
