//! Finds extents: by their place in a file as one generation sees it, and by their address.
//!
//! Each query looks at a bounded number of rows, and says how far it got.

use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::LazyLock;

use rusqlite::params;

use super::Tables;
use super::queries::signed;
use super::schema::{SIZE_CLASS_LIMITS, size_class};
use super::usage::{Covered, coverage};
use crate::format::{Extent, Life, NEVER, View};

/// Each generation's extents get a look at so many, however many those before have used up.
const MIN_ROWS: usize = 8;

pub struct ExtentIndex<'a>(pub(super) &'a Tables);

/// The extents of a file from some offset on.
pub struct FileExtents {
    /// Whole, and in the file's order.
    pub extents: Vec<Extent>,
    /// No other extent begins before this offset.
    pub until: u64,
}

/// How far a search by address has got.
pub struct AddressCursor {
    span: u64,
    offsets: Range<u64>,
    class: usize,
    last: Option<(Life, Extent)>,
}

impl AddressCursor {
    pub fn new(span: u64, offsets: Range<u64>) -> Self {
        Self { span, offsets, class: 0, last: None }
    }

    pub fn is_done(&self) -> bool {
        self.class > SIZE_CLASS_LIMITS.len()
    }
}

impl ExtentIndex<'_> {
    /// Those that overlap a range of a file, or the start of it. It looks at about `limit` rows.
    pub fn of_file(
        &self,
        view: View,
        ino: u64,
        range: Range<u64>,
        limit: usize,
    ) -> io::Result<FileExtents> {
        let sql = "SELECT * FROM extents WHERE ino = ? AND died = ? AND end > ? ORDER BY end";
        let (mut extents, mut until, mut left) = (Vec::<Extent>::new(), range.end, limit);
        // Extents that died together do not overlap. The live ones are the likeliest to be seen.
        let mut group = Some(NEVER).filter(|_| !range.is_empty());
        while let Some(died) = group {
            let values = params![signed(ino), died, signed(range.start)];
            self.0.scan(sql, values, |life, extent: Extent| {
                if extent.start >= until {
                    return ControlFlow::Break(());
                }
                left -= 1;
                until = if left == 0 { until.min(extent.end) } else { until };
                let is_last = extent.end >= until;
                extents.extend((life.born <= view.0).then_some(extent));
                if is_last { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            })?;
            if view == View::LIVE {
                break;
            }
            extents.retain(|extent| extent.start < until);
            let covered: u64 =
                extents.iter().map(|it| it.within(&(range.start..until)).len()).sum();
            if covered >= until - range.start {
                break;
            }
            group = self.next_death(ino, if died == NEVER { view.0 } else { died })?;
            left = left.max(MIN_ROWS);
        }
        extents.sort_by_key(|extent| extent.end);
        let until = extents.last().map_or(until, |last| last.end.clamp(until, range.end));
        Ok(FileExtents { extents, until })
    }

    fn next_death(&self, ino: u64, after: u32) -> io::Result<Option<u32>> {
        Ok(self.next_group(ino, after)?.filter(|died| *died < NEVER))
    }

    /// The next `died` among a file's extents, the live ones included.
    pub(super) fn next_group(&self, ino: u64, after: u32) -> io::Result<Option<u32>> {
        let sql = "SELECT died FROM extents WHERE ino = ? AND died > ? ORDER BY died LIMIT 1";
        Ok(self.0.number(sql, params![signed(ino), after])?.map(|died| died as u32))
    }

    /// The end of the live extent that has `count` others after it in its file.
    pub fn end_before_last(&self, ino: u64, count: usize) -> io::Result<Option<u64>> {
        let sql = "SELECT end FROM extents WHERE ino = ? AND died = ? ORDER BY end DESC
            LIMIT 1 OFFSET ?";
        Ok(self.0.number(sql, params![signed(ino), NEVER, count as i64])?.map(|it| it as u64))
    }

    /// Extents of every generation that overlap the cursor's addresses, in no order. It looks at
    /// `limit` rows, and moves the cursor only if it succeeds.
    pub fn at_addresses(
        &self,
        cursor: &mut AddressCursor,
        mut limit: usize,
    ) -> io::Result<Vec<(Life, Extent)>> {
        static SQL: LazyLock<String> = LazyLock::new(|| {
            format!(
                "SELECT * FROM extents INDEXED BY extents_by_address WHERE span = ? AND {} = ?
                AND (offset, ino, died, end) > (?, ?, ?, ?) AND offset < ?
                ORDER BY offset, ino, died, end",
                size_class()
            )
        });
        let (span, Range { start, end }) = (cursor.span, cursor.offsets.clone());
        let (mut class, mut last, mut found) = (cursor.class, cursor.last.clone(), Vec::new());
        while class <= SIZE_CLASS_LIMITS.len() && limit > 0 {
            let earliest = SIZE_CLASS_LIMITS.get(class).map_or(0, |it| start.saturating_sub(*it));
            let [offset, ino, died, its_end] = match last.take() {
                Some((life, it)) => [it.offset, it.ino, life.died.into(), it.end],
                None => [earliest, 0, 0, 0],
            };
            let values = [span, class as u64, offset, ino, died, its_end, end].map(signed);
            self.0.scan(&SQL, values, |life, extent: Extent| {
                limit -= 1;
                last = (limit == 0).then(|| (life, extent.clone()));
                found.extend((extent.offset + extent.len() > start).then_some((life, extent)));
                if limit == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            })?;
            class += usize::from(last.is_none());
        }
        (cursor.class, cursor.last) = (class, last);
        Ok(found)
    }

    /// How many extents cover each stretch at the start of these offsets. The usage must be settled.
    pub fn coverage(&self, span: u64, offsets: Range<u64>) -> io::Result<Vec<Covered>> {
        self.0.checked(coverage(&self.0.db, span, offsets))
    }

    pub fn any_in_span(&self, span: u64) -> io::Result<bool> {
        let sql = "SELECT 1 FROM extents INDEXED BY extents_by_address WHERE span = ? LIMIT 1";
        Ok(self.0.number(sql, [signed(span)])?.is_some())
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    use super::*;
    use crate::format::{Address, Time};
    use crate::meta::db::scratch_tables;

    /// A file whose blocks are overwritten in runs of any length, between snapshots.
    fn history(rng: &mut fastrand::Rng) -> Tables {
        let (mut tables, mut offset) = (scratch_tables(None).unwrap(), 0);
        for generation in 0..12u8 {
            for _ in 0..rng.usize(..40) {
                let (start, len) = (rng.u64(..1 << 22), 1 << rng.u32(..21));
                let range = start..start + len;
                let old = tables.extents().of_file(View::LIVE, 2, range, usize::MAX).unwrap();
                old.extents.iter().for_each(|it| tables.delete(it).unwrap());
                tables.put(Extent::new(2, start, len, Address { span: 1, offset })).unwrap();
                offset += rng.u64(..=len);
            }
            tables.take_snapshot(&[generation], Time(0)).unwrap();
        }
        tables
    }

    #[test]
    fn every_generation_finds_just_its_extents_in_steps_of_any_size() {
        for seed in 0..20 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let tables = history(rng);
            let all = tables.page::<Extent>(None, usize::MAX).unwrap();
            for view in (0..12).map(View).chain([View::LIVE]) {
                let (limit, mut at, mut found) = (rng.usize(1..30), 0, Vec::new());
                while at < u64::MAX {
                    let some = tables.extents().of_file(view, 2, at..u64::MAX, limit).unwrap();
                    found.extend(some.extents);
                    at = some.until;
                }
                let seen = all.iter().filter(|(life, _)| (life.born..life.died).contains(&view.0));
                let seen = seen.map(|it| it.1.clone()).sorted_by_key(|it| it.end).collect_vec();
                assert_eq!(found, seen, "seed {seed}, {view:?}");
            }
        }
    }

    #[test]
    fn a_search_by_address_finds_each_extent_that_reaches_into_it_once() {
        for seed in 0..100 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let (tables, start) = (history(rng), rng.u64(..1 << 23));
            let (end, mut found) = (start + (1 << rng.u32(..22)), Vec::new());
            let mut cursor = AddressCursor::new(1, start..end);
            while !cursor.is_done() {
                found.extend(tables.extents().at_addresses(&mut cursor, rng.usize(1..9)).unwrap());
            }
            found.sort_by_key(|(life, it)| (life.died, it.end));
            let mut all = tables.page::<Extent>(None, usize::MAX).unwrap();
            all.retain(|(_, it)| it.offset < end && start < it.offset + it.len());
            assert_eq!(found, all, "seed {seed}");
        }
    }
}
