//! `lrc`: the paper's Theorem 2, on systematic Tamo–Barg rows.

use std::sync::Arc;

use itertools::Itertools;

use super::scalar_row::ScalarRow;
use crate::code::Spec;
use crate::code::frame::Frame;
use crate::gf::{Matrix, mul, power};

pub fn frame(spec: &Spec) -> Frame {
    let r = spec.locality().expect("an lrc spec has a locality");
    let points = points(spec.nodes(), r);
    let inputs = (0..spec.nodes()).filter(|node| node % (r + 1) != r).collect_vec();
    Frame::layered(spec, &inputs, |dimension, cells| {
        let basis = |x, t| mul(power(x, t % r), power(group_value(r, x), t / r));
        let values = Matrix::from_fn(cells.len(), dimension, |at, t| basis(points[at], t));
        let generator = values.lines(&inputs[..dimension]).express(&values);
        let generator = generator.expect("r points of each group in turn are independent");
        Arc::new(ScalarRow { generator, sub_cells: 1, group: Some(r + 1) })
    })
}

/// g(x), a polynomial of degree r+1 that is constant on each local group.
fn group_value(r: usize, x: u8) -> u8 {
    match r {
        1 | 3 => power(x, r + 1) ^ x,
        2 | 4 => power(x, r + 1),
        5 => power(power(x, 2) ^ x, 3),
        _ => unreachable!("specs keep r between 1 and 5"),
    }
}

/// Whole groups for the nodes, and then r points of each further group for the extra parities.
fn points(nodes: usize, r: usize) -> Vec<u8> {
    let level_sets = (0..=255).into_group_map_by(|&x| group_value(r, x));
    let groups = level_sets.into_values().filter(|set| set.len() == r + 1).sorted();
    let taken = |index| if index < nodes / (r + 1) { r + 1 } else { r };
    groups.enumerate().flat_map(|(index, group)| group.into_iter().take(taken(index))).collect()
}
