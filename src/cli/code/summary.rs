//! The figures by which codes are compared.

use flexfs::code::{CellSet, Code};

#[derive(serde::Serialize)]
pub struct Summary {
    pub code: String,
    pub nodes: usize,
    /// Bytes of data for each byte stored.
    pub usable: f64,
    pub can_lose: usize,
    pub spare_cells: usize,
    /// What the plan for one lost node reads, in nodes, as a mean over the nodes.
    pub repair_reads: Option<f64>,
    /// Of the encoder, for each byte of data.
    pub multiply_adds: f64,
}

impl Summary {
    pub fn of(code: &Code) -> Summary {
        let (spec, cells) = (code.spec(), code.nodes() * code.rows());
        let reads = |node| {
            let (lost, usable): (CellSet, CellSet) =
                (0..cells).partition(|cell| cell / code.rows() == node);
            code.plan(&lost, &usable).ok().map(|plan| plan.reads().len())
        };
        let reads: Option<usize> = (0..code.nodes()).map(reads).sum();
        let data_symbols = code.data_cells().len() * code.sub_cells();
        Summary {
            code: spec.to_string(),
            nodes: code.nodes(),
            usable: spec.rate(),
            can_lose: spec.tolerance(),
            spare_cells: spec.spare_cells(),
            repair_reads: reads.map(|reads| reads as f64 / (cells * code.sub_cells()) as f64),
            multiply_adds: code.encoder().multiply_adds() as f64 / data_symbols as f64,
        }
    }

    pub fn survives(&self) -> String {
        match self.spare_cells {
            0 => count(self.can_lose, "disk"),
            cells => format!("{} + {}", count(self.can_lose, "disk"), count(cells, "cell")),
        }
    }

    pub fn repair(&self) -> String {
        match self.repair_reads.map(|reads| (reads * 100.0).round() / 100.0) {
            Some(1.0) => "1 disk".to_owned(),
            Some(reads) => format!("{reads} disks"),
            None => "impossible".to_owned(),
        }
    }
}

/// "1 disk", "2 disks".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
