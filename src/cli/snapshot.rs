//! `snapshot create`, `delete` and `list`.

use std::ffi::OsString;
use std::fmt;
use std::path::PathBuf;

use anyhow::Result;

use super::print;
use crate::daemon::{Client, Request, SnapshotInfo};
use crate::text::printable;

#[derive(clap::Subcommand)]
pub enum SnapshotCommand {
    /// Freeze the pool as it is now, under MNT/.snapshots/NAME
    Create(Named),
    /// Delete a snapshot, and free what it alone holds
    Delete(Named),
    /// List the snapshots, oldest first
    List {
        /// The mount point, or any path in the pool
        #[arg(value_name = "MNT")]
        point: PathBuf,
        /// Report as JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(clap::Args)]
pub struct Named {
    /// The mount point, or any path in the pool
    #[arg(value_name = "MNT")]
    point: PathBuf,
    /// The snapshot's name
    name: OsString,
}

#[derive(serde::Serialize)]
struct Listing {
    snapshots: Vec<SnapshotInfo>,
}

impl fmt::Display for Listing {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        if self.snapshots.is_empty() {
            return write!(out, "no snapshots");
        }
        self.snapshots
            .iter()
            .try_for_each(|it| writeln!(out, "{}  {}", it.taken, printable(&it.name)))
    }
}

impl SnapshotCommand {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Create(Named { point, name }) => {
                Client::at(&point)?.ask(&Request::CreateSnapshot(name))
            }
            Self::Delete(Named { point, name }) => {
                Client::at(&point)?.ask(&Request::DeleteSnapshot(name))
            }
            Self::List { point, json } => {
                print(&Listing { snapshots: Client::at(&point)?.ask(&Request::Snapshots)? }, json)
            }
        }
    }
}
