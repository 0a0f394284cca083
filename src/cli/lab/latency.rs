//! `flexfs latency`: arguments and report.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::{Point, plot, refuse, time};
use crate::cli::print;
use crate::lab::latency::Model;
use crate::lab::{Estimate, Layer, Layers};

const SWEEP_STEPS: u32 = 100;

#[derive(clap::Args)]
pub struct LatencyArgs {
    /// The number of nodes
    #[arg(long, default_value_t = 16)]
    n: usize,
    /// Each layer as NODESxROWS: that many rows of any that many nodes give the data
    #[arg(long, value_delimiter = ',', default_value = "15x4,12x5")]
    layers: Vec<Layer>,
    /// The longest positioning time; a node's own is uniform from 0 to this
    #[arg(long, value_name = "TIME", value_parser = time, default_value = "1")]
    t_pos: f64,
    /// The time to transfer one row
    #[arg(long, value_name = "TIME", value_parser = time, default_value = "0.15")]
    t_trans: f64,
    /// The number of reads to simulate
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(2..))]
    samples: u32,
    /// The seed of the simulation
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Draw the latencies over a range of transfer times, as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(serde::Serialize)]
struct Report {
    layers: Vec<Layer>,
    fixed: Vec<f64>,
    flexible: f64,
    simulated: f64,
    /// Half the width of the 95% confidence interval.
    simulated_margin: f64,
    saved_percent: f64,
}

impl LatencyArgs {
    pub fn run(self) -> Result<()> {
        let layers =
            Layers::new(self.n, self.layers.clone()).unwrap_or_else(|reason| refuse(reason));
        if self.t_pos == 0.0 {
            refuse("--t-pos must be above 0".to_owned());
        }
        let model = Model { layers, positioning: self.t_pos, transfer: self.t_trans };
        if let Some(path) = &self.plot {
            sweep(&model, path)?;
        }
        let simulated = model.simulate(self.samples, self.seed);
        let report = Report {
            layers: self.layers,
            fixed: model.fixed(),
            flexible: model.flexible(),
            simulated: simulated.mean,
            simulated_margin: simulated.margin,
            saved_percent: saved_percent(&model),
        };
        print(&report, self.json)
    }
}

pub(super) fn saved_percent(model: &Model) -> f64 {
    let best = model.fixed().into_iter().fold(f64::INFINITY, f64::min);
    (100.0 * (1.0 - model.flexible() / best)).max(0.0)
}

/// Sweeps to twice the point where the fixed codes cross, which is where flexibility gains most.
fn sweep(model: &Model, path: &Path) -> Result<()> {
    let end = model.crossover().map_or(model.positioning, |even| 2.0 * even).max(model.transfer);
    let point = |step| {
        let model =
            Model { transfer: end * f64::from(step) / f64::from(SWEEP_STEPS), ..model.clone() };
        Point {
            x: model.transfer,
            fixed: model.fixed().into_iter().map(Estimate::exact).collect(),
            flexible: Estimate::exact(model.flexible()),
            saved_percent: Estimate::exact(saved_percent(&model)),
        }
    };
    let points: Vec<_> = (0..=SWEEP_STEPS).map(point).collect();
    let (nodes, t_pos) = (model.layers.nodes(), model.positioning);
    let title = format!("Reading a stripe from {nodes} disks, with t_pos = {t_pos}");
    plot(
        path,
        title,
        ["t_trans, the time to transfer a row", "mean latency"],
        &model.layers,
        &points,
    )
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for (layer, mean) in self.layers.iter().zip(&self.fixed) {
            writeln!(out, "{:<14}{mean:.4}", format!("fixed {layer}"))?;
        }
        writeln!(out, "{:<14}{:.4}", "flexible", self.flexible)?;
        writeln!(out, "{:<14}{:.4} ± {:.4}", "simulated", self.simulated, self.simulated_margin)?;
        writeln!(
            out,
            "The flexible code saves {:.1}% against the best fixed one.",
            self.saved_percent
        )
    }
}
