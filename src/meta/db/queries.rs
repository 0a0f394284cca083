//! The questions that the layers above ask of the tables, beyond one row by its key.

use std::io;
use std::ops::{ControlFlow, Range};

use itertools::Itertools;
use rusqlite::{OptionalExtension, Params, params, params_from_iter};

use super::Tables;
use super::extents::ExtentIndex;
use super::frames::FrameIndex;
use super::schema::primary_key;
use crate::format::{
    Entry, EventRow, Inode, JobRow, Life, Loss, NEVER, Packed, PolicyRow, Reservation, Roster,
    RosterRow, Sql, Table, Tail, View, Xattr,
};
use crate::store::Policy;

/// Offsets in files end where SQLite's integers do, as they do for the kernel.
pub(super) fn signed(number: u64) -> i64 {
    number.min(i64::MAX as u64) as i64
}

impl Tables {
    /// Up to `limit` rows that meet a condition.
    pub(in crate::meta) fn versions<T: Table>(
        &self,
        condition: &str,
        values: impl Params,
        limit: usize,
    ) -> io::Result<Vec<(Life, T)>> {
        let mut found = Vec::new();
        self.scan(&format!("{} {condition}", T::SELECT), values, |life, row| {
            found.push((life, row));
            if found.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        Ok(found)
    }

    /// All rows that a whole statement selects.
    pub(in crate::meta) fn query<T: Table>(
        &self,
        sql: &str,
        values: impl Params,
    ) -> io::Result<Vec<(Life, T)>> {
        let mut found = Vec::new();
        self.scan(sql, values, |life, row| {
            found.push((life, row));
            ControlFlow::Continue(())
        })?;
        Ok(found)
    }

    fn rows<T: Table>(
        &self,
        condition: &str,
        values: impl Params,
        limit: usize,
    ) -> io::Result<Vec<T>> {
        Ok(self.versions(condition, values, limit)?.into_iter().map(|(_, row)| row).collect())
    }

    /// All rows of a small table that snapshots do not keep, in the order of their keys.
    pub fn all<T: Table>(&self) -> io::Result<Vec<T>> {
        self.rows(&format!("ORDER BY {}", primary_key::<T>().join(", ")), [], usize::MAX)
    }

    /// The first value of a query's first row.
    pub(super) fn number(&self, sql: &str, values: impl Params) -> io::Result<Option<i64>> {
        let statement = self.db.prepare_cached(sql);
        self.checked(statement.and_then(|mut it| it.query_row(values, |row| row.get(0)).optional()))
    }

    pub fn extents(&self) -> ExtentIndex<'_> {
        ExtentIndex(self)
    }

    pub fn frames(&self) -> FrameIndex<'_> {
        FrameIndex(self)
    }

    /// The folder whose settings and quotas a live file falls under: the oldest in which it has a
    /// name, or for an orphan the one that it was last in.
    pub fn home_of(&self, file: &Inode) -> io::Result<Option<u64>> {
        if file.links == 0 {
            return Ok(Some(file.parent).filter(|parent| *parent != 0));
        }
        let sql =
            "SELECT parent FROM entries INDEXED BY entries_by_inode WHERE ino = ? AND died = ?
            ORDER BY parent LIMIT 1";
        Ok(self.number(sql, params![signed(file.ino), NEVER])?.map(|parent| parent as u64))
    }

    /// Whether any generation has it.
    pub fn has_inode(&self, ino: u64) -> io::Result<bool> {
        Ok(self.number("SELECT 1 FROM inodes WHERE ino = ?", [signed(ino)])?.is_some())
    }

    pub fn has_tail(&self, span: u64, end: u64) -> io::Result<bool> {
        let sql = "SELECT 1 FROM tails WHERE span = ? AND end = ?";
        Ok(self.number(sql, [span, end].map(signed))?.is_some())
    }

    /// All that is set aside for a file.
    pub fn reserved_bytes(&self, ino: u64) -> io::Result<u64> {
        let sql = "SELECT coalesce(sum(end - start), 0) FROM reservations WHERE ino = ?";
        Ok(self.number(sql, [signed(ino)])?.unwrap_or(0) as u64)
    }

    pub fn policy_of(&self, span: u64) -> io::Result<Policy> {
        self.get::<PolicyRow>(View::LIVE, &(span,))?
            .map_or(Ok(Policy::DEFAULT), |it| Policy::of(&it))
    }

    /// Comes with a span's first segment or tail.
    pub fn record_policy(&mut self, span: u64, policy: &Policy) -> io::Result<()> {
        if policy.is_default() || self.get::<PolicyRow>(View::LIVE, &(span,))?.is_some() {
            return Ok(());
        }
        policy.row(span).map_or(Ok(()), |row| self.put(row))
    }

    /// Some of a folder's entries in their order, from a cookie on, and the cookie at which there
    /// may be more. It looks at `limit` live rows, and for a snapshot at as many dead ones.
    pub fn entries(
        &self,
        view: View,
        parent: u64,
        cookie: u64,
        limit: usize,
    ) -> io::Result<(Vec<Entry>, Option<u64>)> {
        let (mut entries, mut next) = (Vec::new(), None::<u64>);
        let kinds = [("live", '='), ("dead", '<')];
        for (kind, test) in &kinds[..if view == View::LIVE { 1 } else { 2 }] {
            let sql = format!(
                "SELECT * FROM entries INDEXED BY {kind}_entries_in_order
                WHERE parent = ? AND cookie >= ? AND died {test} {NEVER} ORDER BY cookie"
            );
            let (mut count, mut last) = (0, cookie);
            self.scan(&sql, [parent, cookie].map(signed), |life, entry: Entry| {
                // The versions of a name share its cookie, and must not be parted.
                if count >= limit && entry.cookie > last {
                    next = Some(entry.cookie.min(next.unwrap_or(u64::MAX)));
                    return ControlFlow::Break(());
                }
                (count, last) = (count + 1, entry.cookie);
                entries.extend(life.is_seen_in(view).then_some(entry));
                ControlFlow::Continue(())
            })?;
        }
        entries.retain(|entry| next.is_none_or(|next| entry.cookie < next));
        entries.sort_by_key(|entry| entry.cookie);
        Ok((entries, next))
    }

