//! `demo`: a pool in a temporary folder loses disks and heals, by the commands that a user types.

use std::fs;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use serde::de::DeserializeOwned;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

use crate::daemon::paths;
use crate::fuse::Mounted;
use crate::jobs::Estimate;
use crate::pool::Status;
use crate::text::{Bytes, quoted};

const MOUNT: &str = "mount mnt --disks d1..d12 --repair-after never";
/// The files' lengths are the powers of two below two to the power of this.
const FILES: u64 = 25;

pub fn run() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let (mut interrupt, mut terminate, mut hangup) = (
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::hangup())?,
        );
        let (wanted, is_wanted) = oneshot::channel();
        let mut show = tokio::task::spawn_blocking(move || Demo::new(wanted)?.show());
        tokio::select! {
            outcome = &mut show => return outcome?,
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
        drop(is_wanted);
        show.await?
    })
}

/// It unmounts and deletes everything when it is dropped.
struct Demo {
    home: PathBuf,
    /// Closed when the user interrupts.
    wanted: oneshot::Sender<()>,
    _scratch: tempfile::TempDir,
}

impl Demo {
    fn new(wanted: oneshot::Sender<()>) -> Result<Self> {
        let scratch = tempfile::Builder::new().prefix("flexfs-demo-").tempdir();
        let scratch = scratch.context("cannot make a temporary folder; name a place in TMPDIR")?;
        Ok(Self { home: paths::resolve(scratch.path())?, wanted, _scratch: scratch })
    }

    fn show(self) -> Result<()> {
        self.say(&format!("Twelve folders in {} stand in for disks.", quoted(&self.home)))?;
        self.flexfs(MOUNT)?;
        for number in 0..FILES {
            fs::write(self.file(number), content(number))
                .context("cannot write to the pool; name a place with 128 MiB of room in TMPDIR")?;
        }
        self.say(&format!("\nWrote {FILES} files, {} in all.", Bytes((1 << FILES) - 1)))?;
        self.flexfs("sync mnt")?;

        self.heal_with_no_spare()?;

        self.say("\nFour disks die, and all that this machine knew of the pool is lost too.")?;
        self.survive(&["d2", "d5", "d7", "d11"])?;
        self.flexfs("status mnt")?;

        self.say("\nThe four are rebuilt from the other eight.")?;
        self.flexfs("repair mnt")?;

        self.say("\nFour others die, so the files now depend on the rebuilt ones.")?;
        self.survive(&["d1", "d3", "d8", "d12"])?;
        self.flexfs("unmount mnt")?;
        self.say("\nNothing was lost. Make a pool of your own: flexfs mount MNT --disks DIRS")
    }

    fn heal_with_no_spare(&self) -> Result<()> {
        self.say("\nA disk dies, and there is no spare. Its share is parked on the others.")?;
        self.flexfs("unmount mnt")?;
        self.say(
            "$ rm -r d9 && touch d9    # a file in its place, so that it cannot be rebuilt there",
        )?;
        fs::remove_dir_all(self.home.join("d9"))
            .and_then(|()| fs::write(self.home.join("d9"), ""))?;
        self.flexfs(MOUNT)?;
        let rewrite: Estimate = self.ask("disk remove mnt d9 --dry-run")?;
        let written = self.bytes_written_by("repair mnt")?;
        let rewritten = Bytes(rewrite.written_bytes);
        self.say(&format!("That wrote {written}. A rewrite would have written {rewritten}."))?;
        self.flexfs("status mnt")?;

        self.say("\nA new disk arrives, and the share goes home.")?;
        self.say("$ rm d9 && mkdir d9")?;
        fs::remove_file(self.home.join("d9"))
            .and_then(|()| fs::create_dir(self.home.join("d9")))?;
        let written = self.bytes_written_by("disk replace mnt d9 d9")?;
        self.say(&format!("That wrote {written}."))
    }

    /// By the disks' counters.
    fn bytes_written_by(&self, words: &str) -> Result<Bytes> {
        let written = || -> Result<u64> {
            Ok(self.ask::<Status>("status mnt")?.disks.iter().map(|it| it.written_bytes).sum())
        };
        let before = written()?;
        self.flexfs(words)?;
        Ok(Bytes(written()?.saturating_sub(before)))
    }

    /// Nothing can come from a cache, since the pool is mounted anew.
    fn survive(&self, disks: &[&str]) -> Result<()> {
        self.flexfs("unmount mnt")?;
        let doomed = || disks.iter().chain(&["state"]);
        self.say(&format!("$ rm -r {}", doomed().join(" ")))?;
        doomed().try_for_each(|folder| fs::remove_dir_all(self.home.join(folder)))?;
        self.flexfs(MOUNT)?;
        for number in 0..FILES {
            let file = self.file(number);
            let found = fs::read(&file).with_context(|| format!("cannot read {file:?}"))?;
            ensure!(found == content(number), "{file:?} has changed");
        }
        self.say(&format!("\nRead all {FILES} files back: every byte is right."))
    }

    fn file(&self, number: u64) -> PathBuf {
        self.home.join(format!("mnt/file-{number}"))
    }

    fn say(&self, text: &str) -> Result<()> {
        ensure!(!self.wanted.is_closed(), "the demo was interrupted");
        writeln!(std::io::stdout(), "{text}").context("cannot write to standard output")
    }

    fn command(&self, words: &str) -> Result<Command> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(words.split(' ')).current_dir(&self.home).stdin(Stdio::null());
        // In a group of its own it is spared by Ctrl-C, and leaves nothing half done.
        command.env("XDG_STATE_HOME", self.home.join("state")).process_group(0);
        Ok(command)
    }

    /// Runs a command unseen, for its report.
    fn ask<T: DeserializeOwned>(&self, words: &str) -> Result<T> {
        let output = self.command(words)?.arg("--json").stderr(Stdio::inherit()).output()?;
        ensure!(output.status.success(), "the demo ends at `flexfs {words}`");
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    fn flexfs(&self, words: &str) -> Result<()> {
        self.say(&format!("$ flexfs {words}"))?;
        ensure!(self.command(words)?.status()?.success(), "the demo ends at `flexfs {words}`");
        Ok(())
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        if Mounted::at(&self.home.join("mnt")).is_ok_and(|mounted| mounted.is_some()) {
            let _ = self.command("unmount --force mnt").map(|mut unmount| unmount.status());
        }
    }
}

fn content(number: u64) -> Vec<u8> {
    let mut bytes = vec![0; 1 << number];
    fastrand::Rng::with_seed(number).fill(&mut bytes);
    bytes
}
