//! `flexfs code show`: a picture of a stripe, and its layers.

use std::fmt;

use flexfs::code::Code;
use itertools::Itertools;

use super::summary::{Summary, count};

const LEGEND: [(char, &str); 5] = [
    ('D', "data"),
    ('S', "check on all the data"),
    ('E', "extra parity of the rows above"),
    ('P', "parity of its row"),
    ('L', "parity of its local group"),
];

#[derive(serde::Serialize)]
pub struct Report {
    #[serde(flatten)]
    summary: Summary,
    sub_cells: usize,
    layers: Vec<Layer>,
    /// For each row, a letter of the legend for each node.
    stripe: Vec<String>,
}

#[derive(serde::Serialize)]
struct Layer {
    threshold: usize,
    dimension: usize,
    rows: usize,
}

pub fn run(code: &Code) -> Report {
    let layers = code.layers().iter().map(|layer| Layer {
        threshold: layer.threshold,
        dimension: layer.dimension,
        rows: layer.rows,
    });
    let row = |row| (0..code.nodes()).map(|node| letter(code, node, row)).collect();
    Report {
        summary: Summary::of(code),
        sub_cells: code.sub_cells(),
        layers: layers.collect(),
        stripe: (0..code.rows()).map(row).collect(),
    }
}

fn letter(code: &Code, node: usize, row: usize) -> char {
    let is_local = |node: usize| code.spec().locality().is_some_and(|r| node % (r + 1) == r);
    let layer = code.layers().partition_point(|layer| layer.rows <= row);
    let inputs_before = (0..node).filter(|&other| !is_local(other)).count();
    // The lower rows of this family hold outer checks, and no parity of any one row.
    let is_gabidulin = code.spec().to_string().starts_with("pmds-gabidulin:");
    if code.data_cells().contains(&(node * code.rows() + row)) {
        'D'
    } else if is_local(node) {
        'L'
    } else if inputs_before >= code.layers()[layer].dimension {
        'P'
    } else if layer == 0 || is_gabidulin {
        'S'
    } else {
        'E'
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Report { summary, sub_cells, layers, stripe } = self;
        writeln!(out, "{}\n", summary.code)?;
        writeln!(out, "  node{}", (1..=summary.nodes).map(|node| format!("{node:>3}")).join(""))?;
        for (row, letters) in (1..).zip(stripe) {
            write!(out, "row{row:>3}  {}", letters.chars().join("  "))?;
            match layers.iter().position(|layer| layer.rows == row) {
                Some(layer) => writeln!(out, "   end of layer {}", layer + 1)?,
                None => writeln!(out)?,
            }
        }
        let used = LEGEND.iter().filter(|entry| stripe.iter().any(|row| row.contains(entry.0)));
        writeln!(out, "\n{}\n", used.map(|(letter, role)| format!("{letter} {role}")).join(", "))?;
        for (number, Layer { threshold, dimension, rows }) in (1..).zip(layers) {
            let (some_rows, nodes) = (count(*rows, "row"), count(*threshold, "node"));
            let triple = format!("(R, k, l) = ({threshold}, {dimension}, {rows})");
            writeln!(out, "layer {number}        {triple}: read {some_rows} from any {nodes}")?;
        }
        writeln!(out, "usable         {:.1}%", summary.usable * 100.0)?;
        writeln!(out, "survives       {}", summary.survives())?;
        writeln!(out, "rebuild reads  {}", summary.repair())?;
        writeln!(out, "encoding       {:.1} multiply-adds a byte", summary.multiply_adds)?;
        writeln!(out, "sub-cells      {sub_cells}")
    }
}
