//! `flexfs matvec`: arguments and report.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::{Point, plot, refuse, time};
use crate::cli::print;
use crate::lab::matvec::{Comparison, Experiment, RealCode};
use crate::lab::{Layer, Layers};

const SWEEP_STEPS: u32 = 30;
const METHOD: [&str; 3] = [
    "The workers ran one after another, and each task's CPU time was measured.",
    "The times were combined as if each worker had a core and an exponential start delay.",
    "Latencies leave out decoding.",
];

#[derive(clap::Args)]
pub struct MatvecArgs {
    /// The number of workers
    #[arg(long, default_value_t = 8)]
    n: usize,
    /// Each layer as WORKERSxTASKS: that many tasks of any that many workers give the product
    #[arg(long, value_delimiter = ',', default_value = "5x12,4x15")]
    layers: Vec<Layer>,
    /// Each task multiplies a SIZE by SIZE matrix and a vector
    #[arg(long, default_value_t = 1500)]
    size: usize,
    /// The mean of the exponential delay before a worker starts, in milliseconds [default: as long
    /// as all its tasks take]
    #[arg(long, value_name = "MS", value_parser = time)]
    delay_ms: Option<f64>,
    /// The number of times that the delays are drawn
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(2..=1_000_000))]
    trials: u32,
    /// The seed of the matrix, the vector and the delays
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Draw the latencies over a range of mean delays, as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

/// A margin is half the width of a 95% confidence interval, over the draws of delays.
#[derive(serde::Serialize)]
struct Report {
    layers: Vec<Layer>,
    fixed_ms: Vec<f64>,
    fixed_margin_ms: Vec<f64>,
    flexible_ms: f64,
    flexible_margin_ms: f64,
    saved_percent: f64,
    saved_margin_percent: f64,
    task_ms: f64,
    delay_ms: f64,
    decode_ms: f64,
    survivor_sets: usize,
    max_relative_error: f64,
    method: String,
}

impl MatvecArgs {
    pub fn run(self) -> Result<()> {
        let layers =
            Layers::new(self.n, self.layers.clone()).unwrap_or_else(|reason| refuse(reason));
        let experiment = RealCode::new(layers.clone())
            .and_then(|code| Experiment::run(code, self.size, self.seed))
            .unwrap_or_else(|reason| refuse(reason));
        let (trials, task_ms) = (self.trials as usize, experiment.mean_task_milliseconds());
        let load_ms = task_ms * layers.last().rows as f64;
        let delay_ms = self.delay_ms.unwrap_or(load_ms);
        let Comparison { fixed, flexible, saved_percent } = experiment.compare(delay_ms, trials);
        let (winners, all) = (experiment.decode_races(delay_ms, trials), experiment.decode_all());
        let report = Report {
            layers: self.layers.clone(),
            fixed_ms: fixed.iter().map(|estimate| estimate.mean).collect(),
            fixed_margin_ms: fixed.iter().map(|estimate| estimate.margin).collect(),
            flexible_ms: flexible.mean,
            flexible_margin_ms: flexible.margin,
            saved_percent: saved_percent.mean,
            saved_margin_percent: saved_percent.margin,
            task_ms,
            delay_ms,
            decode_ms: winners.mean_milliseconds,
            survivor_sets: all.count,
            max_relative_error: all.max_relative_error,
            method: METHOD.join(" "),
        };
        print(&report, self.json)?;
        // What is saved depends on the ratio of the delay to the load, so the sweep covers both.
        let end = 2.0 * delay_ms.max(load_ms);
        self.plot.as_ref().map_or(Ok(()), |path| self.sweep(&experiment, &layers, end, path))
    }

    fn sweep(&self, experiment: &Experiment, layers: &Layers, end: f64, path: &Path) -> Result<()> {
        let task_ms = experiment.mean_task_milliseconds();
        let point = |step| {
            let x = end * f64::from(step) / f64::from(SWEEP_STEPS);
            let Comparison { fixed, flexible, saved_percent } =
                experiment.compare(x, self.trials as usize);
            Point { x, fixed, flexible, saved_percent }
        };
        let points: Vec<_> = (0..=SWEEP_STEPS).map(point).collect();
        let (n, size) = (self.n, self.size);
        let title = format!(
            "{n} workers, {size}×{size} tasks of {task_ms:.2} ms; bars are 95% confidence intervals"
        );
        plot(path, title, ["mean delay of a worker, ms", "mean latency, ms"], layers, &points)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut line = |name: &str, value: String| writeln!(out, "{name:<14}{value}");
        let latency = |mean: f64, margin: f64| format!("{mean:.3} ± {margin:.3} ms");
        for (index, layer) in self.layers.iter().enumerate() {
            line(
                &format!("fixed {layer}"),
                latency(self.fixed_ms[index], self.fixed_margin_ms[index]),
            )?;
        }
        line("flexible", latency(self.flexible_ms, self.flexible_margin_ms))?;
        let (saved, margin) = (self.saved_percent, self.saved_margin_percent);
        line("saved", format!("{saved:.1} ± {margin:.1}% against the best fixed code"))?;
        line("one task", format!("{:.3} ms", self.task_ms))?;
        line("mean delay", format!("{:.3} ms", self.delay_ms))?;
        line("decoding", format!("{:.3} ms", self.decode_ms))?;
        let (error, sets) = (self.max_relative_error, self.survivor_sets);
        line("error", format!("{error:.1e} at most, relative, over all {sets} sets of survivors"))?;
        writeln!(out, "\n{}", METHOD.join("\n"))
    }
}
