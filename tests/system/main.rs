//! End-to-end tests that need root or outside programs. `docs/testing.md` lists what to install.

#[path = "../harness/mod.rs"]
mod harness;
