//! End-to-end tests on real mounts. They need FUSE, and neither root nor other programs.

mod crashes;
mod everyday;
#[path = "../harness/mod.rs"]
mod harness;
mod healing;
mod posix;
mod reads;
mod refusals;
mod reshaping;
mod snapshots;
mod stored;
mod tidiness;
