//! `mds`: the paper's Theorem 1, on systematic Cauchy rows.

use std::sync::Arc;

use itertools::Itertools;

use super::scalar_row::ScalarRow;
use crate::code::Spec;
use crate::code::frame::{Frame, RowCode};
use crate::gf::{Matrix, inverse};

pub fn frame(spec: &Spec) -> Frame {
    let inputs = (0..spec.nodes()).collect_vec();
    Frame::layered(spec, &inputs, |dimension, cells| {
        cauchy(cells.len(), dimension, spec.sub_cells())
    })
}

/// The MDS row whose first `dimension` cells are its data.
pub fn cauchy(length: usize, dimension: usize, sub_cells: usize) -> Arc<dyn RowCode> {
    let entry = |y, x| if y < dimension { u8::from(y == x) } else { inverse((y ^ x) as u8) };
    let generator = Matrix::from_fn(length, dimension, entry);
    Arc::new(ScalarRow { generator, sub_cells, group: None })
}
