//! `pmds`: the flexible MDS code, whose last s inputs are checks on the others, with seeded
//! coefficients from GF(256^w). A cell is one element of that field for each byte of a symbol.

use itertools::Itertools;

use super::mds;
use crate::code::Spec;
use crate::code::frame::{Check, Frame};
use crate::gf::{Basis, Extension, Seeded};

/// An element of the large field.
type Element = Vec<u8>;

pub fn frame(spec: &Spec) -> Frame {
    let field = Extension::new(spec.sub_cells());
    let mut frame = mds::frame(spec);
    let spare = frame.data_cells.split_off(frame.data_cells.len() - spec.spare_cells());
    let mut seeded = Seeded::new(spec.seed().into());
    for cell in spare {
        let terms = frame.data_cells.iter().map(|&data| (data, seeded.bytes(field.degree())));
        let terms = terms.chain([(cell, field.y_to_the(0))]);
        frame.outer_checks.extend(checks_over(&field, terms));
    }
    frame
}

/// One check on cells over `field`, as `field.degree()` checks on symbols.
pub fn checks_over(field: &Extension, terms: impl Iterator<Item = (usize, Element)>) -> Vec<Check> {
    let mut checks = vec![Check::new(); field.degree()];
    for (cell, coefficient) in terms {
        let multiplier = field.multiplier(&coefficient);
        for (y, check) in checks.iter_mut().enumerate() {
            let terms = (cell * field.degree()..).zip(multiplier[y].iter().copied());
            check.extend(terms.filter(|term| term.1 != 0));
        }
    }
    checks
}

/// Tries every pattern, unless the field is so large that none is expected to fail.
///
/// The cells of a layer on k nodes determine the MDS code, so the outer checks can be restated on
/// those cells alone. Any s of them may then go, if their coefficients are independent.
pub fn prove(spec: &Spec, frame: &Frame) -> Result<(), String> {
    if !spec.needs_every_pattern_tried() {
        return Ok(());
    }
    let field = Extension::new(frame.sub_cells);
    // The rows treat all sub-cells alike, and an element is the first column of its multiplier,
    // so the first sub-cells tell everything.
    let on_cells = |check: &Check| {
        let mut line = vec![0; frame.cells()];
        for &(symbol, coefficient) in check.iter().filter(|term| term.0 % frame.sub_cells == 0) {
            line[symbol / frame.sub_cells] = coefficient;
        }
        line
    };
    let row_checks = frame.rows.iter().flat_map(|row| frame.row_checks(row));
    let row_checks = row_checks.step_by(frame.sub_cells).map(|c| on_cells(&c)).collect_vec();
    let outer_checks = frame.outer_checks.iter().map(on_cells).collect_vec();

    let height = frame.rows.len();
    for layer in spec.layers() {
        for nodes in (0..frame.nodes).combinations(layer.dimension) {
            let is_left =
                |cell: &usize| cell % height < layer.rows && nodes.contains(&(cell / height));
            let (left, lost): (Vec<_>, Vec<_>) = (0..frame.cells()).partition(is_left);
            let mut basis = Basis::on(lost);
            for check in &row_checks {
                basis.insert(check.clone());
            }
            let restate = |check: &Vec<u8>| basis.cancel(check.clone()).expect("rows are MDS");
            let restated = outer_checks.iter().map(restate).collect_vec();
            let column = |&cell: &usize| restated.iter().map(|check| check[cell]).collect();
            if !any_are_independent(&field, &left.iter().map(column).collect_vec()) {
                let (s, nodes) = (spec.spare_cells(), nodes.iter().map(|node| node + 1).join(", "));
                return Err(format!("nodes {nodes} do not always survive the loss of {s} cells"));
            }
        }
    }
    Ok(())
}

/// Whether every s of `columns` are independent, where a column is s elements end to end.
fn any_are_independent(field: &Extension, columns: &[Vec<u8>]) -> bool {
    let is_zero = |element: &[u8]| element.iter().all(|&byte| byte == 0);
    columns.iter().enumerate().all(|(index, first)| {
        let first = first.chunks(field.degree()).collect_vec();
        let Some(pivot) = first.iter().position(|element| !is_zero(element)) else { return false };
        // Cross-multiplying clears the pivot's line without a division.
        let without_first = |other: &Vec<u8>| {
            let other = |y: usize| &other[y * field.degree()..][..field.degree()];
            let line = |y| {
                let (a, b) = (field.mul(first[pivot], other(y)), field.mul(first[y], other(pivot)));
                a.into_iter().zip(b).map(|(a, b)| a ^ b)
            };
            (0..first.len()).filter(|&y| y != pivot).flat_map(line).collect()
        };
        let later = columns[index + 1..].iter().map(without_first);
        first.len() == 1 || any_are_independent(field, &later.collect_vec())
    })
}
