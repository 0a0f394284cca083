//! `msr-rs`: the paper's Construction 3 for r = 2, on Tamo, Ye and Barg's points. A cell is one
//! element of GF(256^w), and a row satisfies Σ c = Σ β·α·c = 0: a generalized Reed–Solomon code.
//!
//! Node i's α has the i-th odd prime as its degree. The field is then the tensor product of
//! GF(256²) and of one small field for each node, and α acts on its own digit of a sub-cell's
//! index. The first digit, of GF(256²), cuts a cell in halves. A helper sends the first half plus
//! the second under the Frobenius map of the lost node's field.

use super::{Axis, Blocks, Column, Label, points};
use crate::code::Spec;
use crate::code::spec::ODD_PRIMES;
use crate::gf::{Extension, Matrix, mul};

/// One node's field, as maps on its digit.
struct Factor {
    axis: Axis,
    alpha: Matrix,
    frobenius: Matrix,
}

pub struct ReedSolomon {
    factors: Vec<Factor>,
    half: usize,
    betas: Vec<u8>,
}

impl ReedSolomon {
    pub fn new(spec: &Spec) -> ReedSolomon {
        let primes = &ODD_PRIMES[..spec.nodes()];
        let factor = |(node, &size): (usize, &usize)| {
            let field = Extension::new(size);
            let images: Vec<_> = (0..size).map(|e| field.frobenius(&field.y_to_the(e))).collect();
            Factor {
                axis: Axis { stride: primes[node + 1..].iter().product(), size },
                alpha: field.multiplier(&field.y_to_the(1)),
                frobenius: Matrix::from_fn(size, size, |y, x| images[x][y]),
            }
        };
        let factors = primes.iter().enumerate().map(factor).collect();
        ReedSolomon { factors, half: spec.sub_cells() / 2, betas: points() }
    }
}

/// The sub-cells that make up sub-cell `sub` of an image under `map`.
fn preimage(axis: Axis, map: &Matrix, sub: usize) -> impl Iterator<Item = (usize, u8)> {
    let line = map[axis.digit(sub)].iter().enumerate().filter(|term| *term.1 != 0);
    line.map(move |(digit, &coefficient)| (axis.with_digit(sub, digit), coefficient))
}

impl Blocks for ReedSolomon {
    fn terms(&self, Label { coset, node }: Label, plane: usize) -> Vec<(usize, Column)> {
        let in_check =
            |check, coefficient| std::array::from_fn(|t| coefficient * u8::from(t == check));
        let Factor { axis, alpha, .. } = &self.factors[node];
        let product = preimage(*axis, alpha, plane);
        let product = product.map(|(sub, entry)| (sub, in_check(1, mul(self.betas[coset], entry))));
        product.chain([(plane, in_check(0, 1))]).collect()
    }

    fn part(&self, lost: usize, part: usize) -> Vec<(usize, u8)> {
        let Factor { axis, frobenius, .. } = &self.factors[lost];
        [(part, 1)].into_iter().chain(preimage(*axis, frobenius, self.half + part)).collect()
    }

    fn restores(&self, _: usize, part: usize) -> Vec<usize> {
        vec![part, self.half + part]
    }
}
