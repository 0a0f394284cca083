//! End-to-end tests that need root or outside programs. `docs/testing.md` lists what to install.

mod backups;
mod buckets;
mod calls;
mod disks;
mod drives;
mod encryption;
mod folders;
#[path = "../harness/mod.rs"]
mod harness;
mod mixed_sizes;
mod monitor;
mod mounting;
mod outages;
mod readme;
mod space;
mod stalls;
mod state_folder;
mod suites;
mod users;
