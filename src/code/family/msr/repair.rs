//! The repair of one node from 1/r of each other node.
//!
//! Summing a row's checks the way a helper sums its sub-cells leaves checks on just the helpers'
//! parts and the lost cell. The rows are repaired from the lowest up, since an upper row may have
//! an extra parity on the lost node.

use std::collections::{BTreeMap, HashMap};

use itertools::{Itertools, iproduct};

use super::solver::{Plane, solve};
use super::{Column, Label, Msr, row};
use crate::code::frame::{Frame, NodeRepair};
use crate::code::program::{Program, Value};
use crate::code::{Plan, Spec};
use crate::gf::{Matrix, mul};

/// Sub-cells with their coefficients in r checks.
type Terms = BTreeMap<usize, Column>;

fn add_term(terms: &mut Terms, sub: usize, scale: u8, column: &Column) {
    let sum = terms.entry(sub).or_default();
    sum.iter_mut().zip(column).for_each(|(sum, &entry)| *sum ^= mul(scale, entry));
}

impl NodeRepair for Msr {
    fn sender(&self, lost: usize) -> Plan {
        let (height, parts) = (self.cosets.len(), self.parts());
        let column = height * self.sub_cells;
        let mut program = Program::new(column + height * parts);
        let send = |(row, part)| {
            let (terms, sum) = (self.blocks.part(lost, part), program.fresh(1));
            let inputs = terms.iter().map(|term| row * self.sub_cells + term.0).collect();
            program.define(vec![sum], Matrix::from_fn(1, terms.len(), |_, x| terms[x].1), inputs);
            sum
        };
        let results = (column..).zip(iproduct!(0..height, 0..parts).map(send)).collect_vec();
        program.finish(&results)
    }

    fn rebuilder(&self, frame: &Frame, lost: usize) -> Plan {
        let (height, parts) = (self.cosets.len(), self.parts());
        let messages = (frame.nodes - 1) * height * parts;
        let mut program = Program::new(messages + height * self.sub_cells);
        let sent = |cell: usize, part: usize| {
            // The lost node has no message, so those after it move up.
            let place = if cell / height < lost { cell } else { cell - height };
            place * parts + part
        };
        let column = self.define_column(&mut program, frame, lost, sent);
        program.finish(&(messages..).zip(column).collect_vec())
    }

    fn repair_in_place(&self, frame: &Frame, lost: usize) -> Option<Plan> {
        let single = |part| self.blocks.part(lost, part).into_iter().exactly_one().ok();
        let subs: Vec<_> = (0..self.parts()).map(single).collect::<Option<_>>()?;
        let mut program = Program::new(frame.symbols());
        let sent = |cell: usize, part: usize| cell * self.sub_cells + subs[part].0;
        let column = self.define_column(&mut program, frame, lost, sent);
        Some(program.finish(&(lost * column.len()..).zip(column).collect_vec()))
    }

    /// The conditions of the paper's Theorem 4. Its MDS condition is asked only of the patterns
    /// that the layers promise.
    fn prove(&self, spec: &Spec, frame: &Frame) -> Result<(), String> {
        let height = frame.rows.len();
        for layer in spec.layers() {
            for lost in (0..frame.nodes).combinations(frame.nodes - layer.dimension) {
                let is_unknown = |&cell: &usize| cell % height >= layer.rows;
                let unknown = frame.rows[..layer.rows].iter().enumerate().map(|(index, row)| {
                    let own = lost.iter().map(|node| node * height + index);
                    let cells = own.chain(row.cells.iter().copied().filter(is_unknown));
                    cells.map(|cell| self.label(cell)).collect_vec()
                });
                if !unknown.unique().all(|labels| row::can_solve_for(self, &labels)) {
                    let left = (0..frame.nodes).filter(|node| !lost.contains(node));
                    let (rows, left) = (layer.rows, left.map(|node| node + 1).join(", "));
                    return Err(format!("rows 1 to {rows} of nodes {left} do not give the data"));
                }
            }
        }
        match (0..frame.nodes).find(|&lost| !self.can_repair(frame, lost)) {
            Some(lost) => Err(format!("node {} cannot be rebuilt from its helpers", lost + 1)),
            None => Ok(()),
        }
    }
}

