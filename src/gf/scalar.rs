//! Products and inverses of single bytes, from tables that `galois_2p8` fills once.

use std::sync::LazyLock;

use galois_2p8::{Field, IrreducablePolynomial, PrimitivePolynomialField};

struct Tables {
    products: Vec<[u8; 256]>,
    inverses: [u8; 256],
}

// The library's fields are not `Send`, so their tables are copied out.
static TABLES: LazyLock<Tables> = LazyLock::new(|| {
    let field = PrimitivePolynomialField::new_might_panic(IrreducablePolynomial::Poly84320);
    Tables {
        products: (0..=255).map(|a| std::array::from_fn(|b| field.mult(a, b as u8))).collect(),
        inverses: std::array::from_fn(|a| if a == 0 { 0 } else { field.div(1, a as u8) }),
    }
});

/// The products of `factor` with every byte.
pub fn multiples(factor: u8) -> &'static [u8; 256] {
    &TABLES.products[usize::from(factor)]
}

pub fn mul(a: u8, b: u8) -> u8 {
    multiples(a)[usize::from(b)]
}

pub fn inverse(a: u8) -> u8 {
    assert_ne!(a, 0, "zero has no inverse");
    TABLES.inverses[usize::from(a)]
}

/// `base` to the power `exponent`, with 0⁰ = 1.
pub fn power(base: u8, exponent: usize) -> u8 {
    (0..exponent).fold(1, |product, _| mul(product, base))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn products_are_those_of_polynomials_modulo_0x11d() {
        for (a, b) in itertools::iproduct!(0..=255u8, 0..=255u8) {
            let shifted = |x: &u8| Some((x << 1) ^ if x & 0x80 == 0 { 0 } else { 0x1D });
            let terms = std::iter::successors(Some(a), shifted).zip(0..8);
            let expected = terms.fold(0, |sum, (x, bit)| sum ^ (x * (b >> bit & 1)));
            assert_eq!(mul(a, b), expected, "{a} * {b}");
        }
    }

    #[test]
    fn every_byte_but_zero_has_an_inverse() {
        assert!((1..=255).all(|a| mul(a, inverse(a)) == 1));
    }
}
