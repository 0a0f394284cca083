//! Finds out who holds a disk's lock, while the lock is waited for.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use crossbeam::channel::{Receiver, TryRecvError};

use super::{Client, Report};
use crate::fuse::Mounted;
use crate::text::quoted;

/// After `umount`, a daemon may answer for a moment.
const STOPS_WITHIN: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct HolderSearch {
    answers: Option<Receiver<(Client, Report)>>,
    /// Since when the holder has been seen without a mount.
    detached_since: Option<Instant>,
}

impl HolderSearch {
    /// Fails once a daemon that is not on its way out has said that it uses the disk. It never waits,
    /// since some other pool's daemon may be stuck.
    pub fn require_none(&mut self, disk: &Path) -> Result<()> {
        let answers = self.answers.get_or_insert_with(Client::ask_all_daemons);
        let holder = loop {
            match answers.try_recv() {
                Ok((_, report)) if !report.has_disk(disk) => {}
                Err(TryRecvError::Empty) => return Ok(()),
                answer => break answer,
            }
        };
        self.answers = None;
        let Ok((client, Report { mount, pid, .. })) = holder else { return Ok(()) };
        let mounted = Mounted::all()?.into_iter().find(|it| it.source == client.mounted.source);
        if let Some(Mounted { point, .. }) = mounted {
            bail!(
                "the pool on {disk:?} is already mounted at {point:?}\n  \
                 Use it there, or first run: flexfs unmount {}",
                quoted(&point)
            );
        } else if self.detached_since.get_or_insert_with(Instant::now).elapsed() > STOPS_WITHIN {
            bail!("the pool on {disk:?} is in use\n  {}", way_out(Path::new(&mount), pid));
        }
        Ok(())
    }
}

/// For a daemon that serves a mount which is not in our table.
pub fn way_out(point: &Path, pid: u32) -> String {
    format!(
        "Process {pid} still serves it: to programs that were inside at `umount -l`, or in another \
         mount namespace.\n  End those, or cut them off with `flexfs unmount --force {}` or \
         `kill {pid}`. Either makes everything durable first.",
        quoted(point)
    )
}
