//! `flexfs simulate-reads`: which experiments are run, and their tables and plots.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::Serialize;

use super::save;
use crate::cli::print;
use crate::lab::Estimate;
use crate::lab::plot::{Figure, Panel};
use crate::lab::reads::{CROSSOVER, Delays, Experiment, FIXED, FLEXIBLE, NODES, model};
use crate::store::ReadPolicy;

const TRANSFERS: [f64; 7] = [0.05, 0.10, 0.15, CROSSOVER, 0.20, 0.25, 0.30];
const STRAGGLERS: [f64; 5] = [0.0, 1.0, 2.0, 3.0, 4.0];
const SHAPES: [f64; 4] = [1.25, 1.5, 2.0, 3.0];
const READERS: [(&str, &str, ReadPolicy); 5] = [
    ("hedged", FLEXIBLE, ReadPolicy::Hedged),
    ("direct", FLEXIBLE, ReadPolicy::Direct),
    ("eager", FLEXIBLE, ReadPolicy::Eager),
    ("eager, fixed 15x4", FIXED[0], ReadPolicy::Eager),
    ("eager, fixed 12x5", FIXED[1], ReadPolicy::Eager),
];
const SWEEPS: [Sweep; 5] = [
    Sweep {
        name: "lasting",
        title: "Whole stripes, when always the same disks are 20 times slower",
        x_label: "stragglers",
        xs: &STRAGGLERS,
        delays: |count| Delays::Lasting(count as usize),
        is_small: false,
    },
    Sweep {
        name: "passing",
        title: "Whole stripes, when other disks are 20 times slower in each read",
        x_label: "stragglers",
        xs: &STRAGGLERS,
        delays: |count| Delays::Passing(count as usize),
        is_small: false,
    },
    Sweep {
        name: "tail",
        title: "Whole stripes, when positioning has a Pareto tail",
        x_label: "shape (lower is heavier)",
        xs: &SHAPES,
        delays: Delays::HeavyTail,
        is_small: false,
    },
    Sweep {
        name: "small-lasting",
        title: "Single sectors, when always the same disks are 20 times slower",
        x_label: "stragglers",
        xs: &STRAGGLERS,
        delays: |count| Delays::Lasting(count as usize),
        is_small: true,
    },
    Sweep {
        name: "small-tail",
        title: "Single sectors, when positioning has a Pareto tail",
        x_label: "shape (lower is heavier)",
        xs: &SHAPES,
        delays: Delays::HeavyTail,
        is_small: true,
    },
];

#[derive(clap::Args)]
pub struct ReadsArgs {
    /// The number of reads for each figure
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u32).range(2..=10_000_000))]
    reads: u32,
    /// The seed of the disks' delays
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Run only the paper's experiment, with no stragglers or tails
    #[arg(long)]
    paper_only: bool,
    /// Draw the results as reads-*.svg in this folder
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

/// Every reader, under delays that grow worse or better with x.
struct Sweep {
    name: &'static str,
    title: &'static str,
    x_label: &'static str,
    xs: &'static [f64],
    delays: fn(f64) -> Delays,
    is_small: bool,
}

#[derive(Serialize)]
struct Report {
    paper: Vec<PaperRow>,
    sweeps: Vec<Table>,
}

/// Mean latencies of eager reads.
#[derive(Serialize)]
struct PaperRow {
    t_trans: f64,
    fixed: [f64; 2],
    fixed_formula: Vec<f64>,
    formula: f64,
    /// With the flexible code, held back until a layer is complete.
    by_layer: f64,
    flexible: f64,
    /// Half the width of the 95% confidence interval of those two.
    margin: f64,
}

