//! The paper's model of hard disks: a node delivers ℓ rows at U(0, t_pos) + ℓ·t_trans, and a read
//! ends with the first layer that is satisfied.

use super::{Estimate, Layer, Layers};

/// The steps of the numerical integral, which then is good to about 10⁻⁶·t_pos.
const STEPS: usize = 500;

#[derive(Clone)]
pub struct Model {
    pub layers: Layers,
    /// t_pos, which is above zero.
    pub positioning: f64,
    /// t_trans.
    pub transfer: f64,
}

impl Model {
    /// The mean latency of the fixed code that has only each layer in turn.
    pub fn fixed(&self) -> Vec<f64> {
        let share = |layer: &Layer| layer.threshold as f64 / (self.layers.nodes() + 1) as f64;
        let mean = |layer| share(layer) * self.positioning + self.transfer_time(layer);
        self.layers.list().iter().map(mean).collect()
    }

    /// The mean latency of the flexible code.
    pub fn flexible(&self) -> f64 {
        match self.layers.list() {
            [_] => self.fixed()[0],
            [first, second] => self.closed_form(first, second),
            _ => self.integral(),
        }
    }

    /// The same mean, from `samples` simulated reads.
    pub fn simulate(&self, samples: u32, seed: u64) -> Estimate {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut starts = vec![0.0; self.layers.nodes()];
        Estimate::of((0..samples).map(|_| {
            starts.fill_with(|| rng.f64() * self.positioning);
            starts.sort_unstable_by(f64::total_cmp);
            let done = |layer: &Layer| starts[layer.threshold - 1] + self.transfer_time(layer);
            self.layers.list().iter().map(done).fold(f64::INFINITY, f64::min)
        }))
    }

    /// The largest t_trans at which two neighbouring fixed codes are equally fast.
    pub fn crossover(&self) -> Option<f64> {
        let gap = self.positioning / (self.layers.nodes() + 1) as f64;
        let even = |pair: &[Layer]| {
            gap * (pair[0].threshold - pair[1].threshold) as f64
                / (pair[1].rows - pair[0].rows) as f64
        };
        self.layers.list().windows(2).map(even).reduce(f64::max)
    }

    fn transfer_time(&self, layer: &Layer) -> f64 {
        layer.rows as f64 * self.transfer
    }

    /// The paper's formula. The wait between the two thresholds is Beta(a, b), and the second
    /// layer saves whatever that exceeds its further rows by.
    fn closed_form(&self, first: &Layer, second: &Layer) -> f64 {
        let a = first.threshold - second.threshold;
        let b = self.layers.nodes() + 1 - a;
        let further = self.transfer_time(second) - self.transfer_time(first);
        let rest = (1.0 - further / self.positioning).max(0.0);
        let mean_wait = self.positioning * a as f64 / (a + b) as f64;
        let saved =
            mean_wait * incomplete_beta(rest, b, a + 1) - further * incomplete_beta(rest, b, a);
        self.fixed()[0] - saved
    }

    /// The integral over time of the chance that no layer is satisfied yet, for any number of them.
    fn integral(&self) -> f64 {
        let start = self.transfer_time(&self.layers.list()[0]);
        let time = |step| start + (step as f64 + 0.5) / STEPS as f64 * self.positioning;
        let waiting: f64 = (0..STEPS).map(|step| self.chance_of_waiting(time(step))).sum();
        start + waiting / STEPS as f64 * self.positioning
    }

    /// A node that has delivered a layer has delivered those above. So go up from the last layer,
    /// and track the chance of each number of nodes that have, as long as it is too few.
    fn chance_of_waiting(&self, time: f64) -> f64 {
        let (mut chances, mut before) = (vec![1.0], 0.0);
        for layer in self.layers.list().iter().rev() {
            let done = ((time - self.transfer_time(layer)) / self.positioning).clamp(0.0, 1.0);
            let mut next = vec![0.0; layer.threshold];
            for (count, chance) in chances.iter().enumerate() {
                let more = binomial(self.layers.nodes() - count, (done - before) / (1.0 - before));
                next[count..].iter_mut().zip(more).for_each(|(sum, more)| *sum += chance * more);
            }
            (chances, before) = (next, done);
        }
        chances.iter().sum()
    }
}

/// I_x(a, b), which for whole a and b is the chance of at least a successes in a+b−1 trials.
fn incomplete_beta(x: f64, a: usize, b: usize) -> f64 {
    binomial(a + b - 1, x).skip(a).sum()
}

/// The chance of each number of successes, from 0 to `trials`.
fn binomial(trials: usize, chance: f64) -> impl Iterator<Item = f64> {
    (0..=trials).scan(1.0, move |ways, successes| {
        let failures = trials - successes;
        let term = *ways * chance.powi(successes as i32) * (1.0 - chance).powi(failures as i32);
        *ways *= failures as f64 / (successes + 1) as f64;
        Some(term)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_integral_agrees_with_the_closed_form() {
        for (nodes, layers) in [(16, ["15x4", "12x5"]), (2, ["2x1", "1x2"]), (40, ["38x4", "30x5"])]
        {
            let layers =
                Layers::new(nodes, layers.map(|text| text.parse().unwrap()).to_vec()).unwrap();
            for transfer in [0.0, 0.1, 0.4, 0.5, 3.0] {
                let model = Model { layers: layers.clone(), positioning: 2.0, transfer };
                assert!(
                    (model.integral() - model.flexible()).abs() < 1e-5,
                    "{layers:?}, {transfer}"
                );
            }
        }
    }
}
