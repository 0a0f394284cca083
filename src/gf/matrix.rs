//! Small dense matrices.

use std::ops::{Index, IndexMut};

use super::{Basis, add_scaled};

/// Indexing gives a line. ("Row" is taken: it means a row of a stripe.)
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Matrix {
    height: usize,
    width: usize,
    entries: Vec<u8>,
}

impl Matrix {
    pub fn zero(height: usize, width: usize) -> Matrix {
        Matrix { height, width, entries: vec![0; height * width] }
    }

    pub fn from_fn(height: usize, width: usize, entry: impl Fn(usize, usize) -> u8) -> Matrix {
        let entries = itertools::iproduct!(0..height, 0..width).map(|(y, x)| entry(y, x)).collect();
        Matrix { height, width, entries }
    }

    pub fn height(&self) -> usize {
        self.height
    }

    pub fn width(&self) -> usize {
        self.width
    }

    /// All entries, line after line.
    pub fn entries(&self) -> &[u8] {
        &self.entries
    }

    pub fn lines(&self, chosen: &[usize]) -> Matrix {
        Matrix::from_fn(chosen.len(), self.width, |y, x| self[chosen[y]][x])
    }

    pub fn times(&self, other: &Matrix) -> Matrix {
        assert_eq!(self.width, other.height);
        let mut product = Matrix::zero(self.height, other.width);
        for (y, x) in itertools::iproduct!(0..self.height, 0..self.width) {
            add_scaled(&mut product[y], self[y][x], &other[x]);
        }
        product
    }

    /// The matrix X with X·self = `targets`, if there is one. X is zero on every line of `self`
    /// that depends on earlier lines.
    pub fn express(&self, targets: &Matrix) -> Option<Matrix> {
        let padded = |line: &[u8]| [line, &vec![0; self.height]].concat();
        let mut basis = Basis::on(0..self.width);
        for y in 0..self.height {
            let mut tagged = padded(&self[y]);
            tagged[self.width + y] = 1;
            basis.insert(tagged);
        }
        let mut weights = Matrix::zero(targets.height, self.height);
        for y in 0..targets.height {
            weights[y].copy_from_slice(&basis.cancel(padded(&targets[y]))?[self.width..]);
        }
        Some(weights)
    }

    pub fn inverse(&self) -> Option<Matrix> {
        assert_eq!(self.height, self.width);
        self.express(&Matrix::from_fn(self.width, self.width, |y, x| u8::from(y == x)))
    }
}

impl Index<usize> for Matrix {
    type Output = [u8];

    fn index(&self, y: usize) -> &[u8] {
        &self.entries[y * self.width..][..self.width]
    }
}

impl IndexMut<usize> for Matrix {
    fn index_mut(&mut self, y: usize) -> &mut [u8] {
        &mut self.entries[y * self.width..][..self.width]
    }
}
