//! The shape of a flexible code, as far as its timing goes.

use std::fmt;
use std::str::FromStr;

const MAX_NODES: usize = 256;
const MAX_ROWS: usize = 10_000;

/// A reader is done when `threshold` nodes have each delivered `rows` rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Layer {
    pub threshold: usize,
    pub rows: usize,
}

impl FromStr for Layer {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Layer, &'static str> {
        let read = |(threshold, rows): (&str, &str)| {
            Some(Layer { threshold: threshold.parse().ok()?, rows: rows.parse().ok()? })
        };
        text.trim().split_once(['x', 'X']).and_then(read).ok_or("a layer is NODESxROWS, as in 15x4")
    }
}

impl fmt::Display for Layer {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}x{}", self.threshold, self.rows)
    }
}

/// One layer or more on a number of nodes, each with fewer nodes and more rows than the one before.
#[derive(Clone, Debug)]
pub struct Layers {
    nodes: usize,
    list: Vec<Layer>,
}

impl Layers {
    pub fn new(nodes: usize, list: Vec<Layer>) -> Result<Layers, String> {
        if !(1..=MAX_NODES).contains(&nodes) {
            return Err(format!("n must be from 1 to {MAX_NODES}"));
        }
        let fits = |layer: &&Layer| {
            (1..=nodes).contains(&layer.threshold) && (1..=MAX_ROWS).contains(&layer.rows)
        };
        if let Some(layer) = list.iter().find(|layer| !fits(layer)) {
            return Err(format!(
                "the layer {layer} must have 1 to {nodes} nodes, and 1 to {MAX_ROWS} rows"
            ));
        }
        if list.is_empty()
            || !list.is_sorted_by(|a, b| a.threshold > b.threshold && a.rows < b.rows)
        {
            return Err("each layer must have fewer nodes and more rows than the one before, \
                        as in 15x4,12x5"
                .to_owned());
        }
        Ok(Layers { nodes, list })
    }

    pub fn nodes(&self) -> usize {
        self.nodes
    }

    pub fn list(&self) -> &[Layer] {
        &self.list
    }

    pub fn last(&self) -> Layer {
        self.list[self.list.len() - 1]
    }
}
