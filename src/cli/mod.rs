//! The command line: arguments in, tables and exit statuses out.

mod boot;
mod choices;
mod code;
mod config;
mod demo;
mod disks;
mod folder;
mod history;
mod inside;
mod jobs;
mod key;
mod lab;
mod manual;
mod members;
mod mount;
mod offline;
mod pools;
mod populate;
mod quota;
mod remote;
mod replicate;
mod settings;
mod slips;
mod snapshot;
mod status;
mod table;
mod transfer;

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};
use flexfs::code::SpecError;

use crate::jobs::JobName;

#[derive(Parser)]
#[command(version, about)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Create a pool without mounting it, and show what it holds and survives
    Create(pools::CreateArgs),
    /// Mount the pool on some disks, or create one there
    Mount(Box<mount::MountArgs>),
    /// Make everything durable, and unmount a pool; or end the mount of a snapshot
    Unmount(mount::UnmountArgs),
    /// Show a pool's health, space, disks and jobs
    Status(status::StatusArgs),
    /// Show what has happened to a pool, oldest first
    History(jobs::PoolArgs),
    /// Change settings of a mounted pool, until the next mount
    Set(settings::SetArgs),
    /// Read a mounted pool's config file again
    Reload(settings::ReloadArgs),
    /// Return once all that was written is durable
    Sync(mount::SyncArgs),
    /// Restore full protection now
    Repair(jobs::JobArgs),
    /// Read and verify everything, and mend what is damaged
    Scrub(jobs::ScrubArgs),
    /// Upload all that waits for buckets, and then a checkpoint
    #[command(visible_alias = "checkpoint")]
    Upload(jobs::JobArgs),
    /// Give back dead space now, and defragment files
    Compact(jobs::JobArgs),
    /// Change a pool's code: shed or add a layer, or else rewrite what is stored
    Convert(jobs::ConvertArgs),
    /// List, add, replace or remove disks, or take one offline
    #[command(subcommand)]
    Disk(members::DiskCommand),
    /// Set or show a folder's compression, code, classes of disks and quota
    #[command(subcommand)]
    Folder(folder::FolderCommand),
    /// Set the quota of a user or a group, or list all quotas
    #[command(subcommand)]
    Quota(quota::QuotaCommand),
    /// Add, remove, list or check the keys of an encrypted pool
    #[command(subcommand)]
    Key(key::KeyCommand),
    /// Even out how full the disks are
    Rebalance(jobs::ReshapingArgs),
    /// Pause, resume or cancel a job
    #[command(subcommand)]
    Job(jobs::JobCommand),
    /// Create, delete, list, compare or mount read-only snapshots, or roll back to one
    #[command(subcommand)]
    Snapshot(snapshot::SnapshotCommand),
    /// Write a snapshot, or what has changed since another, to standard output
    Send(transfer::SendArgs),
    /// Apply a stream of `send` to a folder of a pool, and take a snapshot
    Receive(transfer::ReceiveArgs),
    /// Bring a copy in another pool up to date: snapshot, send, receive and prune
    Replicate(replicate::ReplicateArgs),
    /// Make a pool writable again that has lost too many disks for good
    Recover(offline::RecoverArgs),
    /// Check a pool that is not mounted, and change nothing
    Check(offline::CheckArgs),
    /// Find the pools on some folders, and change nothing
    Scan(pools::ScanArgs),
    /// Delete a pool that is not mounted, with all its files
    Destroy(pools::DestroyArgs),
    /// Watch a pool in a temporary folder lose disks and heal
    Demo,
    /// Look at the erasure codes, and try them on files
    Code(code::CodeArgs),
    /// Work out the paper's model of read latency
    Latency(lab::LatencyArgs),
    /// Run the paper's coded matrix-vector product
    Matvec(lab::MatvecArgs),
    /// Run the read policies on modelled disks and a simulated clock
    #[command(hide = true)]
    SimulateReads(lab::ReadsArgs),
    /// Make a large pool of little data, for the benchmark
    #[command(hide = true)]
    Populate(populate::PopulateArgs),
    /// Print the completions for a shell
    Completions(manual::CompletionsArgs),
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Man(manual::ManArgs),
}

/// An error in how a command was called.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct WrongUsage(String);

/// A failure that has been explained already, with its exit status.
#[derive(Debug, thiserror::Error)]
#[error("failed")]
struct Explained(u8);

impl Command {
    fn run(self) -> Result<()> {
        match self {
            Self::Mount(args) => args.run(),
            Self::Unmount(args) => args.run(),
            Self::Status(args) => args.run(),
            Self::Sync(args) => args.run(),
            Self::Repair(args) => args.run(JobName::Repair),
            Self::Scrub(args) => args.run(),
            Self::Upload(args) => args.upload(),
            Self::Compact(args) => args.run(JobName::Compact),
            Self::Rebalance(args) => args.rebalance(),
            Self::Job(command) => command.run(),
            Self::History(pool) => history::run(&pool),
            Self::Set(args) => args.run(),
            Self::Reload(args) => args.run(),
            Self::Create(args) => args.run(),
            Self::Scan(args) => args.run(),
            Self::Destroy(args) => args.run(),
            Self::Convert(args) => args.run(),
            Self::Disk(command) => command.run(),
            Self::Folder(command) => command.run(),
            Self::Quota(command) => command.run(),
            Self::Key(command) => command.run(),
            Self::Snapshot(command) => command.run(),
            Self::Send(args) => args.run(),
            Self::Receive(args) => args.run(),
            Self::Replicate(args) => args.run(),
            Self::Recover(args) => args.run(),
            Self::Check(args) => args.run(),
            Self::Demo => demo::run(),
            Self::Completions(args) => args.run(),
            Self::Man(args) => args.run(),
            Self::Code(args) => args.run(),
            Self::Latency(args) => args.run(),
            Self::Matvec(args) => args.run(),
            Self::Populate(args) => args.run(),
            Self::SimulateReads(args) => args.run(),
        }
    }
}

pub fn run() -> ExitCode {
    crate::daemon::logging::start();
    let called = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    let outcome = match called.file_name().and_then(|name| name.to_str()) {
        Some("mount.fuse.flexfs") => boot::MountHelper::parse().run(),
        Some("umount.fuse.flexfs") => boot::UnmountHelper::parse().run(),
        Some("flexfs-generator") => boot::Generator::parse().run(),
        _ => Arguments::parse().command.run(),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if let Some(Explained(status)) = error.downcast_ref() {
        return ExitCode::from(*status);
    }
    let message = format!("{error:#}");
    eprintln!("error: {message}");
    // Many errors are text by now.
    let is_denied = ["(os error 13)", "(os error 1)"].iter().any(|it| message.contains(it));
    if is_denied && !message.contains("sudo") && !rustix::process::geteuid().is_root() {
        eprintln!("  This may need sudo.");
    }
    let is_usage = error.chain().any(|cause| cause.is::<WrongUsage>() || cause.is::<SpecError>());
    ExitCode::from(if is_usage { 2 } else { 1 })
}

/// Prints a report. A reader that has gone, such as `head`, is no error.
fn print(report: &(impl Display + serde::Serialize), json: bool) -> Result<()> {
    let text = if json { serde_json::to_string_pretty(report)? } else { report.to_string() };
    match writeln!(std::io::stdout(), "{}", text.trim_end()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}
