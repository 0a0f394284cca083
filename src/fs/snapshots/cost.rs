//! Counts the bytes that each snapshot alone holds.

use std::collections::HashMap;
use std::io;
use std::ops::Range;

use itertools::Itertools;

use super::compare::merged;
use crate::format::{Extent, Life};
use crate::meta::{AddressCursor, Meta, Tables, VersionCursor};

/// By generation: what would be freed if it went, and no other. It looks at each dead extent, and
/// searches around those that one generation alone sees.
pub fn used_bytes(meta: &Meta) -> io::Result<HashMap<u32, u64>> {
    let (mut cursor, mut used) = (VersionCursor::all_dead(), HashMap::new());
    while !cursor.is_done {
        let own = meta.with(|rows| {
            let some = cursor.next(rows, meta.store.tuning.batch_rows)?.into_iter();
            let with_owner = |(life, extent)| Some((sole_viewer(rows, life)?, extent));
            io::Result::Ok(some.filter_map(with_owner).collect_vec())
        })?;
        for (generation, extent) in own {
            *used.entry(generation).or_default() += unshared_bytes(meta, generation, &extent)?;
        }
    }
    Ok(used)
}

fn sole_viewer(rows: &Tables, life: Life) -> Option<u32> {
    rows.pinned_in(life.born..life.died).exactly_one().ok().filter(|_| life.is_over())
}

fn unshared_bytes(meta: &Meta, generation: u32, extent: &Extent) -> io::Result<u64> {
    let (mut offsets, mut bytes) = (extent.offset..extent.offset + extent.len(), 0);
    while !offsets.is_empty() {
        let stretches = meta.with(|rows| match rows.settle_some()? {
            true => rows.extents().coverage(extent.span, offsets.clone()),
            false => Ok(Vec::new()),
        })?;
        offsets.start = stretches.last().map_or(offsets.start, |last| last.offsets.end);
        let mut shared = Vec::new();
        for it in stretches.into_iter().filter(|it| it.live == 0) {
            bytes += it.offsets.end - it.offsets.start;
            shared.extend((it.dead > 1).then_some(it.offsets));
        }
        for offsets in merged(shared) {
            bytes -= claimed_bytes(meta, generation, extent, offsets)?;
        }
    }
    Ok(bytes)
}

/// How many of these bytes another generation sees, or an earlier extent of this one has counted.
fn claimed_bytes(
    meta: &Meta,
    generation: u32,
    extent: &Extent,
    Range { start, end }: Range<u64>,
) -> io::Result<u64> {
    let (mut cursor, mut claims) = (AddressCursor::new(extent.span, start..end), Vec::new());
    while !cursor.is_done() && claims.first() != Some(&(start..end)) {
        meta.with(|rows| {
            for (life, it) in
                rows.extents().at_addresses(&mut cursor, meta.store.tuning.batch_rows)?
            {
                let is_claim = match sole_viewer(rows, life) == Some(generation) {
                    true => (it.ino, it.end) < (extent.ino, extent.end),
                    false => !life.is_over() || rows.is_pinned(life.born..life.died),
                };
                claims
                    .extend(is_claim.then(|| it.offset.max(start)..end.min(it.offset + it.len())));
            }
            io::Result::Ok(())
        })?;
        claims.sort_by_key(|claim| claim.start);
        claims = merged(claims).collect();
    }
    Ok(claims.iter().map(|claim| claim.end - claim.start).sum())
}
