//! Solves a large sparse system a few planes at a time, as Clay codes do.
//!
//! A plane depends on those whose unknowns it mentions. Planes that depend on one another are
//! solved together, after all others that they need, so no large matrix is ever inverted.

use std::collections::HashMap;

use itertools::Itertools;

use super::Column;
use crate::code::program::{Program, Value};
use crate::gf::Matrix;

/// As many checks as `unknowns`. The terms mention those, and may mention any other values.
pub struct Plane {
    pub unknowns: Vec<Value>,
    pub terms: Vec<(Value, Column)>,
}

/// Planes that are solved together.
struct Knot<'a> {
    planes: Vec<&'a Plane>,
    unknowns: Vec<Value>,
    /// Turns the sums of the other terms into the unknowns.
    inverse: Matrix,
}

pub struct Solution<'a>(Vec<Knot<'a>>);

/// The solution, if the planes determine their unknowns.
pub fn solve(planes: &[Plane]) -> Option<Solution<'_>> {
    // Knots come in few kinds.
    let mut inverses = HashMap::new();
    let knot = |members: Vec<usize>| {
        let planes = members.into_iter().sorted().map(|index| &planes[index]).collect_vec();
        let unknowns = planes.iter().flat_map(|plane| &plane.unknowns).copied().collect_vec();
        let height = planes[0].unknowns.len();
        let mut matrix = Matrix::zero(unknowns.len(), unknowns.len());
        for (index, plane) in planes.iter().enumerate() {
            for (value, column) in &plane.terms {
                if let Some(x) = unknowns.iter().position(|unknown| unknown == value) {
                    (0..height).for_each(|t| matrix[index * height + t][x] ^= column[t]);
                }
            }
        }
        let inverse = inverses.entry(matrix).or_insert_with_key(Matrix::inverse).clone()?;
        Some(Knot { planes, unknowns, inverse })
    };
    knots(planes).into_iter().map(knot).collect::<Option<_>>().map(Solution)
}

impl Solution<'_> {
    /// Defines the unknowns. All other values in the planes must be read or defined already.
    pub fn define(self, program: &mut Program) {
        for Knot { planes, unknowns, inverse } in self.0 {
            let others = |plane: &Plane| {
                let terms = plane.terms.iter().filter(|term| !unknowns.contains(&term.0));
                let (values, columns): (Vec<_>, Vec<Column>) = terms.copied().unzip();
                (Matrix::from_fn(plane.unknowns.len(), values.len(), |t, x| columns[x][t]), values)
            };
            if let [plane] = planes[..] {
                let (matrix, values) = others(plane);
                program.define(unknowns, inverse.times(&matrix), values);
                continue;
            }
            // Folding the inverse in would make every unknown depend on the terms of all planes.
            let first = program.fresh(unknowns.len());
            let sums = (first..first + unknowns.len()).collect_vec();
            for (plane, sums) in planes.iter().zip(sums.chunks(planes[0].unknowns.len())) {
                let (matrix, values) = others(plane);
                program.define(sums.to_vec(), matrix, values);
            }
            program.define(unknowns, inverse, sums);
        }
    }
}

/// The strongly connected components, each after those that it depends on (Tarjan's algorithm).
fn knots(planes: &[Plane]) -> Vec<Vec<usize>> {
    let owned =
        planes.iter().enumerate().flat_map(|(i, p)| p.unknowns.iter().map(move |&u| (u, i)));
    let depths = vec![None; planes.len()];
    let mut search =
        Search { planes, owners: owned.collect(), depths, stack: vec![], knots: vec![] };
    for plane in 0..planes.len() {
        search.visit(plane);
    }
    search.knots
}

struct Search<'a> {
    planes: &'a [Plane],
    owners: HashMap<Value, usize>,
    /// A visited plane's place on the stack, or `usize::MAX` once it is in a knot.
    depths: Vec<Option<usize>>,
    stack: Vec<usize>,
    knots: Vec<Vec<usize>>,
}

impl Search<'_> {
    /// The lowest place on the stack that `plane` leads to.
    fn visit(&mut self, plane: usize) -> usize {
        if let Some(depth) = self.depths[plane] {
            return depth;
        }
        let depth = self.stack.len();
        self.depths[plane] = Some(depth);
        self.stack.push(plane);
        let mut lowest = depth;
        for (value, _) in &self.planes[plane].terms {
            if let Some(&owner) = self.owners.get(value) {
                lowest = lowest.min(self.visit(owner));
            }
        }
        if lowest == depth {
            let knot = self.stack.split_off(depth);
            knot.iter().for_each(|&member| self.depths[member] = Some(usize::MAX));
            self.knots.push(knot);
        }
        lowest
    }
}
