//! Counts exactly how many bytes of each span are in use, however clones and snapshots share them.
//!
//! The table `coverage` says how many live and dead extents cover each address. It has a row only
//! where those counts change, so files that were written one after another take two rows together.
//! Changes gather in memory, where most of them cancel, and are settled in short steps.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;

use itertools::{EitherOrBoth, Itertools};
use rusqlite::{Connection, Params, Result, Row};

use super::frames::{overlapping, saved_bytes};
use crate::format::{Address, Extent, FramesRow, Invariants, Life};

/// One query settles at most so many boundaries.
const MAX_RUN: usize = 256;

/// Of one span, or of all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// How many extents of any generation point into it.
    pub extents: u64,
    /// The bytes of live extents, counted once for each.
    pub mapped: u64,
    /// The bytes that live extents cover.
    pub live: u64,
    /// The bytes that only extents of snapshots cover.
    pub held: u64,
    /// The bytes in its frames, used or not, and what the used ones take less than their length.
    framed: u64,
    saved: u64,
}

/// The bytes in use that lie in compressed spans, and how much less than that they take.
#[derive(Clone, Copy, Default)]
pub struct Savings {
    pub compressed_bytes: u64,
    pub saved_bytes: u64,
}

impl Usage {
    pub fn used(&self) -> u64 {
        self.live + self.held
    }

    /// Of one span.
    pub fn savings(&self) -> Savings {
        let compressed_bytes = self.live.wrapping_add(self.held).min(self.framed);
        Savings { compressed_bytes, saved_bytes: self.saved.min(compressed_bytes) }
    }

    fn counts(&mut self) -> [&mut u64; 6] {
        let Self { extents, mapped, live, held, framed, saved } = self;
        [extents, mapped, live, held, framed, saved]
    }
}

/// Live and dead extents.
type Counts = [i64; 2];
const NONE: Counts = [0, 0];

fn plus(one: Counts, other: Counts) -> Counts {
    [one[0] + other[0], one[1] + other[1]]
}

#[derive(Default)]
pub struct UsageTable {
    spans: HashMap<u64, Usage>,
    pub total: Usage,
    pub savings: Savings,
    /// By how much the counts from each address on have changed, and are not settled yet.
    unsettled: BTreeMap<Address, Counts>,
    unsaved: HashSet<u64>,
    /// The spans whose usage has changed since someone last took these.
    pub changed: HashSet<u64>,
}

