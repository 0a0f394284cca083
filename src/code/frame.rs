//! The shape that all families share: rows that are codewords of small codes, and perhaps some
//! outer checks across them.
//!
//! This is the paper's Construction 1 with systematic rows. A row's extra parities are the data of
//! lower rows, so they are stored cells too, and each of those belongs to more than one row.

use std::sync::Arc;

use super::program::{Program, Value};
use super::{Layer, Plan, Spec};

/// Pairs of a symbol and a coefficient, whose products sum to zero in every codeword.
pub type Check = Vec<(usize, u8)>;

/// The code of one row. A position is an index into [`Row::cells`].
pub trait RowCode: Send + Sync {
    /// The other positions that the `known` ones determine.
    fn determined(&self, known: &[usize]) -> Vec<usize>;

    /// Sets of `candidates` that each determine all `targets`, taking early ones where it can.
    /// There is at least one if the candidates determine the targets.
    fn sources(&self, candidates: &[usize], targets: &[usize]) -> Vec<Vec<usize>>;

    /// Defines the values of `targets` from those of `sources`, which came from [`Self::sources`].
    fn define(&self, program: &mut Program, sources: &[(usize, Value)], targets: &[(usize, Value)]);

    /// All of the row's checks, on symbols numbered `position * sub_cells + sub`.
    fn checks(&self) -> Vec<Check>;

    /// True only if the `loose` positions can complete a codeword whatever the others hold, and
    /// the others would determine none of them.
    fn is_underdetermined(&self, loose: &[usize]) -> bool;
}

/// The repair of the `lost` node from a message of each other one.
pub trait NodeRepair: Send + Sync {
    /// The helper's step, on a buffer of its column and then the message.
    fn sender(&self, lost: usize) -> Plan;

    /// The rebuilding step, on a buffer of the helpers' messages and then the lost column.
    fn rebuilder(&self, frame: &Frame, lost: usize) -> Plan;

    /// Both steps in place in a stripe, where helpers send sub-cells as they are. Only then does
    /// a repair read less than ordinary decoding.
    fn repair_in_place(&self, frame: &Frame, lost: usize) -> Option<Plan>;

    /// Checks the conditions that the repair and the layers' promises rest on.
    fn prove(&self, spec: &Spec, frame: &Frame) -> Result<(), String>;
}

pub struct Row {
    /// The row's own cell on each node, and then its extra parities.
    pub cells: Vec<usize>,
    pub code: Arc<dyn RowCode>,
}

pub struct Frame {
    pub nodes: usize,
    pub sub_cells: usize,
    pub rows: Vec<Row>,
    /// Checks on the stripe's symbols beyond those of the rows.
    pub outer_checks: Vec<Check>,
    pub data_cells: Vec<usize>,
    /// What repairs a node from parts of all the others, if the family can.
    pub msr: Option<Box<dyn NodeRepair>>,
}

impl Frame {
    /// Construction 1. `inputs` lists the nodes that hold a row's data, of which a row of dimension
    /// k uses the first k. `row_code` is given each row's dimension and cells.
    pub fn layered(
        spec: &Spec,
        inputs: &[usize],
        mut row_code: impl FnMut(usize, &[usize]) -> Arc<dyn RowCode>,
    ) -> Frame {
        let (layers, height) = (spec.layers(), spec.rows());
        let own_cells = |row| (0..spec.nodes()).map(|node| node * height + row).collect();
        let mut cells: Vec<Vec<usize>> = (0..height).map(own_cells).collect();
        // A row's first extra parities go to the lowest layer.
        for pair in layers.windows(2).rev() {
            let (above, below) = (pair[0], pair[1]);
            let data = itertools::iproduct!(above.rows..below.rows, &inputs[..below.dimension]);
            for (index, (row, node)) in data.enumerate() {
                cells[index / (above.dimension - below.dimension)].push(node * height + row);
            }
        }
        let row = |(row, cells): (usize, Vec<usize>)| Row {
            code: row_code(dimension_of_row(&layers, row), &cells),
            cells,
        };
        let data = itertools::iproduct!(&inputs[..layers[0].dimension], 0..layers[0].rows);
        Frame {
            nodes: spec.nodes(),
            sub_cells: spec.sub_cells(),
            rows: cells.into_iter().enumerate().map(row).collect(),
            outer_checks: Vec::new(),
            data_cells: data.map(|(node, row)| node * height + row).collect(),
            msr: None,
        }
    }

    pub fn cells(&self) -> usize {
        self.nodes * self.rows.len()
    }

    pub fn symbols(&self) -> usize {
        self.cells() * self.sub_cells
    }

    pub fn symbols_of(&self, cell: usize) -> std::ops::Range<usize> {
        cell * self.sub_cells..(cell + 1) * self.sub_cells
    }

    /// The checks of `row`, on the stripe's symbols.
    pub fn row_checks(&self, row: &Row) -> Vec<Check> {
        let mut checks = row.code.checks();
        for (symbol, _) in checks.iter_mut().flatten() {
            let (position, sub) = (*symbol / self.sub_cells, *symbol % self.sub_cells);
            *symbol = row.cells[position] * self.sub_cells + sub;
        }
        checks
    }
}

pub fn dimension_of_row(layers: &[Layer], row: usize) -> usize {
    layers.iter().find(|layer| row < layer.rows).expect("every row is in a layer").dimension
}
