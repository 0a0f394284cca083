//! Encoding and ordinary decoding of an MSR row: both solve its checks for r cells.

use itertools::Itertools;

use super::solver::{Plane, solve};
use super::{Label, Msr};
use crate::code::frame::{Check, RowCode};
use crate::code::program::{Program, Value};

pub struct MsrRow {
    pub msr: Msr,
    pub labels: Vec<Label>,
}

/// The checks on `cells`, of which the first r are the unknown ones.
fn planes(msr: &Msr, cells: &[(Label, Value)]) -> Vec<Plane> {
    let plane = |plane| {
        let terms = cells.iter().flat_map(|&(label, first)| {
            msr.blocks.terms(label, plane).into_iter().map(move |(sub, c)| (first + sub, c))
        });
        let unknowns = cells[..msr.redundancy].iter().map(|cell| cell.1 + plane).collect();
        Plane { unknowns, terms: terms.collect() }
    };
    (0..msr.sub_cells).map(plane).collect()
}

/// The checks on cells with these labels, if they lay side by side from symbol 0 on.
fn planes_in_order(msr: &Msr, labels: &[Label]) -> Vec<Plane> {
    planes(msr, &labels.iter().copied().zip((0..).step_by(msr.sub_cells)).collect_vec())
}

/// Whether the rest of a row determines r cells that have these labels.
pub fn can_solve_for(msr: &Msr, labels: &[Label]) -> bool {
    solve(&planes_in_order(msr, labels)).is_some()
}

impl MsrRow {
    fn others(&self, positions: &[usize]) -> Vec<usize> {
        (0..self.labels.len()).filter(|position| !positions.contains(position)).collect()
    }

    fn can_solve_for<'a>(&self, positions: impl Iterator<Item = &'a usize>) -> bool {
        can_solve_for(&self.msr, &positions.map(|&at| self.labels[at]).collect_vec())
    }

    /// `candidates` without the latest ones that a decoder can spare, if they suffice. Some r
    /// cells of an `msr` row may be dependent when extra parities are among them, hence the search.
    fn fewest(&self, candidates: &[usize]) -> Option<Vec<usize>> {
        let unknown = self.others(candidates);
        let surplus = self.msr.redundancy.checked_sub(unknown.len())?;
        let mut choices = candidates.iter().copied().rev().combinations(surplus);
        let spared = choices.find(|spared| self.can_solve_for(unknown.iter().chain(spared)))?;
        Some(candidates.iter().copied().filter(|position| !spared.contains(position)).collect())
    }
}

impl RowCode for MsrRow {
    fn determined(&self, known: &[usize]) -> Vec<usize> {
        self.fewest(known).map_or_else(Vec::new, |_| self.others(known))
    }

    fn sources(&self, candidates: &[usize], _: &[usize]) -> Vec<Vec<usize>> {
        self.fewest(candidates).into_iter().collect()
    }

    fn define(
        &self,
        program: &mut Program,
        sources: &[(usize, Value)],
        targets: &[(usize, Value)],
    ) {
        let unknown = self.others(&sources.iter().map(|source| source.0).collect_vec());
        let unknown = unknown.into_iter().map(|at| {
            let target = targets.iter().copied().find(|target| target.0 == at);
            target.unwrap_or_else(|| (at, program.fresh(self.msr.sub_cells)))
        });
        let cells = unknown.chain(sources.iter().copied());
        let cells = cells.map(|(at, value)| (self.labels[at], value)).collect_vec();
        solve(&planes(&self.msr, &cells)).expect("the sources determine the row").define(program);
    }

    fn checks(&self) -> Vec<Check> {
        let planes = planes_in_order(&self.msr, &self.labels);
        let check = |(plane, t): (&Plane, usize)| {
            plane.terms.iter().map(|(symbol, column)| (*symbol, column[t])).collect()
        };
        planes.iter().cartesian_product(0..self.msr.redundancy).map(check).collect()
    }

    fn is_underdetermined(&self, loose: &[usize]) -> bool {
        let r = self.msr.redundancy;
        loose.len() > r && self.can_solve_for(loose[..r].iter())
    }
}
