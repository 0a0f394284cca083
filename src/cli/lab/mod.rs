//! `flexfs latency`, `flexfs simulate-reads` and `flexfs matvec`: the paper's experiments.

mod latency;
mod matvec;
mod reads;

use std::path::Path;

use anyhow::{Context, Result};
pub use latency::LatencyArgs;
pub use matvec::MatvecArgs;
pub use reads::ReadsArgs;

use crate::lab::plot::{Figure, Panel};
use crate::lab::{Estimate, Layers};

/// Reads a time that is not negative, as a decimal or a fraction.
fn time(text: &str) -> Result<f64, &'static str> {
    let (above, below) = text.split_once('/').unwrap_or((text, "1"));
    let quotient = above.parse::<f64>().and_then(|above| Ok(above / below.parse::<f64>()?));
    let time = quotient.ok().filter(|time| *time == 0.0 || (1e-12..=1e12).contains(time));
    time.ok_or("a time is 0, or a number from 1e-12 to 1e12, such as 0.15 or 3/17")
}

/// Ends the program as for any other wrong usage.
fn refuse(reason: String) -> ! {
    clap::Error::raw(clap::error::ErrorKind::ValueValidation, reason + "\n").exit()
}

/// The latencies at one point of a sweep.
struct Point {
    x: f64,
    fixed: Vec<Estimate>,
    flexible: Estimate,
    saved_percent: Estimate,
}

/// Draws the latency of each code, and beside it what the flexible one saves.
fn plot(
    path: &Path,
    title: String,
    [x_label, y_label]: [&'static str; 2],
    layers: &Layers,
    points: &[Point],
) -> Result<()> {
    let line =
        |name, value: &dyn Fn(&Point) -> Estimate| (name, points.iter().map(value).collect());
    let mut lines = vec![line("flexible".to_owned(), &|point| point.flexible)];
    for (index, layer) in layers.list().iter().enumerate() {
        lines.push(line(format!("fixed {layer}"), &|point| point.fixed[index]));
    }
    let saved = Panel {
        y_label: "saved against the best fixed code, %",
        lines: vec![line("saved".to_owned(), &|point| point.saved_percent)],
    };
    let xs = points.iter().map(|point| point.x).collect();
    let figure = Figure { title, x_label, xs, panels: vec![Panel { y_label, lines }, saved] };
    save(&figure, path)
}

fn save(figure: &Figure, path: &Path) -> Result<()> {
    std::fs::write(path, figure.to_string())
        .with_context(|| format!("cannot write the plot to {}", path.display()))
}
