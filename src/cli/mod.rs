//! The command line: arguments in, tables and exit statuses out.

mod code;
mod disks;
mod jobs;
mod lab;
mod mount;
mod offline;
mod snapshot;
mod status;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use flexfs::code::SpecError;

use crate::upkeep::Kind;

#[derive(Parser)]
#[command(version, about)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Mount the pool on some disks, or create one there
    Mount(Box<mount::MountArgs>),
    /// Make everything durable, and unmount a pool
    Unmount(mount::UnmountArgs),
    /// Show a pool's health, space, disks and jobs
    Status(status::StatusArgs),
    /// Return once all that was written is durable
    Sync(mount::SyncArgs),
    /// Restore full protection now
    Repair(jobs::JobArgs),
    /// Read and verify everything, and mend what is damaged
    Scrub(jobs::JobArgs),
    /// Give back dead space now
    Compact(jobs::JobArgs),
    /// Change a pool's code, and rewrite what is stored
    Convert(jobs::ConvertArgs),
    /// Add, replace or remove a disk
    #[command(subcommand)]
    Disk(jobs::DiskCommand),
    /// Even out how full the disks are
    Rebalance(jobs::JobArgs),
    /// Create, delete or list read-only snapshots
    #[command(subcommand)]
    Snapshot(snapshot::SnapshotCommand),
    /// Make a pool writable again that has lost too many disks for good
    Recover(offline::RecoverArgs),
    /// Check a pool that is not mounted, and change nothing
    Check(offline::CheckArgs),
    /// Look at the erasure codes, and try them on files
    Code(code::CodeArgs),
    /// Work out the paper's model of read latency
    Latency(lab::LatencyArgs),
    /// Run the paper's coded matrix-vector product
    Matvec(lab::MatvecArgs),
}

/// An error in how a command was called.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct WrongUsage(String);

/// A failure that has been explained already, with its exit status.
#[derive(Debug, thiserror::Error)]
#[error("failed")]
struct Explained(u8);

pub fn run() -> ExitCode {
    crate::daemon::logging::start();
    let outcome = match Arguments::parse().command {
        Command::Mount(args) => args.run(),
        Command::Unmount(args) => args.run(),
        Command::Status(args) => args.run(),
        Command::Sync(args) => args.run(),
        Command::Repair(args) => args.run(Kind::Repair),
        Command::Scrub(args) => args.run(Kind::Scrub),
        Command::Compact(args) => args.run(Kind::Compact),
        Command::Rebalance(args) => args.run(Kind::Rebalance),
        Command::Convert(args) => args.run(),
        Command::Disk(command) => command.run(),
        Command::Snapshot(command) => command.run(),
        Command::Recover(args) => args.run(),
        Command::Check(args) => args.run(),
        Command::Code(args) => args.run(),
        Command::Latency(args) => args.run(),
        Command::Matvec(args) => args.run(),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if let Some(Explained(status)) = error.downcast_ref() {
        return ExitCode::from(*status);
    }
    eprintln!("error: {error:#}");
    let is_usage = error.chain().any(|cause| cause.is::<WrongUsage>() || cause.is::<SpecError>());
    ExitCode::from(if is_usage { 2 } else { 1 })
}
