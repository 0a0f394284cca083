//! End-to-end tests on real mounts. They need FUSE, and neither root nor other programs.

mod boot;
mod busy;
mod config;
mod crashes;
mod demo;
mod encryption;
mod everyday;
mod folders;
#[path = "../harness/mod.rs"]
mod harness;
mod healing;
mod history;
mod keys;
mod layers;
mod lifecycle;
mod monitor;
mod posix;
mod quotas;
mod reads;
mod refusals;
mod reshaping;
mod rollback;
mod settings;
mod slips;
mod snapshots;
mod status;
mod steering;
mod stored;
mod tidiness;
mod transfers;
mod working_copy;
