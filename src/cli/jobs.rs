//! The commands that start background work and wait for it.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use crossbeam::channel::RecvTimeoutError;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use super::{WrongUsage, disks, print};
use crate::daemon::{Client, Report, Request, paths};
use crate::jobs::JobName;
use crate::pool::{DiskState, PoolState, Status};
use crate::text::{Bytes, printable};

#[derive(clap::Args)]
pub struct JobArgs {
    /// The mount point
    #[arg(value_name = "MNT")]
    point: PathBuf,
    /// Return at once; `flexfs status` shows the progress
    #[arg(long)]
    background: bool,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct ConvertArgs {
    #[command(flatten)]
    job: JobArgs,
    /// The new code; `flexfs code list` shows some
    #[arg(long, value_name = "SPEC")]
    code: String,
}

#[derive(clap::Subcommand)]
pub enum DiskCommand {
    /// Add a disk, which takes new data from now on
    Add {
        /// The mount point
        #[arg(value_name = "MNT")]
        point: PathBuf,
        /// The disk's folder
        dir: PathBuf,
        /// Keep it empty until another disk is lost
        #[arg(long)]
        spare: bool,
        /// Report as JSON
        #[arg(long)]
        json: bool,
    },
    /// Move or rebuild a disk's share on a new one, which may have the same path
    Replace {
        #[command(flatten)]
        job: JobArgs,
        /// The folder of the disk that leaves, as `flexfs status` names it
        old: PathBuf,
        /// The new disk's folder
        new: PathBuf,
    },
    /// Empty a disk, and let it go
    Remove {
        #[command(flatten)]
        job: JobArgs,
        /// The disk's folder
        dir: PathBuf,
    },
}

/// What was done, and the pool's status afterwards.
#[derive(Serialize)]
struct Outcome {
    #[serde(skip)]
    summary: String,
    #[serde(flatten)]
    report: Report,
}

impl fmt::Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let status = &self.report.status;
        writeln!(out, "{}; the pool is {}", self.summary, self.report.verdict())?;
        status
            .damaged_files
            .iter()
            .try_for_each(|file| writeln!(out, "damaged: {}", printable(file)))
    }
}

impl JobArgs {
    pub fn run(self, name: JobName) -> Result<()> {
        let client = Client::at(&self.point)?;
        let before = client.status()?.status;
        client.ask::<()>(&Request::Order(name))?;
        let Some(report) = self.wait(&client, name)? else { return Ok(()) };
        let after = report.status.clone();
        let summary = match name {
            JobName::Scrub => {
                format!("scrubbed, and mended {} damaged places", after.mended - before.mended)
            }
            JobName::Compact => {
                let freed = stored_bytes(&before).saturating_sub(stored_bytes(&after));
                format!("compacted, and gave the disks {} back", Bytes(freed))
            }
            _ => format!("the {name} has ended"),
        };
        print(&Outcome { summary, report }, self.json)?;
        let advice = after.advice.join("\n").replace('\n', "\n  ");
        match (name, after.state) {
            (JobName::Scrub | JobName::Repair, PoolState::Failed) => {
                bail!("{} files have lost data\n  {advice}", after.damaged_files.len())
            }
            (JobName::Repair, PoolState::Degraded) => {
                bail!("full protection could not be restored\n  {advice}")
            }
            _ => Ok(()),
        }
    }

    /// Waits for a job with a progress bar. None if it is left to the background.
    fn wait(&self, client: &Client, name: JobName) -> Result<Option<Report>> {
        if self.background {
            let summary = format!("the {name} goes on in the background");
            return print(&Outcome { summary, report: client.status()? }, self.json).map(|()| None);
        }
        let (sender, finished) = crossbeam::channel::bounded(1);
        let waiter = client.clone();
        std::thread::spawn(move || sender.send(waiter.ask::<()>(&Request::Finish(name))));
        let bar = progress_bar(&name.to_string());
        loop {
            match finished.recv_timeout(Duration::from_millis(500)) {
                Err(RecvTimeoutError::Timeout) if bar.is_hidden() => {}
                Err(RecvTimeoutError::Timeout) => {
                    let jobs = client.status().map(|report| report.status.jobs).unwrap_or_default();
                    if let Some(job) = jobs.iter().find(|job| job.kind == name) {
                        bar.set_length(job.total_bytes);
                        bar.set_position(job.done_bytes);
                    }
                }
                answer => {
                    bar.finish_and_clear();
                    return answer?.and_then(|()| client.status()).map(Some);
                }
            }
        }
    }
}

fn stored_bytes(status: &Status) -> u64 {
    status.disks.iter().map(|disk| disk.stored_bytes).sum()
}

/// On standard error, if that is a terminal.
pub fn progress_bar(name: &str) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{msg} {wide_bar} {bytes} of {total_bytes}, {eta} left");
    ProgressBar::new(0)
        .with_style(style.expect("the template is valid"))
        .with_message(name.to_owned())
}

impl ConvertArgs {
    pub fn run(self) -> Result<()> {
        let client = Client::at(&self.job.point)?;
        let disks = client.status()?.status.disks;
        let disks = disks.iter().filter(|disk| disk.state != DiskState::Spare).count();
        // Here a wrong spec is wrong usage; the daemon has the last word on one that may be right.
        flexfs::code::Spec::parse(&self.code, disks.max(2))?;
        client.ask::<()>(&Request::Convert(self.code))?;
        let Some(report) = self.job.wait(&client, JobName::Convert)? else { return Ok(()) };
        let left: u64 = client.ask(&Request::UnconvertedBytes)?;
        ensure!(
            left == 0,
            "{} is still stored under another code\n  \
             It is converted as soon as all disks are there and have room, \
             and no file in it is damaged.",
            Bytes(left)
        );
        let summary = format!("converted to {}", report.status.code);
        print(&Outcome { summary, report }, self.job.json)
    }
}

impl DiskCommand {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Add { point, dir, spare, json } => {
                let client = Client::at(&point)?;
                client.ask::<()>(&Request::AddDisk { path: one_disk(&dir)?.into(), spare })?;
                let summary = format!("added {dir:?}");
                print(&Outcome { summary, report: client.status()? }, json)
            }
            Self::Replace { job, old, new } => retire(&job, &old, Some(&new)),
            Self::Remove { job, dir } => retire(&job, &dir, None),
        }
    }
}

/// A range or a list must not become a folder's name.
fn one_disk(path: &Path) -> Result<PathBuf> {
    match &disks::expand(&[path.into()])?[..] {
        [one] => paths::resolve(one),
        _ => {
            bail!(WrongUsage(format!("{path:?} names several disks\n  Give one at a time.")))
        }
    }
}

fn retire(job: &JobArgs, old: &Path, new: Option<&Path>) -> Result<()> {
    let (client, path) = (Client::at(&job.point)?, paths::resolve(old)?.into_os_string());
    let successor = new.map(one_disk).transpose()?.map(PathBuf::into_os_string);
    let name = client.ask(&Request::RetireDisk { path: path.clone(), successor })?;
    let Some(report) = job.wait(&client, name)? else { return Ok(()) };
    ensure!(
        !client.ask::<bool>(&Request::IsRetiring(path))?,
        "{old:?} still has a share of the data\n  \
         It leaves as soon as all other disks are there and have room, \
         and no file on it is damaged."
    );
    let summary = new.map_or(format!("{old:?} has left the pool"), |new| {
        format!("{new:?} has taken the old disk's place")
    });
    print(&Outcome { summary, report }, job.json)
}
