//! Line charts as SVG: panels side by side, with error bars where a point has a margin.

use std::fmt::{self, Write};

use itertools::Itertools;

use super::Estimate;

const PANEL_WIDTH: f64 = 460.0;
const HEIGHT: f64 = 360.0;
/// The edges of the plotting area within a panel.
const LEFT: f64 = 64.0;
const RIGHT: f64 = PANEL_WIDTH - 20.0;
const TOP: f64 = 44.0;
const BOTTOM: f64 = HEIGHT - 48.0;
/// From Okabe and Ito's palette, which survives colour blindness. The first is for the main line.
const COLOURS: [&str; 6] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];

/// All text is put in the picture as it is, so it must hold no markup.
pub struct Figure {
    pub title: String,
    pub x_label: &'static str,
    pub xs: Vec<f64>,
    pub panels: Vec<Panel>,
}

pub struct Panel {
    pub y_label: &'static str,
    /// Each line's name, and its value at each x. The first is solid, and the others are dashed.
    pub lines: Vec<(String, Vec<Estimate>)>,
}

/// An axis that ends on round numbers.
struct Axis {
    first_tick: f64,
    step: f64,
    steps: usize,
    pixels: (f64, f64),
}

impl Axis {
    fn over(values: impl Iterator<Item = f64>, pixels: (f64, f64)) -> Axis {
        let (low, high) = values.minmax().into_option().unwrap_or_default();
        let rough = if high > low { (high - low) / 7.0 } else { 1.0 };
        let decade = 10f64.powf(rough.log10().floor());
        let step =
            [1.0, 2.0, 5.0].into_iter().find(|m| m * decade >= rough).unwrap_or(10.0) * decade;
        // Rounding errors must not add a tick.
        let first_tick = (low / step + 1e-6).floor() * step;
        let steps = ((high - first_tick) / step - 1e-6).ceil().max(1.0) as usize;
        Axis { first_tick, step, steps, pixels }
    }

    fn pixel(&self, value: f64) -> f64 {
        let share = (value - self.first_tick) / (self.step * self.steps as f64);
        self.pixels.0 + share * (self.pixels.1 - self.pixels.0)
    }

    fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let decimals = (-self.step.log10()).ceil().max(0.0) as usize;
        let values = (0..=self.steps).map(|index| self.first_tick + index as f64 * self.step);
        values.map(move |value| (self.pixel(value), format!("{value:.decimals$}")))
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, svg: &mut fmt::Formatter) -> fmt::Result {
        let width = PANEL_WIDTH * self.panels.len() as f64;
        write!(
            svg,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{HEIGHT}" "#
        )?;
        writeln!(
            svg,
            r#"viewBox="0 0 {width} {HEIGHT}" font-family="sans-serif" font-size="12">"#
        )?;
        writeln!(svg, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
        text(svg, (width / 2.0, 22.0), "middle", &self.title)?;
        for (index, panel) in self.panels.iter().enumerate() {
            writeln!(svg, r#"<g transform="translate({})">"#, index as f64 * PANEL_WIDTH)?;
            self.draw(svg, panel)?;
            writeln!(svg, "</g>")?;
        }
        writeln!(svg, "</svg>")
    }
}

impl Figure {
    fn draw(&self, svg: &mut impl Write, panel: &Panel) -> fmt::Result {
        let values = panel.lines.iter().flat_map(|line| &line.1);
        let y_axis =
            Axis::over(values.flat_map(|v| [v.mean - v.margin, v.mean + v.margin]), (BOTTOM, TOP));
        let x_axis = Axis::over(self.xs.iter().copied(), (LEFT, RIGHT));
        let grid = r##"stroke="#ddd""##;
        for (x, label) in x_axis.ticks() {
            line(svg, [(x, TOP), (x, BOTTOM)], grid)?;
            text(svg, (x, BOTTOM + 16.0), "middle", &label)?;
        }
        for (y, label) in y_axis.ticks() {
            line(svg, [(LEFT, y), (RIGHT, y)], grid)?;
            text(svg, (LEFT - 6.0, y + 4.0), "end", &label)?;
        }
        text(svg, ((LEFT + RIGHT) / 2.0, HEIGHT - 12.0), "middle", self.x_label)?;
        writeln!(svg, r#"<g transform="rotate(-90)">"#)?;
        text(svg, (-(TOP + BOTTOM) / 2.0, 22.0), "middle", panel.y_label)?;
        writeln!(svg, "</g>")?;

        for (index, (name, values)) in panel.lines.iter().enumerate() {
            let stroke = format!(r#"stroke="{}""#, COLOURS[index % COLOURS.len()]);
            let dashes = if index == 0 { "none" } else { "6 4" };
            let style = format!(r#"{stroke} stroke-width="1.6" stroke-dasharray="{dashes}""#);
            let points = self.xs.iter().map(|&x| x_axis.pixel(x)).zip(values);
            line(svg, points.clone().map(|(x, value)| (x, y_axis.pixel(value.mean))), &style)?;
            for (x, Estimate { mean, margin }) in points.filter(|point| point.1.margin > 0.0) {
                line(svg, [mean - margin, mean + margin].map(|y| (x, y_axis.pixel(y))), &stroke)?;
            }
            if panel.lines.len() > 1 {
                let y = TOP + 16.0 * (index + 1) as f64;
                line(svg, [(LEFT + 10.0, y), (LEFT + 36.0, y)], &style)?;
                text(svg, (LEFT + 42.0, y + 4.0), "start", name)?;
            }
        }
        Ok(())
    }
}

fn line(
    svg: &mut impl Write,
    points: impl IntoIterator<Item = (f64, f64)>,
    style: &str,
) -> fmt::Result {
    let points = points.into_iter().map(|(x, y)| format!("{x:.1},{y:.1}")).join(" ");
    writeln!(svg, r#"<polyline points="{points}" fill="none" {style}/>"#)
}

fn text(svg: &mut impl Write, (x, y): (f64, f64), anchor: &str, words: &str) -> fmt::Result {
    writeln!(svg, r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}