#[derive(Serialize)]
struct Table {
    title: &'static str,
    x_label: &'static str,
    xs: &'static [f64],
    readers: Vec<(&'static str, Vec<Cell>)>,
}

#[derive(Serialize)]
struct Cell {
    mean: f64,
    p99: f64,
    extra_percent: f64,
}

impl ReadsArgs {
    pub fn run(self) -> Result<()> {
        let paper = Experiment::of_the_paper(self.reads, self.seed);
        let plots = self.plots.as_deref();
        let sweeps = SWEEPS.iter().filter(|_| !self.paper_only);
        let report = Report {
            paper: against_the_formula(paper, plots)?,
            sweeps: sweeps.map(|sweep| sweep.run(paper, plots)).collect::<Result<_>>()?,
        };
        print(&report, self.json)
    }
}

fn against_the_formula(paper: Experiment, plots: Option<&Path>) -> Result<Vec<PaperRow>> {
    let (mut rows, mut means, mut savings) = (Vec::new(), Vec::new(), Vec::new());
    for transfer in TRANSFERS {
        let run = |code, waits_for_a_layer| {
            Experiment { code, transfer, waits_for_a_layer, ..paper }.run()
        };
        let (flexible, by_layer) = (run(FLEXIBLE, false)?, run(FLEXIBLE, true)?);
        let fixed = [run(FIXED[0], false)?, run(FIXED[1], false)?];
        let (model, fixed_means) = (model(transfer), fixed.each_ref().map(|it| it.mean()));
        let best = usize::from(fixed_means[1].mean < fixed_means[0].mean);
        let formula = Estimate::exact(model.flexible());
        means.push([flexible.mean(), by_layer.mean(), formula, fixed_means[0], fixed_means[1]]);
        savings.push([
            flexible.saved_percent(&fixed[best]),
            by_layer.saved_percent(&fixed[best]),
            Estimate::exact(super::latency::saved_percent(&model)),
        ]);
        rows.push(PaperRow {
            t_trans: transfer,
            fixed: fixed_means.map(|it| it.mean),
            fixed_formula: model.fixed(),
            formula: formula.mean,
            by_layer: by_layer.mean().mean,
            flexible: flexible.mean().mean,
            margin: by_layer.mean().margin.max(flexible.mean().margin),
        });
    }
    if let Some(folder) = plots {
        let figure = Figure {
            title: format!("Eager reads of a stripe from {NODES} modelled disks, with t_pos = 1"),
            x_label: "t_trans, the time to transfer a row",
            xs: TRANSFERS.into(),
            panels: vec![
                paper_panel("mean latency", &means),
                paper_panel("saved against the best fixed code, %", &savings),
            ],
        };
        save(&figure, &folder.join("reads-paper.svg"))?;
    }
    Ok(rows)
}

fn paper_panel<const LINES: usize>(y_label: &'static str, points: &[[Estimate; LINES]]) -> Panel {
    let names = ["flexible", "flexible, by layer", "formula", "fixed 15x4", "fixed 12x5"];
    let line = |at: usize| (names[at].into(), points.iter().map(|point| point[at]).collect());
    Panel { y_label, lines: (0..LINES).map(line).collect() }
}

impl Sweep {
    fn run(&self, paper: Experiment, plots: Option<&Path>) -> Result<Table> {
        let Self { name, title, x_label, xs, delays, is_small } = *self;
        let mut readers = Vec::new();
        for (reader, code, policy) in READERS {
            let cell = |&x: &f64| {
                let it = Experiment { code, policy, delays: delays(x), is_small, ..paper }.run()?;
                Ok(Cell { mean: it.mean().mean, p99: it.p99(), extra_percent: it.extra_percent })
            };
            readers.push((reader, xs.iter().map(cell).collect::<Result<_>>()?));
        }
        let table = Table { title, x_label, xs, readers };
        if let Some(folder) = plots {
            save(&table.figure(), &folder.join(format!("reads-{name}.svg")))?;
        }
        Ok(table)
    }
}

impl Table {
    fn figure(&self) -> Figure {
        let panel = |y_label, value: fn(&Cell) -> f64| {
            let line = |(name, cells): &(&str, Vec<Cell>)| {
                (name.to_string(), cells.iter().map(value).map(Estimate::exact).collect())
            };
            Panel { y_label, lines: self.readers.iter().map(line).collect() }
        };
        let panels = vec![
            panel("mean latency", |cell| cell.mean),
            panel("p99 latency", |cell| cell.p99),
            panel("extra bytes read, %", |cell| cell.extra_percent),
        ];
        Figure { title: self.title.into(), x_label: self.x_label, xs: self.xs.into(), panels }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "Mean latency of eager reads, and how far it is off the formula:\n")?;
        writeln!(out, "| t_trans | fixed 15x4 | fixed 12x5 | formula | by layer | flexible | ± |")?;
        writeln!(out, "|--:|--:|--:|--:|--:|--:|--:|")?;
        let beside = |mean: f64, formula: f64| {
            format!("{mean:.4} ({:+.2}%)", 100.0 * (mean / formula - 1.0))
        };
        for row in &self.paper {
            let PaperRow { t_trans, formula, margin, .. } = *row;
            let fixed = [0, 1].map(|at| beside(row.fixed[at], row.fixed_formula[at])).join(" | ");
            let flexible = [row.by_layer, row.flexible].map(|it| beside(it, formula)).join(" | ");
            writeln!(out, "| {t_trans:.3} | {fixed} | {formula:.4} | {flexible} | {margin:.4} |")?;
        }
        self.sweeps.iter().try_for_each(|table| write!(out, "\n{table}"))
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}. Mean / p99 / extra bytes:\n\n| {} |", self.title, self.x_label)?;
        self.readers.iter().try_for_each(|(name, _)| write!(out, " {name} |"))?;
        writeln!(out, "\n|--:|{}", "--:|".repeat(self.readers.len()))?;
        for (index, x) in self.xs.iter().enumerate() {
            write!(out, "| {x} |")?;
            for (_, cells) in &self.readers {
                let Cell { mean, p99, extra_percent } = cells[index];
                write!(out, " {mean:.2} / {p99:.2} / {extra_percent:.0}% |")?;
            }
            writeln!(out)?;
        }
        Ok(())
    }
}
