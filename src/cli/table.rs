//! Columns that line up, whatever characters their cells hold.

use std::fmt;
use std::io::IsTerminal;

use unicode_width::UnicodeWidthStr;

use crate::text::printable;

pub struct Table {
    rows: Vec<Row>,
    /// So many columns are text, and the rest numbers.
    text_columns: usize,
}

#[derive(Default)]
pub struct Row {
    cells: Vec<String>,
    /// A column, and its colour.
    pub colour: Option<(usize, u8)>,
    pub note: Option<String>,
}

impl Table {
    pub fn new(heads: &[&str], text_columns: usize) -> Self {
        let mut table = Self { rows: Vec::new(), text_columns };
        table.add(heads);
        table
    }

    pub fn add(&mut self, cells: impl IntoIterator<Item = impl AsRef<str>>) -> &mut Row {
        let cells = cells.into_iter().map(|cell| printable(cell.as_ref())).collect();
        self.rows.push(Row { cells, ..Row::default() });
        self.rows.last_mut().expect("it was just added")
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let width = |column: usize| self.rows.iter().map(|row| row.cells[column].width()).max();
        let widths: Vec<usize> = (0..self.rows[0].cells.len()).filter_map(width).collect();
        for Row { cells, colour, note } in &self.rows {
            let pad = |(column, cell): (usize, &String)| {
                // Some characters are two columns wide, which `format!` counts as one.
                let room = " ".repeat(widths[column] - cell.width());
                let cell = colour
                    .filter(|it| it.0 == column)
                    .map_or(cell.clone(), |it| painted(cell, it.1));
                if column < self.text_columns { cell + &room } else { room + &cell }
            };
            let note = note.iter().map(|note| format!("({})", printable(note)));
            let line: Vec<String> = cells.iter().enumerate().map(pad).chain(note).collect();
            writeln!(out, "{}", line.join("  ").trim_end())?;
        }
        Ok(())
    }
}

pub fn is_steerable() -> bool {
    std::io::stdout().is_terminal() && std::env::var_os("TERM").is_none_or(|it| it != "dumb")
}

pub fn painted(text: &str, colour: u8) -> String {
    let is_wanted = is_steerable() && std::env::var_os("NO_COLOR").is_none_or(|it| it.is_empty());
    if is_wanted { format!("\x1b[{colour}m{text}\x1b[0m") } else { text.into() }
}
