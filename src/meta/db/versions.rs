//! Finds the rows that one generation sees and another does not, and looks at few others.
//!
//! Dead rows are indexed by their death, and rows after the first snapshot by their birth.

use std::io;
use std::ops::ControlFlow;

use itertools::Itertools;
use rusqlite::params_from_iter;

use super::Tables;
use super::queries::signed;
use crate::format::{Entry, Extent, Inode, Life, NEVER, Sql, Table, View};

/// A clause that names an index, and its columns after that of the owner.
type Order = (&'static str, &'static [&'static str]);

pub trait Versioned: Table {
    /// The column with the inode that a row belongs to.
    const OWNER: Option<&str>;
    const BY_BIRTH: Order;
    const BY_DEATH: Order;
}

impl Versioned for Inode {
    const OWNER: Option<&str> = None;
    const BY_BIRTH: Order = ("INDEXED BY later_inodes", &["born", "ino"]);
    const BY_DEATH: Order = ("INDEXED BY dead_inodes", &["died", "born", "ino"]);
}

impl Versioned for Entry {
    const OWNER: Option<&str> = Some("parent");
    const BY_BIRTH: Order = ("INDEXED BY later_entries", &["born", "name"]);
    const BY_DEATH: Order = ("INDEXED BY dead_entries_by_folder", &["died", "name"]);
}

impl Versioned for Extent {
    const OWNER: Option<&str> = Some("ino");
    const BY_BIRTH: Order = ("INDEXED BY later_extents", &["born", "end"]);
    const BY_DEATH: Order = ("", &["died", "end"]);
}

/// A search that goes in steps.
pub struct VersionCursor<T> {
    /// It names an index, and picks its rows.
    condition: String,
    order: &'static [&'static str],
    owner: Option<u64>,
    /// The first of the columns lies after the one, up to and with the other.
    generations: (u32, u32),
    seen_in: Option<View>,
    last: Option<(Life, T)>,
    pub is_done: bool,
}

impl<T: Versioned> VersionCursor<T> {
    /// For the rows of an inode, or the inodes, that `view` has and `other` lacks.
    pub fn only_in(view: View, other: View, owner: u64) -> Self {
        // An index of some rows serves only a query that spells its condition.
        let ((index, order), rows) = match view.0 > other.0 {
            true => (T::BY_BIRTH, "born <> 0".into()),
            false if T::BY_DEATH.0.is_empty() => (T::BY_DEATH, "1".into()),
            false => (T::BY_DEATH, format!("died < {NEVER}")),
        };
        let owned = T::OWNER.map_or(String::new(), |column| format!(" AND {column} = ?"));
        Self {
            condition: format!("{index} WHERE {rows}{owned}"),
            order,
            owner: T::OWNER.map(|_| owner),
            generations: (view.0.min(other.0), view.0.max(other.0)),
            seen_in: Some(view),
            last: None,
            is_done: false,
        }
    }
}

impl VersionCursor<Extent> {
    pub fn all_dead() -> Self {
        Self {
            condition: format!("INDEXED BY dead_extents WHERE died < {NEVER}"),
            order: &["died", "born", "ino", "end"],
            owner: None,
            generations: (0, View::LIVE.0),
            seen_in: None,
            last: None,
            is_done: false,
        }
    }
}

impl<T: Table> VersionCursor<T> {
    /// It looks at `limit` rows, and moves on only if it succeeds.
    pub fn next(&mut self, tables: &Tables, mut limit: usize) -> io::Result<Vec<(Life, T)>> {
        let start: Vec<Sql> = match &self.last {
            Some((life, row)) => self.order.iter().map(|it| value_of(*life, row, it)).collect(),
            None => vec![self.generations.0.into()],
        };
        let sql = format!(
            "{} {} AND ({}) > ({}) ORDER BY {}",
            T::SELECT,
            self.condition,
            self.order[..start.len()].join(", "),
            start.iter().map(|_| '?').join(", "),
            self.order.join(", ")
        );
        let values = self.owner.map(|ino| Sql::Integer(signed(ino))).into_iter().chain(start);
        let (mut found, mut last) = (Vec::new(), None);
        tables.scan(&sql, params_from_iter(values), |life, row: T| {
            if (if self.order[0] == "born" { life.born } else { life.died }) > self.generations.1 {
                return ControlFlow::Break(());
            }
            limit -= 1;
            last = (limit == 0).then(|| (life, row.clone()));
            found.extend(self.seen_in.is_none_or(|it| life.is_seen_in(it)).then_some((life, row)));
            if limit == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        (self.is_done, self.last) = (last.is_none(), last);
        Ok(found)
    }
}

fn value_of<'a, T: Table>(life: Life, row: &'a T, column: &str) -> Sql<'a> {
    match T::COLUMNS.iter().zip(row.values()).find(|(name, _)| **name == column) {
        Some((_, value)) => value,
        None if column == "born" => life.born.into(),
        None => life.died.into(),
    }
}