impl Msr {
    /// The number of parts that a helper sends for each cell.
    fn parts(&self) -> usize {
        self.sub_cells / self.redundancy
    }

    /// The paper's rank condition: the summed checks see nothing of a helper's cell but its parts,
    /// and they determine the lost cell.
    pub(super) fn can_repair(&self, frame: &Frame, lost: usize) -> bool {
        let leaders = self.leaders(lost);
        let only_parts = |(label, part)| {
            let mut rest = self.summed(label, lost, part);
            for (leader, column) in rest.clone() {
                let terms = leaders.get(&leader).map(|&other| self.blocks.part(lost, other));
                for (sub, scale) in terms.into_iter().flatten() {
                    add_term(&mut rest, sub, scale, &column);
                }
            }
            rest.values().all(|column| column[..self.redundancy].iter().all(|&entry| entry == 0))
        };
        let is_determined = |label| {
            let plane = |part| Plane {
                unknowns: self.blocks.restores(lost, part),
                terms: self.summed(label, lost, part).into_iter().collect(),
            };
            solve(&(0..self.parts()).map(plane).collect_vec()).is_some()
        };
        let labels = (0..frame.cells()).map(|cell| self.label(cell)).unique();
        let (own, helpers): (Vec<_>, Vec<_>) = labels.partition(|label| label.node == lost);
        own.into_iter().all(is_determined) && iproduct!(helpers, 0..self.parts()).all(only_parts)
    }

    /// Defines the lost column, given the value of each `sent` part of each helper's cell.
    fn define_column(
        &self,
        program: &mut Program,
        frame: &Frame,
        lost: usize,
        sent: impl Fn(usize, usize) -> Value,
    ) -> std::ops::Range<Value> {
        let (height, leaders) = (frame.rows.len(), self.leaders(lost));
        let first = program.fresh(height * self.sub_cells);
        let rebuilt = |row: usize, sub: usize| first + row * self.sub_cells + sub;
        // A part's coefficient is that of its first sub-cell, which is in no other part.
        let value = |cell: usize, sub| match cell / height == lost {
            true => Some(rebuilt(cell % height, sub)),
            false => leaders.get(&sub).map(|&part| sent(cell, part)),
        };
        for (index, row) in frame.rows.iter().enumerate().rev() {
            let plane = |part| {
                let terms = row.cells.iter().flat_map(|&cell| {
                    let terms = self.summed(self.label(cell), lost, part).into_iter();
                    terms.filter_map(move |(sub, column)| Some((value(cell, sub)?, column)))
                });
                let unknowns = self.blocks.restores(lost, part).into_iter();
                let unknowns = unknowns.map(|sub| rebuilt(index, sub)).collect();
                Plane { unknowns, terms: terms.collect() }
            };
            let planes = (0..self.parts()).map(plane).collect_vec();
            solve(&planes).expect("a block's points are distinct").define(program);
        }
        first..rebuilt(height, 0)
    }

    /// The part that each sub-cell is the first of.
    fn leaders(&self, lost: usize) -> HashMap<usize, usize> {
        (0..self.parts()).map(|part| (self.blocks.part(lost, part)[0].0, part)).collect()
    }

    /// A cell's terms in the sum of planes that matches `part`.
    fn summed(&self, label: Label, lost: usize, part: usize) -> Terms {
        let mut terms = Terms::new();
        for (plane, scale) in self.blocks.part(lost, part) {
            for (sub, column) in self.blocks.terms(label, plane) {
                add_term(&mut terms, sub, scale, &column);
            }
        }
        terms
    }
}
