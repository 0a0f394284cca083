//! `pmds-gabidulin`: the paper's Theorem 3. The first k_j cells of all rows form an (N, kℓ−s)
//! Gabidulin code over GF(256^N), and each row is then an (n, k_j) MDS code, with no extra parity.
//!
//! The evaluation points are the basis dual to 1, y, …, y^(N−1). With them, the coefficient of
//! x^(256^i) in the polynomial through the cells c_j is Σ c_j·(y^j)^(256^i), and the outer checks
//! say that it is zero from i = kℓ−s on. The data is stored as it is, in kℓ−s cells of layer 1.

use itertools::Itertools;

use super::{mds, pmds};
use crate::code::Spec;
use crate::code::frame::{Frame, Row, dimension_of_row};
use crate::gf::Extension;

pub fn frame(spec: &Spec) -> Frame {
    let (layers, height, nodes) = (spec.layers(), spec.rows(), spec.nodes());
    let field = Extension::new(spec.sub_cells());
    let row = |row| Row {
        cells: (0..nodes).map(|node| node * height + row).collect(),
        code: mds::cauchy(nodes, dimension_of_row(&layers, row), field.degree()),
    };
    let is_input = |cell: &usize| cell / height < dimension_of_row(&layers, cell % height);
    let inputs = (0..nodes * height).filter(is_input).collect_vec();
    let first_layer = inputs.iter().copied().filter(|cell| cell % height < layers[0].rows);
    let data_cells = first_layer.take(spec.data_cells()).collect_vec();

    let conjugates = std::iter::successors(Some(field.y_to_the(1)), |y| Some(field.frobenius(y)));
    let check = |conjugate: Vec<u8>| {
        let powers = itertools::iterate(field.y_to_the(0), |power| field.mul(power, &conjugate));
        pmds::checks_over(&field, inputs.iter().copied().zip(powers))
    };
    let outer_checks =
        conjugates.take(inputs.len()).skip(data_cells.len()).flat_map(check).collect();
    let rows = (0..height).map(row).collect();
    Frame { nodes, sub_cells: field.degree(), rows, outer_checks, data_cells, msr: None }
}
