//! What only the inside can test: that a wrong coefficient is caught, and that the two codes over
//! large fields are the ones that the paper names.

use std::sync::Arc;

use itertools::Itertools;

use super::msr::{Blocks, Column, Diagonal, Label, OptimalAccess, ReedSolomon};
use super::scalar_row::ScalarRow;
use super::*;
use crate::code::Code;
use crate::code::spec::ODD_PRIMES;
use crate::gf::{Extension, Matrix, Seeded, add_scaled, inverse, mul, power};

fn failed_claims(spec: &Spec, frame: Frame) -> Vec<String> {
    let findings = Code::on_frame(spec, frame).verify(None).into_iter();
    findings.filter(|finding| finding.failed > 0).map(|finding| finding.claim).collect()
}

/// The frame of `spec`, with the coefficient of row 1's first input in `position` made zero.
fn with_a_zero(spec: &Spec, position: usize) -> Frame {
    let mut frame = frame(spec);
    let (row, w) = (&mut frame.rows[0], frame.sub_cells);
    let inputs = (0..row.cells.len())
        .filter(|&at| !row.code.determined(&(0..at).collect_vec()).contains(&at));
    let inputs = inputs.collect_vec();
    let mut generator =
        Matrix::from_fn(row.cells.len(), inputs.len(), |y, x| u8::from(y == inputs[x]));
    for check in row.code.checks() {
        let (parity, terms) = check.split_last().unwrap();
        for (symbol, coefficient) in terms {
            generator[parity.0 / w][inputs.binary_search(&(symbol / w)).unwrap()] = *coefficient;
        }
    }
    generator[position][0] = 0;
    let group = spec.locality().map(|r| r + 1);
    row.code = Arc::new(ScalarRow { generator, sub_cells: w, group });
    frame
}

#[test]
fn verify_fails_on_a_wrong_coefficient_in_a_scalar_row() {
    for (text, position, claim) in [
        ("mds:n=4,k=3/2", 3, "rows 1 to 2 of any 3 nodes"),
        ("lrc:n=12,k=6/4,r=2", 2, "each cell follows"),
        ("pmds:n=5,k=4/3,s=2", 4, "each row is an MDS code"),
        ("pmds-gabidulin:n=4,k=3/2,s=1", 3, "each row is an MDS code"),
    ] {
        let spec = text.parse().unwrap();
        assert_eq!(failed_claims(&spec, frame(&spec)), [""; 0]);
        let failed = failed_claims(&spec, with_a_zero(&spec, position));
        assert!(failed.iter().any(|failed| failed.starts_with(claim)), "{text}: {failed:?}");
    }
}

/// Blocks in which node 2 has one wrong coefficient in the first plane of layer 1.
struct Miscopied<B>(B);

impl<B: Blocks> Blocks for Miscopied<B> {
    fn terms(&self, label: Label, plane: usize) -> Vec<(usize, Column)> {
        let mut terms = self.0.terms(label, plane);
        if (label.coset, label.node, plane) == (0, 1, 0) {
            // A term that a helper's parts do not cover.
            terms.push((1, [0x53; 16]));
        }
        terms
    }

    fn part(&self, lost: usize, part: usize) -> Vec<(usize, u8)> {
        self.0.part(lost, part)
    }

    fn restores(&self, lost: usize, part: usize) -> Vec<usize> {
        self.0.restores(lost, part)
    }
}

#[test]
fn prove_and_verify_fail_on_a_wrong_coefficient_in_an_msr_block() {
    fn check<B: Blocks + 'static>(text: &str, blocks: fn(&Spec) -> B) {
        let spec = text.parse().unwrap();
        let frame = msr::frame(&spec, Miscopied(blocks(&spec)));
        assert!(prove(&spec, &frame).unwrap_err().contains("cannot be rebuilt"), "{text}");
        let failed = failed_claims(&spec, frame);
        assert!(failed.iter().any(|claim| claim.starts_with("a node is rebuilt")), "{text}");
    }
    check("msr:n=4,k=3/2", OptimalAccess::new);
    check("msr-diagonal:n=4,k=3/2", Diagonal::new);
    check("msr-rs:n=3,k=2/1", ReedSolomon::new);
}

/// The cells of an encoded stripe with symbols of one byte, so that each is a field element.
fn encoded_cells(spec: &Spec) -> Vec<Vec<u8>> {
    let code = Code::new(spec).unwrap();
    let mut stripe = Seeded::new(7).bytes(code.nodes() * code.rows() * code.sub_cells());
    code.encoder().run(&mut stripe, 1);
    stripe.chunks(code.sub_cells()).map(<[u8]>::to_vec).collect()
}

fn sum(a: &[u8], b: &[u8]) -> Vec<u8> {
    a.iter().zip(b).map(|(a, b)| a ^ b).collect()
}

/// GF(256^w) as polynomials in one variable for each prime factor of w. Fields of coprime degrees
/// have a field as their tensor product.
struct Tensor(Vec<Extension>);

impl Tensor {
    fn mul(&self, a: &[u8], b: &[u8]) -> Vec<u8> {
        Self::product(&self.0, a, b)
    }

