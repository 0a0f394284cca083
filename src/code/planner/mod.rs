//! Turns "these cells are usable, those are wanted" into a plan, for any [`Frame`].
//!
//! `routes` finds out what can be computed and in which order. This module then walks back from
//! the wanted cells, and picks for each row the sources that add the fewest reads.

mod joint;
mod routes;

use itertools::Itertools;

use super::frame::{Frame, Row};
use super::program::{Program, Value};
use super::{CellSet, Plan, Unrecoverable};
use joint::Formula;
use routes::{Routes, Stage};

pub fn plan(frame: &Frame, wanted: &CellSet, usable: &CellSet) -> Result<Plan, Unrecoverable> {
    let unwanted_reads = |plan: &Plan| {
        plan.reads().iter().filter(|&&symbol| !wanted.contains(symbol / frame.sub_cells)).count()
    };
    let plans = decodings(frame, wanted, usable)?.into_iter().chain(repair(frame, wanted, usable));
    Ok(plans.min_by_key(unwanted_reads).expect("there is a decoding"))
}

/// Whether the data cells determine all others.
pub fn can_encode(frame: &Frame) -> bool {
    let data = frame.data_cells.iter().copied().collect();
    Routes::find(frame, &(0..frame.cells()).collect(), &data).is_ok()
}

/// The MSR repair, if one whole node is wanted and is all that is missing.
fn repair(frame: &Frame, wanted: &CellSet, usable: &CellSet) -> Option<Plan> {
    let (msr, height) = (frame.msr.as_ref()?, frame.rows.len());
    let missing = (0..frame.cells()).filter(|&cell| !usable.contains(cell)).collect_vec();
    let lost = missing.iter().map(|cell| cell / height).all_equal_value().ok()?;
    let is_whole = missing.len() == height && missing.iter().all(|&cell| wanted.contains(cell));
    is_whole.then(|| msr.repair_in_place(frame, lost))?
}

/// One or two plans that decode whole cells.
fn decodings(
    frame: &Frame,
    wanted: &CellSet,
    usable: &CellSet,
) -> Result<Vec<Plan>, Unrecoverable> {
    let routes = Routes::find(frame, wanted, usable)?;
    let attempt = |goals: &CellSet| {
        let values = vec![None; frame.cells()];
        let (program, detours) = (Program::new(frame.symbols()), CellSet::default());
        Walk { frame, routes: &routes, usable, program, values, detours }.run(wanted, goals)
    };
    let (plan, mut detours) = attempt(wanted);
    if detours.is_empty() {
        return Ok(vec![plan]);
    }
    // A lower row that must be decoded anyway gives its cells for free to all the rows above it,
    // also to those that were planned before the need for it was known.
    detours.extend(wanted.iter());
    Ok(vec![plan, attempt(&detours).0])
}

struct Walk<'a> {
    frame: &'a Frame,
    routes: &'a Routes,
    usable: &'a CellSet,
    program: Program,
    /// The cells that are read or computed so far.
    values: Vec<Option<Value>>,
    /// The cells that were computed only because others need them.
    detours: CellSet,
}

impl Walk<'_> {
    fn run(mut self, wanted: &CellSet, goals: &CellSet) -> (Plan, CellSet) {
        let (free, missing): (Vec<_>, Vec<_>) =
            wanted.iter().partition(|&c| self.usable.contains(c));
        for cell in free {
            self.obtain(cell);
        }
        for stage in 0..self.routes.stages.len() {
            let is_due = |&cell: &usize| self.routes.stage_of[cell] == Some(stage);
            let due = goals.iter().filter(is_due).filter(|&cell| self.values[cell].is_none());
            let due = due.collect_vec();
            if !due.is_empty() {
                self.compute(stage, &due);
            }
        }
        let result = |cell| self.frame.symbols_of(cell).zip(self.values[cell].expect("computed")..);
        let results = missing.into_iter().flat_map(result).collect_vec();
        (self.program.finish(&results), self.detours)
    }

    /// Reads or computes `cell`, unless it is at hand.
    fn obtain(&mut self, cell: usize) -> Value {
        if let (None, Some(stage)) = (self.values[cell], self.routes.stage_of[cell]) {
            self.detours.insert(cell);
            self.compute(stage, &[cell]);
        }
        *self.values[cell].get_or_insert(self.frame.symbols_of(cell).start)
    }

    fn compute(&mut self, stage: usize, cells: &[usize]) {
        match &self.routes.stages[stage] {
            Stage::Row(row) => self.decode_row(&self.frame.rows[*row], stage, cells),
            Stage::Joint(formula) => self.apply(formula),
        }
    }

    fn decode_row(&mut self, row: &Row, stage: usize, cells: &[usize]) {
        let targets = row.cells.iter().positions(|cell| cells.contains(cell)).collect_vec();
        let sources = loop {
            let cost = |&position: &usize| self.cost(row.cells[position]);
            let is_ready = |&cell: &usize| self.is_ready(cell, stage) && !cells.contains(&cell);
            let candidates = row.cells.iter().positions(is_ready).sorted_by_key(cost).collect_vec();
            let choices = row.code.sources(&candidates, &targets).into_iter();
            let sources = choices.min_by_key(|sources| sources.iter().map(cost).sum::<usize>());
            let sources = sources.expect("the route to these cells leads through this row");
            // A detour brings more cells to hand than the one asked for, so choose again after it.
            match sources.iter().find(|&position| cost(position) > 1) {
                Some(&position) => self.obtain(row.cells[position]),
                None => break sources,
            };
        };
        // All that the sources determine is defined. Whatever nobody uses is dropped in the end.
        let mut gained = row.code.determined(&sources);
        gained.retain(|&position| self.values[row.cells[position]].is_none());
        let sources = sources.into_iter().map(|at| (at, self.obtain(row.cells[at]))).collect_vec();
        let gained = gained.into_iter().map(|at| (at, self.fresh(row.cells[at]))).collect_vec();
        row.code.define(&mut self.program, &sources, &gained);
    }

    fn apply(&mut self, formula: &Formula) {
        let width = self.frame.sub_cells;
        let input = |&symbol: &usize| self.obtain(symbol / width) + symbol % width;
        let inputs = formula.symbols.iter().map(input).collect();
        let first = self.fresh(formula.cell);
        self.program.define((first..first + width).collect(), formula.matrix.clone(), inputs);
    }

    fn fresh(&mut self, cell: usize) -> Value {
        *self.values[cell].insert(self.program.fresh(self.frame.sub_cells))
    }

    /// Whether `stage` can use `cell` without going round in a circle.
    fn is_ready(&self, cell: usize, stage: usize) -> bool {
        self.values[cell].is_some()
            || self.usable.contains(cell)
            || self.routes.stage_of[cell].is_some_and(|earlier| earlier < stage)
    }

    /// About how many more cells must be read to have `cell`.
    fn cost(&self, cell: usize) -> usize {
        match self.values[cell] {
            Some(_) => 0,
            None if self.usable.contains(cell) => 1,
            None => self.frame.nodes + 1,
        }
    }
}
