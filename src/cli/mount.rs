//! `mount`, `unmount` and `sync`.

use std::ffi::OsString;
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

use super::choices::{Choices, Wishes};
use super::{Explained, WrongUsage, disks};
use crate::daemon::{self, Client, DETACHED, Request, logging};
use crate::fuse;

#[derive(clap::Args)]
pub struct MountArgs {
    /// Where the pool is to appear
    #[arg(value_name = "MNT", required_unless_present = "config")]
    point: Option<PathBuf>,
    /// The disks' folders: d1..d12, /mnt/d1..12, a,b,c, or several arguments
    #[arg(long, required_unless_present = "config", num_args = 1.., value_name = "DIRS")]
    disks: Vec<OsString>,
    /// A folder that takes a lost disk's place
    #[arg(long, value_name = "DIR")]
    spare: Vec<OsString>,
    /// A TOML file with any of these options; flags take precedence
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    choices: Choices,
}

impl MountArgs {
    pub fn run(self) -> Result<()> {
        mount(self.into_wishes()?)
    }

    pub fn into_wishes(self) -> Result<Wishes, WrongUsage> {
        let (disks, spares) = (disks::expand(&self.disks)?, disks::expand(&self.spare)?);
        let mut wishes = Wishes { point: self.point, disks, spares, choices: self.choices };
        self.config.iter().try_for_each(|config| wishes.fill_from(config))?;
        Ok(wishes)
    }
}

pub fn mount(wishes: Wishes) -> Result<()> {
    if wishes.choices.foreground || std::env::var_os(DETACHED).is_some() {
        daemon::run(wishes.into_options()?)
    } else {
        run_in_background()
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
    /// The mount point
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
    /// The mount point
    #[arg(value_name = "MNT")]
    point: PathBuf,
}

impl SyncArgs {
    pub fn run(self) -> Result<()> {
        Client::at(&self.point)?.ask(&Request::Sync)
    }
}
