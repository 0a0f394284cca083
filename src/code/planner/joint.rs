//! Solves for cells that no single row determines, by elimination on all the checks that bear on
//! them. This is what makes the planner exact, and it is the only user of the outer checks.

use itertools::Itertools;

use crate::code::CellSet;
use crate::code::frame::{Check, Frame, Row};
use crate::gf::{Basis, Matrix};

/// Elimination is cubic, and takes seconds beyond this. No promise of an MSR code depends on
/// solving its rows together, so one with more checks does without.
const MAX_MSR_CHECKS: usize = 2048;

/// `cell = matrix · symbols`.
pub struct Formula {
    pub cell: usize,
    pub matrix: Matrix,
    pub symbols: Vec<usize>,
}

pub struct Joint<'a> {
    frame: &'a Frame,
    /// The checks, with the unknown symbols as pivots.
    basis: Basis,
    /// The unknown cells that are yet to be tried, the next one last.
    untried: Vec<usize>,
}

impl Joint<'_> {
    pub fn new<'a>(frame: &'a Frame, known: &CellSet, wanted: &CellSet) -> Joint<'a> {
        let outer = cells_in(frame, frame.outer_checks.iter());
        let rows = useful_rows(frame, known, &outer);
        let mut row_checks = rows.iter().flat_map(|row| frame.row_checks(row)).collect_vec();
        if frame.msr.is_some() && row_checks.len() > MAX_MSR_CHECKS {
            row_checks.clear();
        }
        // The outer checks come last, so that they are used only where the rows fall short.
        let checks = || row_checks.iter().chain(&frame.outer_checks);
        let mut unknown = cells_in(frame, checks()).iter().collect_vec();
        unknown.retain(|&cell| !known.contains(cell));
        let mut basis = Basis::on(unknown.iter().flat_map(|&cell| frame.symbols_of(cell)));
        for check in checks() {
            basis.insert(dense(frame, check));
        }
        // A formula is dear, and a cell of the outer checks is the likeliest to complete its row.
        unknown.sort_by_key(|&cell| (outer.contains(cell), wanted.contains(cell)));
        Joint { frame, basis, untried: unknown }
    }

    /// A formula for one more cell that is not `known`, if any is determined.
    pub fn next_formula(&mut self, known: &CellSet) -> Option<Formula> {
        loop {
            let cell = self.untried.pop()?;
            if !known.contains(cell)
                && let Some(formula) = self.formula(cell)
            {
                return Some(formula);
            }
        }
    }

    fn formula(&self, cell: usize) -> Option<Formula> {
        let line = |symbol| self.basis.cancel(dense(self.frame, &[(symbol, 1)]));
        let lines: Vec<_> = self.frame.symbols_of(cell).map(line).collect::<Option<_>>()?;
        let is_used = |&symbol: &usize| lines.iter().any(|line| line[symbol] != 0);
        let symbols = (0..self.frame.symbols()).filter(is_used).collect_vec();
        let matrix = Matrix::from_fn(lines.len(), symbols.len(), |y, x| lines[y][symbols[x]]);
        Some(Formula { cell, matrix, symbols })
    }
}

/// The rows that may say something about an unknown cell. A row says nothing if it has too many
/// unknown cells that no other check mentions. So too many lost nodes cost no elimination.
fn useful_rows<'a>(frame: &'a Frame, known: &CellSet, outer: &CellSet) -> Vec<&'a Row> {
    let is_open = |row: &&Row| row.cells.iter().any(|&cell| !known.contains(cell));
    let mut rows = frame.rows.iter().filter(is_open).collect_vec();
    loop {
        let mentions = rows.iter().flat_map(|row| &row.cells).counts();
        let is_loose =
            |&cell: &usize| !known.contains(cell) && !outer.contains(cell) && mentions[&cell] == 1;
        let before = rows.len();
        rows.retain(|row| {
            !row.code.is_underdetermined(&row.cells.iter().positions(is_loose).collect_vec())
        });
        if rows.len() == before {
            return rows;
        }
    }
}

fn cells_in<'a>(frame: &Frame, checks: impl Iterator<Item = &'a Check>) -> CellSet {
    checks.flatten().map(|&(symbol, _)| symbol / frame.sub_cells).collect()
}

fn dense(frame: &Frame, terms: &[(usize, u8)]) -> Vec<u8> {
    let mut line = vec![0; frame.symbols()];
    terms.iter().for_each(|&(symbol, coefficient)| line[symbol] ^= coefficient);
    line
}
