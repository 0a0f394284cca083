//! The fields GF(256^w). An element is w bytes, the coefficients of 1, y, …, y^(w−1).

use super::scalar::multiples;
use super::{Basis, Matrix, Seeded};

/// GF(256)\[y\] modulo the first irreducible polynomial that the degree's seed yields.
pub struct Extension {
    /// The element that y^w equals.
    overflow: Vec<u8>,
}

impl Extension {
    pub fn new(degree: usize) -> Extension {
        let mut seeded = Seeded::new(degree as u64);
        loop {
            let ring = Extension { overflow: seeded.bytes(degree) };
            if ring.is_field() {
                return ring;
            }
        }
    }

    pub fn degree(&self) -> usize {
        self.overflow.len()
    }

    pub fn y_to_the(&self, exponent: usize) -> Vec<u8> {
        let mut element = vec![0; self.degree()];
        element[0] = 1;
        (0..exponent).for_each(|_| self.shift(&mut element));
        element
    }

    pub fn mul(&self, a: &[u8], b: &[u8]) -> Vec<u8> {
        let mut product = vec![0; self.degree()];
        for &coefficient in a.iter().rev() {
            self.shift(&mut product);
            add_multiple(&mut product, coefficient, b);
        }
        product
    }

    /// `element` to the power 256. This map is linear over GF(256).
    pub fn frobenius(&self, element: &[u8]) -> Vec<u8> {
        (0..8).fold(element.to_vec(), |power, _| self.mul(&power, &power))
    }

    /// The matrix that multiplies a column of coefficients by `element`.
    pub fn multiplier(&self, element: &[u8]) -> Matrix {
        let mut matrix = Matrix::zero(self.degree(), self.degree());
        let mut column = element.to_vec();
        for x in 0..self.degree() {
            column.iter().enumerate().for_each(|(y, &entry)| matrix[y][x] = entry);
            self.shift(&mut column);
        }
        matrix
    }

    /// Multiplies by y.
    fn shift(&self, element: &mut [u8]) {
        let carry = element.iter_mut().fold(0, |lower, entry| std::mem::replace(entry, lower));
        add_multiple(element, carry, &self.overflow);
    }

    /// Ben-Or's test: the modulus has a factor whose degree divides d exactly when y^(256^d) − y
    /// has no inverse.
    fn is_field(&self) -> bool {
        let mut conjugate = self.y_to_the(1);
        (0..self.degree() / 2).all(|_| {
            conjugate = self.frobenius(&conjugate);
            let mut difference = conjugate.clone();
            difference[1] ^= 1;
            let multiplier = self.multiplier(&difference);
            let mut basis = Basis::on(0..self.degree());
            (0..self.degree()).all(|y| basis.insert(multiplier[y].to_vec()))
        })
    }
}

/// Elements are too short for the vector kernels to pay.
fn add_multiple(sum: &mut [u8], factor: u8, term: &[u8]) {
    let products = multiples(factor);
    sum.iter_mut().zip(term).for_each(|(entry, &byte)| *entry ^= products[usize::from(byte)]);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn y_has_as_many_conjugates_as_the_degree() {
        for degree in [2, 3, 4, 7, 15] {
            let field = Extension::new(degree);
            let y = field.y_to_the(1);
            let mut orbit = std::iter::successors(Some(y.clone()), |x| Some(field.frobenius(x)));
            assert_eq!(orbit.by_ref().skip(1).take(degree).position(|x| x == y), Some(degree - 1));
        }
    }

    #[test]
    fn every_element_of_the_quadratic_field_has_an_inverse() {
        let field = Extension::new(2);
        // Every other element is a scalar multiple of 1 or of one of these.
        assert!((0..=255).all(|a| field.multiplier(&[a, 1]).inverse().is_some()));
    }
}
