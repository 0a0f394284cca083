//! `msr-diagonal`: Ye and Barg's code as the paper uses it. A sub-cell's index has a digit for each
//! node, and each plane is a Reed–Solomon code in which that digit picks the node's point.
//!
//! A helper sends sums along the lost node's digit, so it must read all that it holds.

use super::{Axis, Blocks, Column, Label, points, powers};
use crate::code::Spec;

pub struct Diagonal {
    nodes: usize,
    redundancy: usize,
    points: Vec<u8>,
}

impl Diagonal {
    pub fn new(spec: &Spec) -> Diagonal {
        Diagonal { nodes: spec.nodes(), redundancy: spec.tolerance(), points: points() }
    }

    fn axis(&self, node: usize) -> Axis {
        Axis::among(self.nodes, self.redundancy, node)
    }
}

impl Blocks for Diagonal {
    fn terms(&self, Label { coset, node }: Label, plane: usize) -> Vec<(usize, Column)> {
        let first = (coset * self.nodes + node) * self.redundancy;
        vec![(plane, powers(1, self.points[first + self.axis(node).digit(plane)]))]
    }

    fn part(&self, lost: usize, part: usize) -> Vec<(usize, u8)> {
        self.restores(lost, part).into_iter().map(|sub| (sub, 1)).collect()
    }

    fn restores(&self, lost: usize, part: usize) -> Vec<usize> {
        self.axis(lost).line(part)
    }
}
