//! The MSR families: the paper's Constructions 2 and 3, with r = n−k.
//!
//! Each cell has a parity-check block of r·w checks by w sub-cells. An extra parity is a stored
//! cell of a lower row and keeps that cell's block, so what a helper sends for the lower row serves
//! the upper one too. The families differ only in their [`Blocks`].

mod diagonal;
mod optimal_access;
mod reed_solomon;
mod repair;
mod row;
mod solver;

use std::sync::Arc;

use itertools::Itertools;

use crate::code::Spec;
use crate::code::frame::Frame;
use crate::gf::{mul, power};
pub use diagonal::Diagonal;
pub use optimal_access::OptimalAccess;
pub use reed_solomon::ReedSolomon;
use row::MsrRow;

/// One sub-cell's coefficients in the r checks of a plane. Entries from r on mean nothing.
pub type Column = [u8; 16];

/// Which block a cell has.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Label {
    /// The number of the paper's "additional coefficient" β.
    pub coset: usize,
    pub node: usize,
}

/// The checks of a row fall into w planes of r each, and plane a is the one that is solved for
/// sub-cell a. When a node is lost, each other cell gives w/r parts.
pub trait Blocks: Send + Sync {
    /// The sub-cells that a cell brings to `plane`.
    fn terms(&self, label: Label, plane: usize) -> Vec<(usize, Column)>;

    /// The sum of sub-cells that is `part`. Its first has the coefficient 1 and is in no other part.
    fn part(&self, lost: usize, part: usize) -> Vec<(usize, u8)>;

    /// The r sub-cells of the lost cell that are solved for with `part`.
    fn restores(&self, lost: usize, part: usize) -> Vec<usize>;
}

#[derive(Clone)]
pub struct Msr {
    blocks: Arc<dyn Blocks>,
    /// r, the number of checks in a plane.
    redundancy: usize,
    sub_cells: usize,
    /// The coset of each row's own cells.
    cosets: Vec<usize>,
}

pub fn frame(spec: &Spec, blocks: impl Blocks + 'static) -> Frame {
    let (redundancy, sub_cells) = (spec.tolerance(), spec.sub_cells());
    let msr = Msr { blocks: Arc::new(blocks), redundancy, sub_cells, cosets: spec.cosets() };
    let inputs = (0..spec.nodes()).collect_vec();
    let rows = Frame::layered(spec, &inputs, |_, cells| Arc::new(msr.row(cells)));
    Frame { msr: Some(Box::new(msr)), ..rows }
}

impl Msr {
    fn label(&self, cell: usize) -> Label {
        Label { coset: self.cosets[cell % self.cosets.len()], node: cell / self.cosets.len() }
    }

    fn row(&self, cells: &[usize]) -> MsrRow {
        MsrRow { msr: self.clone(), labels: cells.iter().map(|&cell| self.label(cell)).collect() }
    }
}

/// `scale` times 1, `point`, `point`², …
fn powers(scale: u8, point: u8) -> Column {
    let mut next = scale;
    std::array::from_fn(|_| {
        let this = next;
        next = mul(this, point);
        this
    })
}

/// All bytes but zero, as the powers of 2.
fn points() -> Vec<u8> {
    (0..255).map(|exponent| power(2, exponent)).collect()
}

/// One digit of a sub-cell's index.
#[derive(Clone, Copy)]
struct Axis {
    stride: usize,
    size: usize,
}

impl Axis {
    /// Digit number `index`, from the most significant, among `count` digits in base `size`.
    fn among(count: usize, size: usize, index: usize) -> Axis {
        Axis { stride: size.pow((count - 1 - index) as u32), size }
    }

    fn digit(self, sub: usize) -> usize {
        sub / self.stride % self.size
    }

    fn with_digit(self, sub: usize, digit: usize) -> usize {
        sub - self.digit(sub) * self.stride + digit * self.stride
    }

    /// The sub-cells whose other digits spell `rest`.
    fn line(self, rest: usize) -> Vec<usize> {
        let first = rest / self.stride * self.stride * self.size + rest % self.stride;
        (0..self.size).map(|digit| first + digit * self.stride).collect()
    }
}
