//! A row code that is a generator matrix over GF(256), applied to each sub-cell alike. It decodes
//! by rank, so it survives every pattern that can be survived.

use itertools::Itertools;

use crate::code::frame::{Check, RowCode};
use crate::code::program::{Program, Value};
use crate::gf::{Basis, Matrix};

pub struct ScalarRow {
    /// One line for each position.
    pub generator: Matrix,
    pub sub_cells: usize,
    /// The size of the local groups, which are runs of positions.
    pub group: Option<usize>,
}

impl ScalarRow {
    fn weights(&self, sources: &[usize], targets: &[usize]) -> Option<Matrix> {
        self.generator.lines(sources).express(&self.generator.lines(targets))
    }

    fn first_sources(&self, candidates: &[usize], targets: &[usize]) -> Option<Vec<usize>> {
        let weights = self.weights(candidates, targets)?;
        let used = |&x: &usize| (0..targets.len()).any(|y| weights[y][x] != 0);
        Some((0..candidates.len()).filter(used).map(|x| candidates[x]).collect())
    }
}

impl RowCode for ScalarRow {
    fn determined(&self, known: &[usize]) -> Vec<usize> {
        let line = |position: usize| self.generator[position].to_vec();
        let mut basis = Basis::on(0..self.generator.width());
        for &position in known {
            basis.insert(line(position));
        }
        let others = (0..self.generator.height()).filter(|position| !known.contains(position));
        others.filter(|&other| basis.is_complete() || basis.cancel(line(other)).is_some()).collect()
    }

    fn sources(&self, candidates: &[usize], targets: &[usize]) -> Vec<Vec<usize>> {
        let local = self.group.and_then(|size| {
            let is_far = |position: &usize| targets.iter().all(|t| t / size != position / size);
            let near_first = candidates.iter().copied().sorted_by_key(is_far).collect_vec();
            self.first_sources(&near_first, targets)
        });
        local.into_iter().chain(self.first_sources(candidates, targets)).collect()
    }

    fn define(
        &self,
        program: &mut Program,
        sources: &[(usize, Value)],
        targets: &[(usize, Value)],
    ) {
        let positions = |cells: &[(usize, Value)]| cells.iter().map(|cell| cell.0).collect_vec();
        let weights = self.weights(&positions(sources), &positions(targets));
        let weights = weights.expect("the sources determine the targets");
        for sub in 0..self.sub_cells {
            let values = |cells: &[(usize, Value)]| cells.iter().map(|cell| cell.1 + sub).collect();
            program.define(values(targets), weights.clone(), values(sources));
        }
    }

    fn checks(&self) -> Vec<Check> {
        let all = (0..self.generator.height()).collect_vec();
        let weights = self.weights(&all, &all).expect("every position determines itself");
        let parities = all.iter().filter(|&&position| weights[position][position] == 0);
        let check = |(&parity, sub): (&usize, usize)| {
            let terms = weights[parity].iter().copied().enumerate().filter(|term| term.1 != 0);
            terms.chain([(parity, 1)]).map(|(at, c)| (at * self.sub_cells + sub, c)).collect()
        };
        parities.cartesian_product(0..self.sub_cells).map(check).collect()
    }

    fn is_underdetermined(&self, loose: &[usize]) -> bool {
        let mut basis = Basis::on(0..self.generator.width());
        let others = (0..self.generator.height()).filter(|at| !loose.contains(at)).collect_vec();
        others.iter().all(|&other| basis.insert(self.generator[other].to_vec()))
            && self.determined(&others).is_empty()
    }
}
