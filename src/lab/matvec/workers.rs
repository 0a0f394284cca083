//! The workers: each builds its coded matrices, multiplies them in order, and times every task.
//!
//! They run one after another and are timed by the CPU clock, so the figures hold for a cluster
//! with a core for each, however few this machine has. Only one worker's matrices are in memory.

use std::time::Duration;

use fastrand::Rng;
use nalgebra::{DMatrix, DVector};

/// How often a worker goes through its tasks.
pub const PASSES: usize = 5;

/// A seeded matrix of square blocks, and a vector. Entries are uniform in (−1, 1).
pub struct Problem {
    size: usize,
    block_seeds: Vec<u64>,
    vector: DVector<f64>,
}

pub struct Worker {
    /// A line for each task.
    pub results: DMatrix<f64>,
    /// For each pass, the milliseconds from its start to the end of each task.
    pub passes: Vec<Vec<f64>>,
}

impl Problem {
    pub fn new(blocks: usize, size: usize, rng: &mut Rng) -> Problem {
        let block_seeds = (0..blocks).map(|_| rng.u64(..)).collect();
        Problem { size, block_seeds, vector: DVector::from_fn(size, |_, _| entry(rng)) }
    }

    /// The product without any code, with a line for each block.
    pub fn plain_product(&self) -> DMatrix<f64> {
        let mut product = DMatrix::zeros(self.block_seeds.len(), self.size);
        self.for_each_block(|index, block| {
            product.set_row(index, &(block * &self.vector).transpose())
        });
        product
    }

    /// Runs the worker whose tasks have these `weights`, a line for each.
    pub fn work(&self, weights: &DMatrix<f64>) -> Worker {
        let mut tasks = vec![DMatrix::<f64>::zeros(self.size, self.size); weights.nrows()];
        self.for_each_block(|index, block| {
            for (task, &weight) in tasks.iter_mut().zip(&weights.column(index)) {
                if weight != 0.0 {
                    task.zip_apply(block, |sum, entry| *sum += weight * entry);
                }
            }
        });
        let mut results = DMatrix::zeros(self.size, tasks.len());
        let pass = |_| {
            let start = thread_time();
            let run = |(index, task): (usize, &DMatrix<f64>)| {
                task.mul_to(&self.vector, &mut results.column_mut(index));
                milliseconds_since(start)
            };
            tasks.iter().enumerate().map(run).collect()
        };
        let passes = (0..PASSES).map(pass).collect();
        Worker { results: results.transpose(), passes }
    }

    /// The blocks are made afresh each time, since all of them together may take gigabytes.
    fn for_each_block(&self, mut visit: impl FnMut(usize, &DMatrix<f64>)) {
        let mut block = DMatrix::zeros(self.size, self.size);
        for (index, &seed) in self.block_seeds.iter().enumerate() {
            let mut rng = Rng::with_seed(seed);
            block.as_mut_slice().fill_with(|| entry(&mut rng));
            visit(index, &block);
        }
    }
}

fn entry(rng: &mut Rng) -> f64 {
    2.0 * rng.f64() - 1.0
}

pub fn thread_time() -> Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

pub fn milliseconds_since(start: Duration) -> f64 {
    (thread_time() - start).as_secs_f64() * 1e3
}
