//! `mount`, `unmount` and `sync`.

use std::ffi::OsString;
use std::io::{BufRead, BufReader, ErrorKind};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, anyhow, bail, ensure};
use itertools::Itertools;

use super::choices::{Choices, Wishes};
use super::settings::is_config_file;
use super::{Explained, WrongUsage, disks, print, slips};
use crate::daemon::{self, Client, DETACHED, Origin, Request, keys, logging, paths};
use crate::fuse::{self, Mounted};
use crate::text::quoted;

#[derive(clap::Args)]
pub struct MountArgs {
    /// Where the pool is to appear; or a config file, whose name ends in .toml
    #[arg(value_name = "MNT", required_unless_present_any = ["config", "disks"])]
    point: Option<PathBuf>,
    /// The disks' folders: d1..d12, /mnt/d1..12, a,b,c, or several arguments. With --salvage, buckets' URLs do too
    #[arg(long, num_args = 1.., value_name = "DIRS")]
    disks: Vec<OsString>,
    /// A folder that takes a lost disk's place
    #[arg(long, value_name = "DIR")]
    spare: Vec<OsString>,
    /// A TOML file with any of these options; flags take precedence
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Do not ask about what looks like a slip
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    choices: Choices,
}

impl MountArgs {
    pub fn run(self) -> Result<()> {
        let yes = self.yes;
        mount(self.into_wishes()?, yes, &[])
    }

    pub fn into_wishes(mut self) -> Result<Wishes> {
        self.config = self.config.or_else(|| self.point.take_if(|path| is_config_file(path)));
        let (disks, spares) = (disks::expand(&self.disks)?, disks::expand(&self.spare)?);
        let config = self.config.as_ref().map(std::path::absolute).transpose()?;
        let mut wishes = Wishes {
            origin: Origin { config: config.map(Into::into), flags: self.choices.settings()? },
            point: self.point,
            disks: disks.paths,
            spares: spares.paths,
            doubts: [disks.doubts, spares.doubts].concat(),
            choices: self.choices,
        };
        self.config.iter().try_for_each(|config| wishes.fill_from(config))?;
        if let (None, Some((last, disks @ [_, ..]))) = (&wishes.point, self.disks.split_last()) {
            let disks = disks.iter().map(|it| quoted(it.as_ref())).join(" ");
            let last = quoted(last.as_ref());
            bail!(WrongUsage(format!(
                "no mount point is given, since --disks takes all that follows it\n  \
                 If {last} is the mount point, put it first: flexfs mount {last} --disks {disks}"
            )));
        }
        Ok(wishes)
    }
}

/// With `yes` it does not ask about slips. The daemon gets `more` arguments than this command did.
pub fn mount(mut wishes: Wishes, yes: bool, more: &[String]) -> Result<()> {
    let doubts = std::mem::take(&mut wishes.doubts);
    let options = wishes.into_options()?;
    if std::env::var_os(DETACHED).is_some() {
        return daemon::run(options);
    }
    slips::confirm(&[doubts, slips::of_mount(&options)?].concat(), yes)?;
    if options.opening.keys.encrypt {
        // A recovery key may pass through.
        keys::forbid_core_dumps()?;
    }
    if options.detach { run_in_background(more) } else { daemon::run(options) }
}

/// Runs this command again as the daemon, whose input, output and messages are ours until the pool
/// is mounted.
fn run_in_background(more: &[String]) -> Result<()> {
    let mut arguments = std::env::args_os();
    let mut command = Command::new(std::env::current_exe()?);
    command
        .arg0(arguments.next().unwrap_or_default())
        .args(arguments)
        .args(more)
        .env(DETACHED, "1");
    let mut daemon = command.stdout(Stdio::piped()).spawn().context("cannot start the daemon")?;
    for line in BufReader::new(daemon.stdout.take().expect("it is piped")).lines() {
        match line? {
            line if line == logging::READY => return Ok(()),
            line => print(&line, false)
                .unwrap_or_else(|error| log::warn!("{}: {error:#}", keys::NOT_SHOWN)),
        }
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
        if let Some(point) = self.snapshot_point()? {
            return fuse::unmount(&point, self.force).map_err(|error| match error.kind() {
                ErrorKind::ResourceBusy => anyhow!(
                    "{point:?} is busy\n  \
                     End the programs that use it (`fuser -vm` lists them), or add --force."
                ),
                _ => anyhow!("cannot unmount {point:?}: {error}"),
            });
        }
        let client = self.client()?;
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

    fn snapshot_point(&self) -> Result<Option<PathBuf>> {
        // Resolving the path of a pool would ask its daemon, which may be the trouble.
        if Mounted::at(&std::path::absolute(&self.point)?)?.is_some() {
            return Ok(None);
        }
        Ok(Mounted::snapshot_at(&paths::resolve(&self.point)?)?.map(|mounted| mounted.point))
    }

    /// Only the mount point itself will do: the path may be that of a pool within a pool, which has
    /// been unmounted already.
    fn client(&self) -> Result<Client> {
        if let Some(mounted) = Mounted::at(&std::path::absolute(&self.point)?)? {
            return Ok(Client::of(mounted));
        }
        let point = paths::resolve(&self.point)?;
        if let Some(mounted) = Mounted::at(&point)? {
            return Ok(Client::of(mounted));
        }
        let mut daemons = Client::ask_all_daemons().into_iter();
        if let Some((client, report)) = daemons.find(|(client, _)| client.mounted.point == point) {
            ensure!(
                self.force,
                "{point:?} is no longer mounted here\n  {}",
                daemon::way_out(&point, report.pid)
            );
            return Ok(client);
        }
        let top = quoted(&Client::at(&self.point)?.mounted.point);
        bail!(
            "{point:?} is no mount point, but lies in a pool\n  To unmount that: flexfs unmount {top}"
        )
    }
}

#[derive(clap::Args)]
pub struct SyncArgs {
    /// The mount point, or any path in the pool
    #[arg(value_name = "MNT")]
    point: PathBuf,
}

impl SyncArgs {
    pub fn run(self) -> Result<()> {
        Client::at(&self.point)?.ask(&Request::Sync)
    }
}
