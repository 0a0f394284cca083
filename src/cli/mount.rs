//! `mount`, `unmount` and `sync`.

use std::ffi::OsString;
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

use super::{Explained, WrongUsage, disks};
use crate::daemon::{self, Client, Creation, Opening, Request, logging, paths};
use crate::fuse::{self, MountFlags};
use crate::meta::Access;
use crate::store::{ReadPolicy, Tuning};
use crate::text::{Bytes, Delay};
use crate::upkeep::Settings;

/// Set for the process that a `mount` leaves in the background.
const DETACHED: &str = "FLEXFS_DETACHED";
const CACHE_BYTES: std::ops::RangeInclusive<u64> = 16 << 20..=1 << 40;
const MIN_JOB_RATE: u64 = 1 << 20;

#[derive(clap::Args)]
pub struct MountArgs {
    /// Where the pool is to appear
    #[arg(value_name = "MNT")]
    point: PathBuf,
    /// The disks' folders: d1..d12, /mnt/d1..12, a,b,c, or several arguments
    #[arg(long, required = true, num_args = 1.., value_name = "DIRS")]
    disks: Vec<OsString>,
    /// The code of a new pool; `flexfs code list` shows some [default: mds]
    #[arg(long, value_name = "SPEC")]
    code: Option<String>,
    /// A folder that takes a lost disk's place
    #[arg(long, value_name = "DIR")]
    spare: Vec<OsString>,
    /// Create a pool even where one is remembered on other file systems
    #[arg(long, conflicts_with_all = ["read_only", "salvage"])]
    create: bool,
    /// Fail if the disks hold no pool
    #[arg(long, conflicts_with = "create")]
    no_create: bool,
    /// The SQLite working copy of the metadata [default: in the state folder]
    #[arg(long, value_name = "FILE")]
    meta: Option<PathBuf>,
    /// Stay in the foreground, and log to standard error
    #[arg(long)]
    foreground: bool,
    /// Write nothing to the disks
    #[arg(long)]
    read_only: bool,
    /// Mount read-only with whatever is left, however many disks are missing
    #[arg(long)]
    salvage: bool,
    /// Go on from the disks' state though the working copy has seen a later one
    #[arg(long)]
    accept_rollback: bool,
    /// Which disks a read asks
    #[arg(long, value_name = "POLICY", default_value = "hedged")]
    read_policy: ReadPolicy,
    /// How long a disk may be out before it is rebuilt elsewhere, or `never`
    #[arg(long, value_name = "TIME", default_value = "5m")]
    repair_after: Delay,
    /// How often everything is read back and verified, or `never`
    #[arg(long, value_name = "TIME", default_value = "30d")]
    scrub_every: Delay,
    /// How much data background jobs may go through in a second, from 1 MiB [default: no limit]
    #[arg(long, value_name = "SIZE")]
    job_rate: Option<Bytes>,
    /// Memory for reading ahead, from 16 MiB to 1 TiB
    #[arg(long, value_name = "SIZE", default_value = "128MiB")]
    cache: Bytes,
    /// Mount options, such as allow_other, ro, noatime, dev or suid
    #[arg(short = 'o', value_name = "OPTIONS")]
    options: Vec<String>,
}

impl MountArgs {
    pub fn run(self) -> Result<()> {
        if self.foreground || std::env::var_os(DETACHED).is_some() {
            daemon::run(self.into_options()?)
        } else {
            run_in_background()
        }
    }

    fn into_options(self) -> Result<daemon::Options> {
        let flags: MountFlags = self.options.join(",").parse().map_err(WrongUsage)?;
        if !CACHE_BYTES.contains(&self.cache.0) {
            bail!(WrongUsage(format!(
                "--cache is {}, and must be from 16 MiB to 1 TiB",
                self.cache
            )));
        } else if self.job_rate.is_some_and(|rate| rate.0 < MIN_JOB_RATE) {
            bail!(WrongUsage("--job-rate must be at least 1 MiB".into()));
        }
        let (disks, spares) = (disks::expand(&self.disks)?, disks::expand(&self.spare)?);
        let mut resolved = paths::resolve_disks(&[&disks[..], &spares].concat())?;
        let opening = Opening {
            spares: resolved.split_off(disks.len()),
            disks: resolved,
            code: self.code,
            creation: match (self.create, self.no_create) {
                (true, _) => Creation::Always,
                (_, true) => Creation::Never,
                _ => Creation::IfNew,
            },
            access: match (self.salvage, self.read_only || flags.read_only) {
                (true, _) => Access::Salvage,
                (_, true) => Access::Read,
                _ => Access::Write,
            },
            working_copy: self.meta.as_deref().map(paths::resolve).transpose()?,
            accept_rollback: self.accept_rollback,
            tuning: Tuning {
                cache_bytes: self.cache.0 as usize,
                read_policy: self.read_policy,
                ..Tuning::default()
            },
        };
        let settings = Settings {
            repair_after: self.repair_after.0,
            scrub_every: self.scrub_every.0,
            max_bytes_per_second: self.job_rate.map(|rate| rate.0),
        };
        let point = paths::resolve(&self.point)?;
        Ok(daemon::Options { point, opening, flags, settings, detach: !self.foreground })
    }
}

/// Runs this command again as the daemon, whose messages are ours until the pool is mounted.
fn run_in_background() -> Result<()> {
    let mut arguments = std::env::args_os();
    let mut command = Command::new(std::env::current_exe()?);
    command.arg0(arguments.next().unwrap_or_default()).args(arguments).env(DETACHED, "1");
    let mut daemon = command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start the daemon")?;
    let mut line = String::new();
    BufReader::new(daemon.stdout.take().expect("it is piped")).read_line(&mut line)?;
    if line.trim() == logging::READY {
        return Ok(());
    }
    let status = daemon.wait()?;
    match status.code() {
        Some(code @ 1..=2) => bail!(Explained(code as u8)),
        _ => bail!("the daemon ended before the pool was mounted: {status}"),
    }
}

#[derive(clap::Args)]
pub struct UnmountArgs {
    #[arg(value_name = "MNT")]
    point: PathBuf,
    /// Cut off programs that use it, and give up what cannot be made durable
    #[arg(long)]
    force: bool,
}

impl UnmountArgs {
    pub fn run(self) -> Result<()> {
        let client = Client::at(&self.point)?;
        let point = &client.mounted.point;
        match client.ask(&Request::Unmount { force: self.force }) {
            Err(_) if client.mounted.is_dead() => {
                log::warn!("the daemon had gone; what was not synced by then is lost");
                fuse::unmount(point, true)
                    .with_context(|| format!("cannot clear the dead mount at {point:?}"))
            }
            answer => answer,
        }
    }
}

#[derive(clap::Args)]
pub struct SyncArgs {
    #[arg(value_name = "MNT")]
    point: PathBuf,
}

impl SyncArgs {
    pub fn run(self) -> Result<()> {
        Client::at(&self.point)?.ask(&Request::Sync)
    }
}
