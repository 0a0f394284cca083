//! Fills new tables from checkpoints, several times as fast as changes are applied one by one.
//!
//! A row whose key cannot be there yet needs no lookup, and goes in with its neighbours, in one
//! statement.

use std::any::Any;
use std::io;
use std::ops::ControlFlow;

use super::Tables;
use super::stored_row::{row_sum, stored_values};
use crate::format::{Apply, FramesRow, Key, Life, Sql, Table, Visitor, for_each_table};

const ROWS_PER_STATEMENT: usize = 64;
/// A longer row is not kept waiting for others.
const MAX_WAITING_ROW_BYTES: u64 = 4096;

pub struct Loader<'a> {
    tables: &'a mut Tables,
    waiting: Option<Box<dyn Waiting>>,
    /// Whether rows may come a second time.
    pub expects_changes: bool,
    /// The highest key that has come, by table.
    highest: Vec<(&'static str, Key)>,
}

/// Rows of one table, each with its checksum.
struct Rows<T> {
    rows: Vec<(Life, T, u64)>,
    statement: String,
}

trait Waiting: Any {
    fn insert(&mut self, tables: &Tables) -> io::Result<()>;
}

impl<T: Table> Rows<T> {
    fn new() -> Self {
        let row = format!("({}?, ?, ?)", "?, ".repeat(T::COLUMNS.len()));
        let values = vec![row; ROWS_PER_STATEMENT].join(", ");
        Self {
            rows: Vec::new(),
            statement: format!("INSERT OR FAIL INTO {} VALUES {values}", T::NAME),
        }
    }
}

impl<T: Table> Waiting for Rows<T> {
    fn insert(&mut self, tables: &Tables) -> io::Result<()> {
        if self.rows.len() == ROWS_PER_STATEMENT {
            tables.run(&self.statement, self.rows.iter().flat_map(values))?;
        } else {
            self.rows.iter().try_for_each(|row| tables.run(T::REPLACE, values(row)))?;
        }
        self.rows.clear();
        Ok(())
    }
}

fn values<T: Table>((life, row, sum): &(Life, T, u64)) -> impl Iterator<Item = Sql<'_>> {
    stored_values(*life, row, *sum)
}

impl<'a> Loader<'a> {
    /// The tables must be empty.
    pub fn new(tables: &'a mut Tables) -> Self {
        Self { tables, waiting: None, expects_changes: false, highest: Vec::new() }
    }

    /// Of all that it has been given.
    pub fn sum(&self) -> u64 {
        self.tables.totals.sum
    }

    /// The tables hold all the rows only after this.
    pub fn flush(&mut self) -> io::Result<()> {
        self.waiting.as_mut().map_or(Ok(()), |waiting| waiting.insert(self.tables))
    }

    /// Whether a row is sure not to have come before.
    fn is_new<T: Table>(&mut self, row: &T) -> bool {
        let key = T::any_key(row.key());
        match self.highest.iter_mut().rfind(|(table, _)| *table == T::NAME) {
            Some((_, highest)) if key <= *highest => return !self.expects_changes,
            Some((_, highest)) => *highest = key,
            None => self.highest.push((T::NAME, key)),
        }
        true
    }
}

impl Apply for Loader<'_> {
    fn write_row<T: Table>(&mut self, life: Life, row: &T) -> io::Result<()> {
        self.tables.bound_unsettled()?;
        // Settling looks for the frames that have been counted, so those cannot wait.
        if !self.is_new(row) || T::NAME == FramesRow::NAME {
            return self.flush().and_then(|()| self.tables.write_row(life, row));
        }
        if !self.waiting.as_deref().is_some_and(|it| (it as &dyn Any).is::<Rows<T>>()) {
            self.flush()?;
            self.waiting = Some(Box::new(Rows::<T>::new()));
        }
        let waiting = self.waiting.as_deref_mut().map(|it| it as &mut dyn Any);
        let Rows { rows, .. } = waiting.and_then(|it| it.downcast_mut()).expect("it was just made");
        let (sum, bytes) = row_sum(life, row);
        rows.push((life, row.clone(), sum));
        self.tables.count(life, row, (sum, bytes), 1)?;
        if rows.len() == ROWS_PER_STATEMENT || bytes > MAX_WAITING_ROW_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    fn erase_row<T: Table>(&mut self, died: u32, key: &T::Key) -> io::Result<bool> {
        self.flush()?;
        self.tables.bound_unsettled()?;
        self.tables.erase_row::<T>(died, key)
    }
}

/// Fills empty tables with the rows of others.
pub fn copy(from: &Tables, mut into: Tables) -> io::Result<Tables> {
    struct Copier<'a>(&'a Tables, Loader<'a>);
    impl Visitor for Copier<'_> {
        fn visit<T: Table>(&mut self) -> io::Result<()> {
            let mut written = Ok(());
            self.0.scan(T::SELECT, [], |life, row: T| {
                written = self.1.write_row(life, &row);
                if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })?;
            written.and_then(|()| self.1.flush())
        }
    }
    for_each_table(&mut Copier(from, Loader::new(&mut into)))?;
    if into.totals != from.totals {
        return Err(from.damaged("its rows do not add up to their sum"));
    }
    into.load_counters()?;
    Ok(into)
}
