//! The paper's coded matrix-vector product: a matrix is cut into square blocks, each worker gets
//! coded blocks as its tasks, and the product is decoded from the first layer that is satisfied.
//!
//! The delay model: a worker starts after an exponentially distributed delay, and then takes as
//! long as it did in one of its measured passes. A fixed code's tasks are matrices of the same size,
//! so all codes are timed on the same draws.

mod real_code;
mod workers;

use fastrand::Rng;
use itertools::Itertools;
use nalgebra::DMatrix;

use super::{Estimate, Layer};
pub use real_code::RealCode;
use workers::{PASSES, Problem, Worker, milliseconds_since, thread_time};

const MAX_BYTES: usize = 4 << 30;

/// The workers' results and times, from which any number of races can be drawn.
pub struct Experiment {
    code: RealCode,
    workers: Vec<Worker>,
    plain_product: DMatrix<f64>,
    delays: Rng,
}

/// When a layer was satisfied, and by which workers.
struct Finish {
    layer: Layer,
    milliseconds: f64,
    nodes: Vec<usize>,
}

/// Mean latencies in milliseconds, without decoding.
pub struct Comparison {
    pub fixed: Vec<Estimate>,
    pub flexible: Estimate,
    /// Against the fixed code with the lowest mean.
    pub saved_percent: Estimate,
}

pub struct Decoding {
    /// The largest error of an entry of the product, over the largest entry.
    pub max_relative_error: f64,
    pub count: usize,
    pub mean_milliseconds: f64,
}

impl Experiment {
    /// Does all the multiplying, on blocks of `size` by `size`.
    pub fn run(code: RealCode, size: usize, seed: u64) -> Result<Experiment, String> {
        let largest = (MAX_BYTES / size_of::<f64>() / (code.layers().last().rows + 1)).isqrt();
        if !(1..=largest).contains(&size) {
            let limit = MAX_BYTES >> 30;
            return Err(format!(
                "the size must be from 1 to {largest}, for a worker to fit in {limit} GiB"
            ));
        }
        let mut rng = Rng::with_seed(seed);
        let problem = Problem::new(code.blocks(), size, &mut rng);
        let workers = code.weights().iter().map(|weights| problem.work(weights)).collect();
        Ok(Experiment { code, workers, plain_product: problem.plain_product(), delays: rng })
    }

    pub fn mean_task_milliseconds(&self) -> f64 {
        let passes = self.workers.iter().flat_map(|worker| &worker.passes);
        Estimate::of(passes.map(|ends| ends[ends.len() - 1] / ends.len() as f64)).mean
    }

    pub fn compare(&self, mean_delay_ms: f64, trials: usize) -> Comparison {
        let times = |race: Vec<Finish>| race.iter().map(|finish| finish.milliseconds).collect_vec();
        let races = self.races(mean_delay_ms).take(trials).map(times).collect_vec();
        let first = |race: &Vec<f64>| race.iter().copied().fold(f64::INFINITY, f64::min);
        let layers = 0..self.code.layers().list().len();
        let fixed =
            layers.map(|layer| Estimate::of(races.iter().map(|race| race[layer]))).collect_vec();
        let best = fixed.iter().position_min_by(|a, b| a.mean.total_cmp(&b.mean)).expect("a layer");
        let saved = Estimate::of(races.iter().map(|race| race[best] - first(race)));
        Comparison {
            flexible: Estimate::of(races.iter().map(first)),
            saved_percent: saved.scaled(100.0 / fixed[best].mean),
            fixed,
        }
    }

    /// Decodes each race from the layer that is satisfied first. Equal winners are decoded once.
    pub fn decode_races(&self, mean_delay_ms: f64, trials: usize) -> Decoding {
        let winner = |race: Vec<Finish>| {
            let first = race.into_iter().min_by(|a, b| a.milliseconds.total_cmp(&b.milliseconds));
            first.map(|finish| (finish.layer.rows, finish.nodes))
        };
        self.decode(self.races(mean_delay_ms).take(trials).filter_map(winner).unique())
    }