impl UsageTable {
    pub fn load(db: &Connection) -> Result<Self> {
        let (mut table, mut statement) = (Self::default(), db.prepare("SELECT * FROM usage")?);
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            table.add(row.get::<_, i64>(0)? as u64, numbers(row, 1)?);
        }
        table.unsaved.clear();
        Ok(table)
    }

    /// All changes must be settled.
    pub fn save(&mut self, db: &Connection) -> Result<()> {
        let mut replace = db.prepare_cached("REPLACE INTO usage VALUES (?, ?, ?, ?, ?, ?, ?)")?;
        let mut delete = db.prepare_cached("DELETE FROM usage WHERE span = ?")?;
        for span in std::mem::take(&mut self.unsaved) {
            match self.spans.get(&span) {
                Some(&Usage { extents, mapped, live, held, framed, saved }) => {
                    let values = [span, extents, mapped, live, held, framed, saved];
                    replace.execute(values.map(|it| it as i64))?
                }
                None => delete.execute([span as i64])?,
            };
        }
        Ok(())
    }

    pub fn of(&self, span: u64) -> Usage {
        self.spans.get(&span).copied().unwrap_or_default()
    }

    fn add(&mut self, span: u64, amounts: [i64; 6]) {
        let usage = self.spans.entry(span).or_default();
        let before = usage.savings();
        for counts in [usage.counts(), self.total.counts()] {
            for (count, amount) in counts.into_iter().zip(amounts) {
                *count = count.wrapping_add_signed(amount);
            }
        }
        let (after, all) = (usage.savings(), &mut self.savings);
        all.compressed_bytes =
            all.compressed_bytes - before.compressed_bytes + after.compressed_bytes;
        all.saved_bytes = all.saved_bytes - before.saved_bytes + after.saved_bytes;
        if *usage == Usage::default() {
            self.spans.remove(&span);
        }
        self.unsaved.insert(span);
        self.changed.insert(span);
    }

    /// Counts an extent in, or with a `sign` of -1, out.
    pub fn count(&mut self, life: Life, extent: &Extent, sign: i64) {
        let len = if extent.is_plausible() { extent.len() } else { 0 };
        let change = if life.is_over() { [0, sign] } else { [sign, 0] };
        self.add(extent.span, [sign, change[0] * len as i64, 0, 0, 0, 0]);
        self.shift(extent.address(), change);
        self.shift(extent.address().plus(len), change.map(|it| -it));
    }

    /// The same for a row of frames. It must come to the table, or go, before the next settling.
    pub fn count_frames(&mut self, db: &Connection, row: &FramesRow, sign: i64) -> Result<()> {
        let frames = row.is_plausible().then(|| row.frames()).into_iter().flatten().collect_vec();
        let Some(end) = frames.last().map(|last| last.offsets().end) else { return Ok(()) };
        let (mut at, mut saved) = (row.start, 0);
        while at < end && frames.iter().any(|it| !it.frame.is_plain()) {
            for Covered { offsets, live, dead } in coverage(db, row.span, at..end)? {
                at = offsets.end;
                saved += if live > 0 || dead > 0 { saved_bytes(&frames, offsets) } else { 0 };
            }
        }
        self.add(row.span, [0, 0, 0, 0, sign * (end - row.start) as i64, sign * saved]);
        Ok(())
    }

    fn shift(&mut self, from: Address, by: Counts) {
        let shift = plus(self.unsettled.remove(&from).unwrap_or(NONE), by);
        if shift != NONE {
            self.unsettled.insert(from, shift);
        }
    }

    pub fn unsettled(&self) -> usize {
        self.unsettled.len()
    }

    /// Brings `live` and `held` up to date, or stops after about so many of SQLite's rows.
    pub fn settle(&mut self, db: &Connection, mut budget: usize) -> Result<()> {
        while budget > 0 && !self.unsettled.is_empty() {
            budget = budget.saturating_sub(self.settle_run(db)?);
        }
        Ok(())
    }

    /// The first changes, up to where they cancel out. They all lie in one span.
    fn first_run(&self) -> Vec<(i64, Counts)> {
        let mut sum = NONE;
        let goes_on = |(_, shift): &(_, &Counts)| {
            sum = plus(sum, **shift);
            sum != NONE
        };
        let run = self.unsettled.iter().take_while_inclusive(goes_on).take(MAX_RUN);
        run.map(|(address, shift)| (address.offset as i64, *shift)).collect()
    }

    /// Returns what it has cost, in rows.
    fn settle_run(&mut self, db: &Connection) -> Result<usize> {
        let (span, run) = (self.unsettled.keys().next().map_or(0, |it| it.span), self.first_run());
        let (start, mut end) = (run[0].0, run[run.len() - 1].0);
        let before =
            "SELECT * FROM coverage WHERE span = ? AND offset < ? ORDER BY offset DESC LIMIT 1";
        let mut old = boundaries(db, before, [span as i64, start])?.pop().map_or(NONE, |it| it.1);
        let within =
            "SELECT * FROM coverage WHERE span = ? AND offset BETWEEN ? AND ? ORDER BY offset";
        let rows = boundaries(db, within, [span as i64, start, end])?;
        end = rows.get(MAX_RUN - 1).map_or(end, |last| last.0);

        let (offsets, mut saved) = (start as u64..end as u64, 0);
        let is_framed = Address { span, offset: offsets.start }.is_framed();
        let frames = if is_framed { overlapping(db, span, &offsets)? } else { Vec::new() };

        let (mut new, mut at, mut carry, mut gain, mut cost) = (old, start, NONE, [0, 0], 2);
        for point in rows.into_iter().merge_join_by(run, |row, shift| row.0.cmp(&shift.0)) {
            let offset = EitherOrBoth::as_ref(&point).map_any(|it| it.0, |it| it.0).into_left();
            if offset > end {
                break;
            }
            let (stored, shift) = point.map_any(|it| it.1, |it| it.1).left_and_right();
            let kinds = |[live, dead]: Counts| [live > 0, live == 0 && dead > 0].map(i64::from);
            gain = plus(gain, [0, 1].map(|it| (kinds(new)[it] - kinds(old)[it]) * (offset - at)));
            let use_change = kinds(new).iter().sum::<i64>() - kinds(old).iter().sum::<i64>();
            saved += use_change * saved_bytes(&frames, at as u64..offset as u64);

            let address = Address { span, offset: offset as u64 };
            self.unsettled.remove(&address);
            carry = plus(carry, shift.unwrap_or(NONE));
            if offset == end {
                // What lies beyond is left to the next run.
                self.shift(address, std::mem::take(&mut carry));
            }
            old = stored.unwrap_or(old);
            let wanted = Some(plus(old, carry)).filter(|it| *it != new);
            if wanted != stored {
                set_boundary(db, address, wanted)?;
            }
            (new, at, cost) = (plus(old, carry), offset, cost + 1);
        }
        self.add(span, [0, 0, gain[0], gain[1], 0, saved]);
        Ok(cost + frames.len() / FramesRow::MAX_FRAMES)
    }
}

