//! `flexfs code …`: the codes on their own, without a pool.

mod decode;
mod encode;
mod folder;
mod list;
mod manifest;
mod repair;
mod show;
mod summary;
mod verify;

use std::path::PathBuf;

use anyhow::Result;
use flexfs::code::{Code, Spec, SpecError};

use super::print;

const USUAL_DISKS: usize = 12;

#[derive(clap::Args)]
pub struct CodeArgs {
    #[command(subcommand)]
    command: Command,
    /// Report as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List sensible codes for a number of disks
    List {
        /// The number of disks in the pool
        #[arg(long, value_name = "N", default_value_t = USUAL_DISKS)]
        disks: usize,
    },
    /// Draw a code's stripe, and list its layers
    Show(SpecArgs),
    /// Test a code against its family's definition, on real bytes
    Verify {
        #[command(flatten)]
        spec: SpecArgs,
        /// Try at most this many patterns for each claim [default: as many as take some seconds]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
        patterns: Option<u64>,
        /// Try every pattern, however long it takes
        #[arg(long, conflicts_with = "patterns")]
        all: bool,
    },
    /// Spread a file over DIR/node-I/row-J
    Encode {
        #[command(flatten)]
        spec: SpecArgs,
        /// The file to encode
        file: PathBuf,
        /// A new or empty folder
        dir: PathBuf,
    },
    /// Restore a file from whichever rows are left
    Decode {
        /// A folder that `encode` wrote
        dir: PathBuf,
        /// Where to put the file
        file: PathBuf,
    },
    /// Restore one node's rows from the other nodes
    Repair {
        /// A folder that `encode` wrote
        dir: PathBuf,
        /// The node to restore, counted from 1
        #[arg(long, value_name = "I", value_parser = clap::value_parser!(u8).range(1..))]
        node: u8,
    },
}

#[derive(clap::Args)]
struct SpecArgs {
    /// The code, such as `mds`, `lrc:k=10/8,r=5` or `msr:n=4,k=3/2`
    spec: String,
    /// Give the keys that are left out the defaults for this many disks [default: n, or 12]
    #[arg(long, value_name = "N")]
    disks: Option<usize>,
}

impl SpecArgs {
    fn code(&self) -> Result<Code, SpecError> {
        let names_nodes = self.spec.split([':', ',', ' ']).any(|key| key.starts_with(['n', 'N']));
        let spec = match self.disks {
            Some(disks) => Spec::parse(&self.spec, disks)?,
            // A complete spec need not suit any pool.
            None if names_nodes => self.spec.parse().or_else(|_| Spec::parse(&self.spec, 256))?,
            None => Spec::parse(&self.spec, USUAL_DISKS)?,
        };
        Code::new(&spec)
    }
}

impl CodeArgs {
    pub fn run(self) -> Result<()> {
        let json = self.json;
        match self.command {
            Command::List { disks } => print(&list::run(disks)?, json),
            Command::Show(spec) => print(&show::run(&spec.code()?), json),
            Command::Verify { spec, patterns, all } => {
                let report =
                    verify::run(&spec.code()?, if all { Some(u64::MAX) } else { patterns });
                print(&report, json)?;
                report.verdict()
            }
            Command::Encode { spec, file, dir } => {
                print(&encode::run(&spec.code()?, &file, &dir)?, json)
            }
            Command::Decode { dir, file } => print(&decode::run(&dir, &file)?, json),
            Command::Repair { dir, node } => print(&repair::run(&dir, node.into())?, json),
        }
    }
}