    fn product(fields: &[Extension], a: &[u8], b: &[u8]) -> Vec<u8> {
        let Some((field, inner)) = fields.split_first() else { return vec![mul(a[0], b[0])] };
        let (mut product, size) = (vec![0; a.len()], a.len() / field.degree());
        let terms = |x: &[u8]| {
            let terms = x.chunks(size).map(<[u8]>::to_vec).enumerate();
            terms.filter(|term| term.1.iter().any(|&byte| byte != 0)).collect_vec()
        };
        for ((i, a), (j, b)) in itertools::iproduct!(terms(a), terms(b)) {
            let term = Self::product(inner, &a, &b);
            for (sum, factor) in product.chunks_mut(size).zip(field.y_to_the(i + j)) {
                add_scaled(sum, factor, &term);
            }
        }
        product
    }

    /// `scale` times the variable of field number `index`.
    fn variable(&self, index: usize, scale: u8) -> Vec<u8> {
        let size = |fields: &[Extension]| fields.iter().map(Extension::degree).product::<usize>();
        let mut element = vec![0; size(&self.0)];
        element[size(&self.0[index + 1..])] = scale;
        element
    }
}

/// With v_i = 1/Π(p_i − p_j), a generalized Reed–Solomon codeword is c_i = v_i·f(p_i) for some f of
/// degree below k. So the divided differences of order k of the c_i/v_i must vanish.
#[test]
fn msr_rs_rows_are_generalized_reed_solomon_codewords() {
    for text in ["msr-rs:n=3,k=2/1", "msr-rs:n=4,k=3/2"] {
        let spec: Spec = text.parse().unwrap();
        let degrees = [2].iter().chain(&ODD_PRIMES[..spec.nodes()]);
        let field = Tensor(degrees.map(|&degree| Extension::new(degree)).collect());
        let (cells, height, cosets) = (encoded_cells(&spec), spec.rows(), spec.cosets());
        let point =
            |cell: usize| field.variable(1 + cell / height, power(2, cosets[cell % height]));
        let times_differences = |start: Vec<u8>, pairs: Vec<[usize; 2]>| {
            let differences = pairs.into_iter().map(|[a, b]| sum(&point(a), &point(b)));
            differences.fold(start, |product, difference| field.mul(&product, &difference))
        };
        for row in frame(&spec).rows {
            assert!(row.cells.iter().map(|&cell| point(cell)).all_unique());
            let value = |cell: usize| {
                let others = row.cells.iter().filter(|&&other| other != cell);
                times_differences(cells[cell].clone(), others.map(|&other| [cell, other]).collect())
            };
            for chosen in row.cells.iter().copied().combinations(row.cells.len() - 1) {
                // The divided difference, times the Vandermonde determinant of the chosen points.
                let term = |&cell: &usize| {
                    let others = chosen.iter().copied().filter(|&other| other != cell);
                    times_differences(value(cell), others.array_combinations().collect())
                };
                let terms = chosen.iter().map(term).collect_vec();
                assert!(terms.iter().all(|term| term.iter().any(|&byte| byte != 0)));
                let total = terms.into_iter().reduce(|a, b| sum(&a, &b)).unwrap();
                assert!(total.iter().all(|&byte| byte == 0), "{text}");
            }
        }
    }
}

/// Interpolates f(x) = Σ u_i·x^(256^i) through the N inputs of the rows, and looks at its degree.
#[test]
fn gabidulin_rows_hold_the_values_of_a_linearized_polynomial() {
    let spec: Spec = "pmds-gabidulin:n=5,k=4/3,s=2".parse().unwrap();
    let (n, dimension) = (15, 10);
    let field = Extension::new(n);
    let conjugates = |x: Vec<u8>| itertools::iterate(x, |x| field.frobenius(x)).take(n);
    let trace = |x| conjugates(x).fold(0, |trace, conjugate| trace ^ conjugate[0]);
    let dual = Matrix::from_fn(n, n, |i, j| trace(field.y_to_the(i + j))).inverse().unwrap();

    // Unknowns: the bytes of u_0 to u_(N−1). Equations: the bytes of the value at each point.
    let blocks =
        |point| conjugates(dual[point].to_vec()).map(|x| field.multiplier(&x)).collect_vec();
    let blocks = (0..n).map(blocks).collect_vec();
    let moore = Matrix::from_fn(n * n, n * n, |y, x| blocks[y / n][x / n][y % n][x % n]);
    let is_input = |cell: usize| cell / 4 < if cell % 4 < 3 { 4 } else { 3 };
    let cells = encoded_cells(&spec).into_iter().enumerate();
    let values =
        cells.filter(|(cell, _)| is_input(*cell)).flat_map(|(_, value)| value).collect_vec();
    let u = moore.inverse().unwrap().times(&Matrix::from_fn(n * n, 1, |y, _| values[y]));
    let degree = u.entries().chunks(n).rposition(|u| u.iter().any(|&byte| byte != 0));
    assert_eq!(degree, Some(dimension - 1));
}

#[test]
fn mds_parities_are_cauchy_sums() {
    let cells = encoded_cells(&"mds:n=6,k=4".parse().unwrap()).concat();
    for parity in 4..6 {
        let terms = (0..4).map(|data| mul(cells[data], inverse((parity ^ data) as u8)));
        assert_eq!(cells[parity], terms.fold(0, |sum, term| sum ^ term));
    }
}
