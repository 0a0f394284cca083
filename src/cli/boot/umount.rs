//! `umount.fuse.flexfs`, which `umount` calls. The kernel tells a FUSE daemon nothing before it
//! takes the mount away, so this has it make everything durable first.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::mount::UnmountFlags;

use crate::daemon::{Client, Request};
use crate::fuse::{self, Mounted};

/// How long the daemon is waited for: by a plain `umount`, a lazy one and a forced one.
const PATIENCE: [Duration; 3] =
    [Duration::from_secs(60), Duration::from_secs(15), Duration::from_secs(2)];
/// A daemon that still listens after this has its mount in another namespace too.
const NOTICES_WITHIN: Duration = Duration::from_secs(1);

/// Unmounts a flexfs pool for umount(8), after making everything durable
#[derive(clap::Parser)]
#[command(name = "umount.fuse.flexfs", version)]
pub struct UnmountHelper {
    #[arg(value_name = "MNT")]
    point: PathBuf,
    /// Detach it even if programs use it
    #[arg(short)]
    lazy: bool,
    /// Fail the calls that wait for the daemon
    #[arg(short)]
    force: bool,
    /// The mount namespace that it is in
    #[arg(short = 'N', value_name = "FILE")]
    namespace: Option<PathBuf>,
    #[arg(short = 'n', short_aliases = ['r', 'v'], action = clap::ArgAction::Count, hide = true)]
    _ignored: u8,
    #[arg(short = 't', hide = true)]
    _kind: Option<String>,
}

impl UnmountHelper {
    /// For a mount that is not in our table. The daemon still commits when it is gone.
    fn leave_it_to_umount(self) -> Result<()> {
        let mut umount = Command::new("umount");
        umount.arg("-i").args(self.lazy.then_some("-l")).args(self.force.then_some("-f"));
        umount.args(self.namespace.iter().flat_map(|file| [Path::new("-N"), file]));
        Err(umount.arg("--").arg(self.point).exec()).context("cannot run umount")
    }

    pub fn run(self) -> Result<()> {
        let point = std::path::absolute(&self.point)?;
        let Some(mounted) = Mounted::at(&point)?.filter(|_| self.namespace.is_none()) else {
            return self.leave_it_to_umount();
        };
        let patience = PATIENCE[if self.force { 2 } else { usize::from(self.lazy) }];
        let client = Client { mounted, patience: Some(patience) };
        let process = client.process();
        if let Err(error) = client.ask::<()>(&Request::Sync) {
            log::warn!(
                "what was written last may not be durable: {}",
                error.to_string().lines().next().unwrap_or_default()
            );
        }
        let unmounted = match self.force {
            true => {
                let lazily = if self.lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
                rustix::mount::unmount(&point, UnmountFlags::FORCE | lazily).map_err(Into::into)
            }
            false => fuse::unmount(&point, self.lazy),
        };
        unmounted.with_context(|| format!("cannot unmount {point:?}"))?;
        if self.lazy
            || self.force
            || Mounted::all()?.iter().any(|it| it.source == client.mounted.source)
        {
            return Ok(());
        }
        let began = Instant::now();
        while client.process().is_some() {
            if began.elapsed() > NOTICES_WITHIN {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(process.map_or(Ok(()), |process| process.await_end())?)
    }
}
