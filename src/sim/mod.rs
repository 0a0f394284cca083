//! The fault simulator: the real engine on simulated disks, beside a plain model of a file system.
//!
//! `docs/simulator.md` says what it checks, and how to run more seeds.

mod actions;
mod buckets;
mod daemon;
mod drive;
mod faults;
mod folders;
mod history;
mod host;
mod keys;
mod life;
mod machine;
mod members;
mod model;
mod object_store;
mod observe;
mod op;
mod outages;
mod parking;
mod port;
mod quotas;
mod ruin;
mod run;
mod scenarios;
mod shape;
mod snapshots;
mod space;
mod tests;
mod time;
mod trees;
mod trials;
mod working_copy;
mod workload;

/// The disks' threads draw too, so a seed fixes the workload but not every interleaving.
type Rng = fastrand::Rng;

fn one_in(rng: &mut Rng, count: u32) -> bool {
    rng.u32(..count) == 0
}

/// A number below `limit`, as likely to have few digits as many.
fn skewed(rng: &mut Rng, limit: usize) -> usize {
    ((limit.max(1) as f64 + 1.0).powf(rng.f64()) as usize - 1).min(limit.saturating_sub(1))
}
