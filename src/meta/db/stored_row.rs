//! A row as SQLite holds it: with its generations, and a checksum that is verified at each read.

use std::ops::ControlFlow;

use rusqlite::{Connection, Params, ffi};

use crate::format::{Column, Life, Sql, Table, encode, sector};

/// As its table has them.
pub(super) fn stored_values<T: Table>(
    life: Life,
    row: &T,
    sum: u64,
) -> impl Iterator<Item = Sql<'_>> {
    row.values().chain([life.born.into(), life.died.into(), Sql::Integer(sum as i64)])
}

/// Hands a query's rows to `each`, after checking their sums.
pub fn scan<T: Table>(
    db: &Connection,
    sql: &str,
    values: impl Params,
    mut each: impl FnMut(Life, T) -> ControlFlow<()>,
) -> rusqlite::Result<()> {
    let verified = |sql_row: &rusqlite::Row| {
        let (row, next) = T::from_sql(sql_row)?;
        let column = |at| sql_row.get_ref(next + at).ok();
        let life = Life { born: u32::from_sql(column(0)?)?, died: u32::from_sql(column(1)?)? };
        (u64::from_sql(column(2)?)? == row_sum(life, &row).0).then_some((life, row))
    };
    let bad_sum = || {
        let why = format!("a row of {} fails its checksum", T::NAME);
        rusqlite::Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_CORRUPT), Some(why))
    };
    let mut statement = db.prepare_cached(sql)?;
    let mut rows = statement.query(values)?;
    while let Some(row) = rows.next()? {
        let (life, row) = verified(row).ok_or_else(bad_sum)?;
        if each(life, row).is_break() {
            break;
        }
    }
    Ok(())
}

/// A row's checksum, and its encoded length.
pub fn row_sum<T: Table>(life: Life, row: &T) -> (u64, u64) {
    let bytes = encode(&(T::NAME, life, row));
    (sector::hash(0, &bytes), (bytes.len() - T::NAME.len()) as u64)
}