    /// Decodes from every set of workers that satisfies a layer, whether or not it ever wins.
    pub fn decode_all(&self) -> Decoding {
        let sets = |layer: &Layer| {
            let rows = layer.rows;
            (0..self.workers.len()).combinations(layer.threshold).map(move |nodes| (rows, nodes))
        };
        self.decode(self.code.layers().list().iter().flat_map(sets))
    }

    fn decode(&self, survivors: impl Iterator<Item = (usize, Vec<usize>)>) -> Decoding {
        let (mut worst, mut count, mut milliseconds) = (0.0, 0, 0.0);
        for (rows, nodes) in survivors {
            let delivered = |&node: &usize| self.workers[node].results.rows(0, rows).into_owned();
            let results = nodes.iter().map(delivered).collect_vec();
            let start = thread_time();
            let product = self.code.decode(&nodes, &results);
            milliseconds += milliseconds_since(start);
            count += 1;
            // In the total order a NaN is the largest error of all, where `max` would skip it.
            let errors = (product - &self.plain_product).abs();
            worst =
                errors.iter().copied().fold(worst, |a, b| std::cmp::max_by(a, b, f64::total_cmp));
        }
        Decoding {
            max_relative_error: worst / self.plain_product.amax(),
            count,
            mean_milliseconds: milliseconds / count as f64,
        }
    }

    /// For each draw of delays, how each layer finishes. Every call makes the same draws.
    fn races(&self, mean_delay_ms: f64) -> impl Iterator<Item = Vec<Finish>> {
        let mut rng = self.delays.clone();
        std::iter::repeat_with(move || {
            let draw = |_| (-mean_delay_ms * (1.0 - rng.f64()).ln(), rng.usize(..PASSES));
            let draws = (0..self.workers.len()).map(draw).collect_vec();
            let finish = |&layer: &Layer| {
                let end = |node: usize| {
                    let (delay, pass) = draws[node];
                    delay + self.workers[node].passes[pass][layer.rows - 1]
                };
                let by_end = (0..draws.len()).sorted_by(|&a, &b| end(a).total_cmp(&end(b)));
                let mut nodes = by_end.take(layer.threshold).collect_vec();
                let milliseconds = end(nodes[layer.threshold - 1]);
                nodes.sort_unstable();
                Finish { layer, milliseconds, nodes }
            };
            self.code.layers().list().iter().map(finish).collect()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lab::Layers;

    fn the_papers() -> Experiment {
        let layers = Layers::new(8, vec!["5x12".parse().unwrap(), "4x15".parse().unwrap()]);
        Experiment::run(RealCode::new(layers.unwrap()).unwrap(), 8, 1).unwrap()
    }

    /// With tasks of 1 ms and a mean delay of 12 ms, the fourth of eight workers starts after
    /// 12·(1/8 + 1/7 + 1/6 + 1/5) ms. The fifth follows after Exp(3 ms), which the three further
    /// tasks just make up for, and the lesser of the two waits is 3/e ms shorter than either.
    #[test]
    fn races_with_even_tasks_take_what_order_statistics_say() {
        let mut experiment = the_papers();
        for worker in &mut experiment.workers {
            worker.passes.fill((1..=15).map(f64::from).collect());
        }
        let comparison = experiment.compare(12.0, 50_000);
        let fixed = 15.0 + 12.0 * (5..=8).map(|n| 1.0 / f64::from(n)).sum::<f64>();
        let saved = 3.0 / std::f64::consts::E;
        for (estimate, expected) in [
            (comparison.fixed[0], fixed),
            (comparison.fixed[1], fixed),
            (comparison.flexible, fixed - saved),
            (comparison.saved_percent, 100.0 * saved / fixed),
        ] {
            assert!((estimate.mean - expected).abs() < 0.15, "{estimate:?}, not {expected}");
        }
    }

    #[test]
    fn a_wrong_result_shows_as_an_error() {
        let mut experiment = the_papers();
        assert!(experiment.decode_all().max_relative_error < 1e-9);
        experiment.workers[7].results[(14, 3)] += 1e-3;
        assert!(experiment.decode_all().max_relative_error > 1e-6);
    }
}
