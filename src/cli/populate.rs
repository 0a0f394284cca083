//! The benchmark's way to a large pool. It is hidden, and no part of the program's interface.

use std::ffi::OsString;

use anyhow::Result;

use super::disks;
use crate::daemon::paths;
use crate::daemon::populate::{Population, populate};

#[derive(clap::Args)]
pub struct PopulateArgs {
    /// Empty folders, as for `mount`
    #[arg(long, required = true, num_args = 1.., value_name = "DIRS")]
    disks: Vec<OsString>,
    #[arg(long)]
    files: u32,
    #[arg(long)]
    segments: u32,
    #[arg(long)]
    snapshots: u32,
}

impl PopulateArgs {
    pub fn run(self) -> Result<()> {
        let [files, segments, snapshots] =
            [self.files, self.segments, self.snapshots].map(u64::from);
        let disks = paths::resolve_disks(&disks::expand(&self.disks)?.paths)?;
        populate(&disks, &Population { files, segments, snapshots })
    }
}
