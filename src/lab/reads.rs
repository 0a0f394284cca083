//! The paper's latency experiment on the store's own read path, and the same with worse disks.
//! Times are in units of t_pos.

use std::io;
use std::time::Duration;

use fastrand::Rng;

use super::latency::Model;
use super::read_model::{ReadModel, Timing};
use super::{Estimate, Layer, Layers};
use crate::store::ReadPolicy;

pub const NODES: usize = 16;
pub const FLEXIBLE: &str = "mds:n=16,k=15/12";
pub const FIXED: [&str; 2] = ["mds:n=16,k=15", "mds:n=16,k=12"];
/// The t_trans at which the two fixed codes tie.
pub const CROSSOVER: f64 = 3.0 / 17.0;
const LAYERS: [Layer; 2] = [Layer { threshold: 15, rows: 4 }, Layer { threshold: 12, rows: 5 }];
/// The policies have floors and time-outs in real units, so t_pos needs one: a hard disk's.
const POSITIONING: Duration = Duration::from_millis(10);
/// Two, so that a column is long enough for the disks' estimates to count it as a transfer.
const ROW_SECTORS: usize = 2;
const STRIPE_SECTORS: usize = 60 * ROW_SECTORS;
const STRAGGLER_FACTOR: f64 = 20.0;
/// Reads that are not counted, in which the policy gets to know the disks.
const WARM_UP: u32 = 100;

#[derive(Clone, Copy)]
pub enum Delays {
    /// Positioning is uniform from 0 to 1.
    Paper,
    /// Likewise, but always the same so many disks are far slower.
    Lasting(usize),
    /// Likewise, but they are drawn anew for each read.
    Passing(usize),
    /// Positioning has the same mean, and a Pareto (type II) tail of this shape.
    HeavyTail(f64),
}

#[derive(Clone, Copy)]
pub struct Experiment {
    pub code: &'static str,
    pub policy: ReadPolicy,
    pub delays: Delays,
    /// t_trans.
    pub transfer: f64,
    /// Reads want one sector, and not the whole stripe.
    pub is_small: bool,
    /// Reads end no sooner than the paper's do.
    pub waits_for_a_layer: bool,
    pub reads: u32,
    /// Experiments with one seed and the same delays meet the same disks, read for read.
    pub seed: u64,
}

pub struct Finding {
    pub latencies: Vec<f64>,
    /// Read beyond what was wanted, in percent of that.
    pub extra_percent: f64,
}

pub fn model(transfer: f64) -> Model {
    let layers = Layers::new(NODES, LAYERS.into()).expect("these are the paper's");
    Model { layers, positioning: 1.0, transfer }
}

impl Experiment {
    pub fn of_the_paper(reads: u32, seed: u64) -> Self {
        let (policy, delays) = (ReadPolicy::Eager, Delays::Paper);
        Self {
            code: FLEXIBLE,
            policy,
            delays,
            transfer: CROSSOVER,
            is_small: false,
            waits_for_a_layer: false,
            reads,
            seed,
        }
    }

    pub fn run(&self) -> io::Result<Finding> {
        let spec = self.code.parse().map_err(io::Error::other)?;
        let mut reader = ReadModel::new(&spec, STRIPE_SECTORS, self.policy)?;
        reader.waits_for_a_layer = self.waits_for_a_layer;
        let mut rng = Rng::with_seed(self.seed);
        let (mut latencies, mut wanted, mut read) = (Vec::new(), 0, 0);
        for number in 0..WARM_UP + self.reads {
            let sector = rng.usize(..STRIPE_SECTORS);
            let data = if self.is_small { sector..sector + 1 } else { 0..STRIPE_SECTORS };
            let outcome = reader.read(data.clone(), &self.timings(&mut rng))?;
            if number >= WARM_UP {
                latencies.push(outcome.latency.div_duration_f64(POSITIONING));
                (wanted, read) = (wanted + data.len(), read + outcome.read_sectors);
            }
        }
        Ok(Finding { latencies, extra_percent: 100.0 * (read as f64 / wanted as f64 - 1.0) })
    }