pub struct Covered {
    pub offsets: Range<u64>,
    pub live: i64,
    pub dead: i64,
}

/// Stretches from the start of these offsets on, without gaps, as far as one query gets.
pub fn coverage(db: &Connection, span: u64, offsets: Range<u64>) -> Result<Vec<Covered>> {
    let sql = "SELECT * FROM coverage WHERE span = ?1 AND offset < ?3 AND offset >= coalesce(
        (SELECT max(offset) FROM coverage WHERE span = ?1 AND offset <= ?2), 0) ORDER BY offset";
    let mut rows = boundaries(db, sql, [span, offsets.start, offsets.end].map(|it| it as i64))?;
    if rows.len() < MAX_RUN {
        rows.push((offsets.end as i64, NONE));
    }
    let stretch = |((start, [live, dead]), (end, _)): ((i64, Counts), (i64, Counts))| Covered {
        offsets: offsets.start.max(start as u64)..end as u64,
        live,
        dead,
    };
    let stretches = [(0, NONE)].into_iter().chain(rows).tuple_windows().map(stretch);
    Ok(stretches.filter(|it| !it.offsets.is_empty()).collect())
}

fn numbers<const N: usize>(row: &Row, first: usize) -> Result<[i64; N]> {
    let mut numbers = [0; N];
    for (column, number) in (first..).zip(&mut numbers) {
        *number = row.get(column)?;
    }
    Ok(numbers)
}

fn boundaries(db: &Connection, sql: &str, values: impl Params) -> Result<Vec<(i64, Counts)>> {
    let mut statement = db.prepare_cached(sql)?;
    statement.query_map(values, |row| Ok((row.get(1)?, numbers(row, 2)?)))?.take(MAX_RUN).collect()
}

fn set_boundary(db: &Connection, address: Address, counts: Option<Counts>) -> Result<usize> {
    let (span, offset) = (address.span as i64, address.offset as i64);
    match counts {
        Some([live, dead]) => db
            .prepare_cached("REPLACE INTO coverage VALUES (?, ?, ?, ?)")?
            .execute([span, offset, live, dead]),
        None => db
            .prepare_cached("DELETE FROM coverage WHERE span = ? AND offset = ?")?
            .execute([span, offset]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::NEVER;
    use crate::meta::db::scratch_tables;

    #[test]
    fn the_counts_are_those_of_the_bytes_however_extents_overlap_and_whenever_they_are_settled() {
        const BYTES: u64 = 3000;
        for seed in 0..20 {
            let (db, mut rng) = (scratch_tables(None).unwrap().db, fastrand::Rng::with_seed(seed));
            let (mut table, mut extents) = (UsageTable::default(), Vec::new());
            for step in 0..1500 {
                if step < 1000 {
                    let len = if rng.u32(..300) == 0 { BYTES - 9 } else { rng.u64(1..4) };
                    let address = Address { span: rng.u64(1..3), offset: rng.u64(..BYTES - len) };
                    let life = Life { born: 0, died: [1, NEVER][rng.usize(..2)] };
                    extents.push((life, Extent::new(2, 0, len, address)));
                    table.count(life, &extents[step].1, 1);
                } else {
                    let (life, extent) = extents.swap_remove(rng.usize(..extents.len()));
                    table.count(life, &extent, -1);
                }
                table.settle(&db, [0, 0, 1, 50][rng.usize(..4)]).unwrap();
            }
            table.settle(&db, usize::MAX).unwrap();
            table.save(&db).unwrap();
            let covered = |with_dead: bool| {
                let some = extents.iter().filter(|(life, _)| with_dead || !life.is_over());
                let bytes = some.flat_map(|(_, it)| (0..it.len()).map(|at| it.address().plus(at)));
                bytes.unique().count() as u64
            };
            let total = UsageTable::load(&db).unwrap().total;
            assert_eq!((total.live, total.used()), (covered(false), covered(true)), "seed {seed}");

            extents.iter().for_each(|(life, extent)| table.count(*life, extent, -1));
            table.settle(&db, usize::MAX).unwrap();
            let rows = db.query_row("SELECT count(*) FROM coverage", [], |row| row.get(0));
            assert_eq!((table.total, rows), (Usage::default(), Ok(0)));
        }
    }
}
