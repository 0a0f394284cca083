//! End-to-end tests on real mounts. They need FUSE, and neither root nor other programs.

mod everyday;
#[path = "../harness/mod.rs"]
mod harness;