    fn timings(&self, rng: &mut Rng) -> Vec<Timing> {
        let stragglers = match self.delays {
            Delays::Lasting(count) => (0..count).collect(),
            Delays::Passing(count) => rng.choose_multiple(0..NODES, count),
            Delays::Paper | Delays::HeavyTail(_) => Vec::new(),
        };
        let timing = |node| {
            let positioning = match self.delays {
                Delays::HeavyTail(shape) => {
                    (shape - 1.0) / 2.0 * ((1.0 - rng.f64()).powf(-1.0 / shape) - 1.0)
                }
                _ => rng.f64(),
            };
            let factor = if stragglers.contains(&node) { STRAGGLER_FACTOR } else { 1.0 };
            Timing {
                positioning: POSITIONING.mul_f64(factor * positioning),
                per_sector: POSITIONING.mul_f64(factor * self.transfer / ROW_SECTORS as f64),
            }
        };
        (0..NODES).map(timing).collect()
    }
}

impl Finding {
    pub fn mean(&self) -> Estimate {
        Estimate::of(self.latencies.iter().copied())
    }

    pub fn p99(&self) -> f64 {
        let mut latencies = self.latencies.clone();
        let rank = (latencies.len() * 99).div_ceil(100) - 1;
        *latencies.select_nth_unstable_by(rank, f64::total_cmp).1
    }

    /// How much sooner than `other`'s its reads end, pair by pair, in percent of `other`'s mean.
    pub fn saved_percent(&self, other: &Finding) -> Estimate {
        let gains = other.latencies.iter().zip(&self.latencies).map(|(theirs, ours)| theirs - ours);
        Estimate::of(gains).scaled(100.0 / other.mean().mean)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mean(experiment: Experiment) -> f64 {
        experiment.run().unwrap().mean().mean
    }

    #[test]
    fn eager_reads_that_wait_for_a_layer_match_the_formula_and_beat_both_fixed_codes() {
        let paper = Experiment { waits_for_a_layer: true, ..Experiment::of_the_paper(2000, 1) };
        let (flexible, formula) = (mean(paper), model(CROSSOVER).flexible());
        assert!((flexible / formula - 1.0).abs() < 0.005, "{flexible} against {formula}");
        for code in FIXED {
            assert!(flexible < mean(Experiment { code, ..paper }), "{code}");
        }
    }

    #[test]
    fn decoding_by_rank_never_ends_later_than_a_layer_does_and_mostly_sooner() {
        let paper = Experiment::of_the_paper(100, 1);
        let by_layer = Experiment { waits_for_a_layer: true, ..paper }.run().unwrap();
        let by_rank = paper.run().unwrap();
        assert!(by_rank.latencies.iter().zip(&by_layer.latencies).all(|(a, b)| a <= b));
        assert!(by_rank.saved_percent(&by_layer).mean > 5.0);
    }

    #[test]
    fn a_small_eager_read_is_no_slower_than_a_direct_one() {
        let eager = Experiment { is_small: true, ..Experiment::of_the_paper(100, 1) };
        assert!(mean(eager) <= mean(Experiment { policy: ReadPolicy::Direct, ..eager }));
    }

    #[test]
    fn hedged_reads_do_without_four_lasting_stragglers_and_direct_ones_wait() {
        let healthy = Experiment { policy: ReadPolicy::Hedged, ..Experiment::of_the_paper(200, 1) };
        let straggling = Experiment { delays: Delays::Lasting(4), ..healthy };
        assert!(mean(straggling) < 1.2 * mean(healthy));
        assert!(
            mean(Experiment { policy: ReadPolicy::Direct, ..straggling }) > 10.0 * mean(healthy)
        );
    }
}
