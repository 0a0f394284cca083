//! The paper's Construction 1 over the real numbers. A symbol is a line of a matrix, so the same
//! code serves for the blocks' weights and for the workers' results.

use std::f64::consts::TAU;

use itertools::{Itertools, iproduct};
use nalgebra::DMatrix;

use crate::lab::Layers;

/// Beyond this the worst set of survivors costs too many digits, and there are too many to try.
const MAX_NODES: usize = 16;
const MAX_ROWS: usize = 64;

struct Row {
    /// One line for each node, and then for each extra parity.
    generator: DMatrix<f64>,
    /// For each extra parity, the lower row that it is an input of, and which input.
    feeds: Vec<(usize, usize)>,
}

pub struct RealCode {
    layers: Layers,
    rows: Vec<Row>,
}

impl RealCode {
    pub fn new(layers: Layers) -> Result<RealCode, String> {
        let (list, last) = (layers.list(), layers.last());
        if layers.nodes() > MAX_NODES || last.rows > MAX_ROWS {
            return Err(format!(
                "a product has at most {MAX_NODES} workers, of {MAX_ROWS} tasks each"
            ));
        }
        if !list.iter().map(|layer| layer.threshold * layer.rows).all_equal() {
            return Err(
                "workers times tasks must be the same in every layer, as in 5x12,4x15".into()
            );
        }
        let mut rows = Vec::new();
        for layer in list {
            let length = layers.nodes() + layer.threshold - last.threshold;
            let row = || Row { generator: harmonic(length, layer.threshold), feeds: Vec::new() };
            rows.resize_with(layer.rows, row);
        }
        // A row's first extra parities go to the lowest layer.
        for pair in list.windows(2).rev() {
            let (above, below) = (pair[0], pair[1]);
            for (index, input) in iproduct!(above.rows..below.rows, 0..below.threshold).enumerate()
            {
                rows[index / (above.threshold - below.threshold)].feeds.push(input);
            }
        }
        Ok(RealCode { layers, rows })
    }

    pub fn layers(&self) -> &Layers {
        &self.layers
    }

    /// The number of blocks that the matrix is cut into.
    pub fn blocks(&self) -> usize {
        self.layers.last().threshold * self.layers.last().rows
    }

    /// For each node, a line for each of its tasks: the weight of each block in that task.
    pub fn weights(&self) -> Vec<DMatrix<f64>> {
        let (nodes, first) = (self.layers.nodes(), self.layers.list()[0]);
        let blank = |row: &Row| DMatrix::zeros(row.generator.ncols(), self.blocks());
        let mut inputs = self.rows.iter().map(blank).collect_vec();
        for block in 0..self.blocks() {
            inputs[block / first.threshold][(block % first.threshold, block)] = 1.0;
        }
        let mut weights = vec![DMatrix::zeros(self.rows.len(), self.blocks()); nodes];
        for (index, row) in self.rows.iter().enumerate() {
            let word = &row.generator * &inputs[index];
            for (node, tasks) in weights.iter_mut().enumerate() {
                tasks.set_row(index, &word.row(node));
            }
            for (extra, &(lower, input)) in row.feeds.iter().enumerate() {
                inputs[lower].set_row(input, &word.row(nodes + extra));
            }
        }
        weights
    }

    /// Each block's product as a line, from a layer's worth of results: as many `nodes` as its
    /// threshold, each with a line for each of its rows.
    pub fn decode(&self, nodes: &[usize], results: &[DMatrix<f64>]) -> DMatrix<f64> {
        let (height, width) = results[0].shape();
        let mut inputs = vec![DMatrix::zeros(0, 0); height];
        for (index, row) in self.rows[..height].iter().enumerate().rev() {
            let stored = nodes.iter().zip(results).map(|(&node, result)| (node, result.row(index)));
            let extras =
                (self.layers.nodes()..).zip(&row.feeds).filter(|(_, feed)| feed.0 < height);
            let extras = extras.map(|(at, &(lower, input))| (at, inputs[lower].row(input)));
            let (positions, lines): (Vec<_>, Vec<_>) = stored.chain(extras).unzip();
            let system = row.generator.select_rows(&positions).lu();
            let solved = system.solve(&DMatrix::from_rows(&lines));
            inputs[index] = solved.expect("any k lines of the generator are independent");
        }
        let k = self.layers.list()[0].threshold;
        DMatrix::from_fn(self.blocks(), width, |block, x| inputs[block / k][(block % k, x)])
    }
}

/// Sines and cosines of the lowest frequencies, at evenly spaced angles. This is the real form of a
/// Vandermonde matrix on the unit circle: any `dimension` lines are independent, and they are far
/// better conditioned than powers of real points.
fn harmonic(length: usize, dimension: usize) -> DMatrix<f64> {
    // Neighbouring angles are the worst case. A stride near the golden section scatters the extra
    // parities, which are always used together.
    let visits_all = |stride: &usize| (0..length).map(|line| line * stride % length).all_unique();
    let stride = (length * 3 / 8..).find(visits_all).expect("some number is coprime to the length");
    DMatrix::from_fn(length, dimension, |line, column| {
        let point = line * stride % length;
        let frequency = column as f64 - (dimension - 1) as f64 / 2.0;
        let angle = frequency * TAU * point as f64 / length as f64;
        angle.cos() + angle.sin()
    })
}
