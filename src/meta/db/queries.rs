//! The questions that the layers above ask of the tables, beyond one row by its key.

use std::io;
use std::ops::{ControlFlow, Range};

use rusqlite::{Params, params, params_from_iter};

use super::Tables;
use crate::format::{
    Entry, Extent, Inode, Life, NEVER, Packed, Roster, RosterRow, Sql, Table, Tail, View, Xattr,
};

/// Offsets in files end where SQLite's integers do, as they do for the kernel.
fn signed(number: u64) -> i64 {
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

    /// All rows of a small table that snapshots do not keep.
    pub fn all<T: Table>(&self) -> io::Result<Vec<T>> {
        self.rows("", [], usize::MAX)
    }

    /// A folder's entries in their order, from a cookie on.
    pub fn entries(
        &self,
        view: View,
        parent: u64,
        cookie: u64,
        limit: usize,
    ) -> io::Result<Vec<Entry>> {
        let condition = "INDEXED BY entries_in_order
            WHERE parent = ?1 AND cookie >= ?2 AND died > ?3 AND born <= ?3 ORDER BY cookie";
        self.rows(condition, params![signed(parent), signed(cookie), view.0], limit)
    }

    /// The first `limit` extents that overlap a range of a file, whole.
    pub fn extents(
        &self,
        view: View,
        ino: u64,
        range: Range<u64>,
        limit: usize,
    ) -> io::Result<Vec<Extent>> {
        let sql = "SELECT * FROM extents
            WHERE ino = ?1 AND end > ?2 AND died > ?3 AND born <= ?3 ORDER BY end";
        let mut found = Vec::new();
        self.scan(sql, params![signed(ino), signed(range.start), view.0], |_, extent: Extent| {
            let goes_on = extent.end < range.end && found.len() + 1 < limit;
            found.extend((extent.start < range.end && !range.is_empty()).then_some(extent));
            if goes_on { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        Ok(found)
    }

    /// The extents of every generation that point into a span: the first `limit`, by offset.
    pub fn extents_in_span(&self, span: u64, limit: usize) -> io::Result<Vec<(Life, Extent)>> {
        self.versions("WHERE span = ? ORDER BY offset", [signed(span)], limit)
    }

    pub fn xattrs(&self, view: View, ino: u64) -> io::Result<Vec<Xattr>> {
        let condition = "WHERE ino = ?1 AND died > ?2 AND born <= ?2 ORDER BY name";
        self.rows(condition, params![signed(ino), view.0], usize::MAX)
    }

    /// The tails of a span that end within a range.
    pub fn tails(&self, span: u64, ends: Range<u64>) -> io::Result<Vec<Tail>> {
        let values = [span, ends.start, ends.end].map(signed);
        self.rows("WHERE span = ? AND end > ? AND end <= ?", values, usize::MAX)
    }

    pub fn orphans(&self) -> io::Result<Vec<Inode>> {
        self.rows("WHERE links = 0 AND died = ?", [NEVER], usize::MAX)
    }

    pub fn roster(&self) -> io::Result<Roster> {
        Ok(self.expect::<RosterRow>(View::LIVE, &(0,))?.roster.0)
    }

    /// It takes effect with the next commit.
    pub fn set_roster(&mut self, roster: Roster) -> io::Result<()> {
        self.put(RosterRow { id: 0, roster: Packed(roster) })
    }

    /// Up to `limit` rows of every generation, in the order of their keys, after the one given.
    pub fn page<T: Table>(
        &self,
        after: Option<&(Life, T)>,
        limit: usize,
    ) -> io::Result<Vec<(Life, T)>> {
        let Some((life, row)) = after else {
            return self.versions(&format!("ORDER BY {}died", T::KEY_COLUMNS), [], limit);
        };
        let key = row.key();
        let values: Vec<Sql> = T::key_values(&key).chain([life.died.into()]).collect();
        let (columns, marks) = (T::KEY_COLUMNS, vec!["?"; values.len()].join(", "));
        let condition = format!("WHERE ({columns}died) > ({marks}) ORDER BY {columns}died");
        self.versions(&condition, params_from_iter(values), limit)
    }
}