    /// An inode's names, in every generation.
    pub fn names_of(&self, ino: u64) -> io::Result<Vec<(Life, Entry)>> {
        self.versions("INDEXED BY entries_by_inode WHERE ino = ?", [signed(ino)], usize::MAX)
    }

    /// The first generation from this one on in which a row of a table has died.
    pub fn first_death<T: Table>(&self, from: u32) -> io::Result<Option<u32>> {
        let sql = format!(
            "SELECT died FROM {0} INDEXED BY dead_{0} WHERE died >= ? AND died < {NEVER}
            ORDER BY died LIMIT 1",
            T::NAME
        );
        Ok(self.number(&sql, [from])?.map(|died| died as u32))
    }

    /// Up to `limit` rows that died in a generation, and were not born before `life.born`.
    pub fn dead_within<T: Table>(&self, life: Life, limit: usize) -> io::Result<Vec<T>> {
        let condition =
            format!("INDEXED BY dead_{} WHERE died = ? AND born >= ? AND died < {NEVER}", T::NAME);
        self.rows(&condition, [life.died, life.born], limit)
    }

    pub fn xattrs(&self, view: View, ino: u64) -> io::Result<Vec<Xattr>> {
        let condition = "WHERE ino = ?1 AND died > ?2 AND born <= ?2 ORDER BY name";
        self.rows(condition, params![signed(ino), view.0], usize::MAX)
    }

    /// The first `limit` tails of a span that end within a range.
    pub fn tails(&self, span: u64, ends: Range<u64>, limit: usize) -> io::Result<Vec<Tail>> {
        let values = [span, ends.start, ends.end].map(signed);
        self.rows("WHERE span = ? AND end > ? AND end <= ?", values, limit)
    }

    /// In the order of their offsets.
    pub fn losses_in(&self, span: u64) -> io::Result<Vec<Loss>> {
        self.rows("WHERE span = ? ORDER BY start", [span as i64], usize::MAX)
    }

    /// The first `limit` whose names start so, and go on in ASCII.
    pub fn jobs_named_like(&self, prefix: &[u8], limit: usize) -> io::Result<Vec<JobRow>> {
        self.rows("WHERE name >= ? AND name < ?", [prefix, &[prefix, &[0x80]].concat()], limit)
    }

    /// The generation that the live rows are being made like. Until then they need not agree.
    pub fn restore_under_way(&self) -> io::Result<Option<View>> {
        let row = self.get::<JobRow>(View::LIVE, &(JobRow::RESTORE.to_vec().into(),))?;
        Ok(row.and_then(|row| row.cursor.checked_sub(1)).map(|generation| View(generation as u32)))
    }

    pub fn last_event(&self) -> io::Result<Option<EventRow>> {
        Ok(self.rows("ORDER BY serial DESC", [], 1)?.pop())
    }

    /// The first `limit` of a file's that overlap a range, whole.
    pub fn reservations(
        &self,
        ino: u64,
        range: Range<u64>,
        limit: usize,
    ) -> io::Result<Vec<Reservation>> {
        let sql = format!("{} WHERE ino = ? AND end > ? ORDER BY end", Reservation::SELECT);
        let mut found = Vec::new();
        self.scan(&sql, [ino, range.start].map(signed), |_, row: Reservation| {
            if row.start >= range.end || found.len() >= limit {
                return ControlFlow::Break(());
            }
            found.push(row);
            ControlFlow::Continue(())
        })?;
        Ok(found)
    }

    /// Where a file's last reservation ends, or zero.
    pub fn reserved_until(&self, ino: u64) -> io::Result<u64> {
        let last: Vec<Reservation> =
            self.rows("WHERE ino = ? ORDER BY end DESC LIMIT 1", [signed(ino)], 1)?;
        Ok(last.first().map_or(0, |row| row.end))
    }

    pub fn orphans(&self) -> io::Result<Vec<Inode>> {
        let condition = format!("INDEXED BY orphans WHERE links = 0 AND died = {NEVER}");
        self.rows(&condition, [], usize::MAX)
    }

    pub fn roster(&self) -> io::Result<Roster> {
        Ok(self.expect::<RosterRow>(View::LIVE, &(0,))?.roster.0)
    }

    /// It takes effect with the next commit.
    pub fn set_roster(&mut self, roster: Roster) -> io::Result<()> {
        self.put(RosterRow { id: 0, roster: Packed(roster) })
    }

    /// Up to `limit` rows of every generation, in the table's order, after the one given.
    pub fn page<T: Table>(
        &self,
        after: Option<&(Life, T)>,
        limit: usize,
    ) -> io::Result<Vec<(Life, T)>> {
        let order = primary_key::<T>();
        let columns = order.join(", ");
        let Some((life, row)) = after else {
            return self.versions(&format!("ORDER BY {columns}"), [], limit);
        };
        let key = row.key();
        let values: Vec<Sql> = T::key_values(&key).chain([life.died.into()]).collect();
        let place = |name| T::KEY_COLUMNS.iter().take_while(|it| *it != name).count() + 1;
        let marks = order.iter().map(|name| format!("?{}", place(name))).join(", ");
        let condition = format!("WHERE ({columns}) > ({marks}) ORDER BY {columns}");
        self.versions(&condition, params_from_iter(values), limit)
    }
}
