//! `msr`: Ye and Barg's optimal-access code. The nodes form groups of r, and a sub-cell's index has
//! a digit for each group. A helper sends the sub-cells whose digit names the lost node, as they
//! are, so it reads only 1/r of what it holds.
//!
//! Where r does not divide n, the last group is filled with nodes that hold zeros and are not
//! stored.

use super::{Axis, Blocks, Column, Label, points, powers};
use crate::code::Spec;
use crate::gf::Seeded;

/// Tells apart the two sub-cells of a coupled pair. It may be anything but 0 and 1.
const COUPLING: u8 = 2;

pub struct OptimalAccess {
    groups: usize,
    redundancy: usize,
    points: Vec<u8>,
}

impl OptimalAccess {
    pub fn new(spec: &Spec) -> OptimalAccess {
        let (redundancy, mut points) = (spec.tolerance(), points());
        if spec.seed() != 0 {
            Seeded::new(spec.seed().into()).shuffle(&mut points);
        }
        OptimalAccess { groups: spec.nodes().div_ceil(redundancy), redundancy, points }
    }

    fn axis(&self, node: usize) -> Axis {
        Axis::among(self.groups, self.redundancy, node / self.redundancy)
    }
}

impl Blocks for OptimalAccess {
    fn terms(&self, Label { coset, node }: Label, plane: usize) -> Vec<(usize, Column)> {
        let (r, axis) = (self.redundancy, self.axis(node));
        let points = &self.points[(coset * self.groups + node / r) * r..][..r];
        let (digit, place) = (axis.digit(plane), node % r);
        if digit == place {
            (0..r).map(|x| (axis.with_digit(plane, x), powers(1, points[x]))).collect()
        } else {
            vec![(plane, powers(if digit < place { 1 } else { COUPLING }, points[place]))]
        }
    }

    fn part(&self, lost: usize, part: usize) -> Vec<(usize, u8)> {
        vec![(self.restores(lost, part)[lost % self.redundancy], 1)]
    }

    fn restores(&self, lost: usize, part: usize) -> Vec<usize> {
        self.axis(lost).line(part)
    }
}
