//! The commands that start background work, wait for it, and steer it.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use crossbeam::channel::RecvTimeoutError;
use flexfs::code::Spec;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use super::{print, settings};
use crate::daemon::{Client, Report, Request};
use crate::jobs::{Estimate, JobName};
use crate::pool::{DiskState, PoolState, Status};
use crate::text::{Bytes, counted, printable};

#[derive(clap::Args)]
pub struct PoolArgs {
    /// The mount point, or any path in the pool
    #[arg(value_name = "MNT")]
    pub point: PathBuf,
    /// Report as JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
pub struct JobArgs {
    #[command(flatten)]
    pub pool: PoolArgs,
    /// Return at once; `flexfs status` shows the progress
    #[arg(long)]
    background: bool,
}

#[derive(clap::Args)]
pub struct ScrubArgs {
    #[command(flatten)]
    job: JobArgs,
    /// Read all that is in buckets too, and not just a sample
    #[arg(long)]
    full: bool,
}

#[derive(clap::Args)]
pub struct ReshapingArgs {
    #[command(flatten)]
    pub job: JobArgs,
    /// Say what it would read, write and free, and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(clap::Args)]
pub struct ConvertArgs {
    #[command(flatten)]
    reshaping: ReshapingArgs,
    /// The new code; `flexfs code list` shows some
    #[arg(long, value_name = "SPEC")]
    code: String,
}

#[derive(clap::Subcommand)]
pub enum JobCommand {
    /// Hold a job until it is resumed or ordered again, also across mounts
    Pause(NamedJob),
    /// Let a paused job go on where it was
    Resume(NamedJob),
    /// Take back the order for a job: a disk that was leaving stays, and a code changes back
    Cancel(NamedJob),
}

#[derive(clap::Args)]
pub struct NamedJob {
    #[command(flatten)]
    pool: PoolArgs,
    /// `drain` is the job of `disk remove` and `disk replace`
    #[arg(ignore_case = true, value_parser = job_names())]
    kind: JobName,
}

fn job_names() -> impl TypedValueParser<Value = JobName> {
    PossibleValuesParser::new([
        "repair",
        "drain",
        "compact",
        "convert",
        "rebalance",
        "scrub",
        "upload",
    ])
    .try_map(|name| serde_json::from_value(name.to_lowercase().into()))
}

impl JobCommand {
    pub fn run(self) -> Result<()> {
        let (Self::Pause(job) | Self::Resume(job) | Self::Cancel(job)) = &self;
        let (client, kind) = (job.pool.client()?, job.kind);
        let summary = match self {
            Self::Pause(_) => {
                client.ask(&Request::Pause(kind)).map(|()| format!("the {kind} is paused"))
            }
            Self::Resume(_) => {
                client.ask(&Request::Resume(kind)).map(|()| format!("the {kind} is not paused now"))
            }
            Self::Cancel(_) => client.ask(&Request::Cancel(kind)),
        };
        job.pool.conclude(&client, summary?)
    }
}

/// What was done, and the pool's status afterwards.
#[derive(Serialize)]
pub struct Outcome {
    #[serde(skip)]
    pub summary: String,
    #[serde(flatten)]
    pub report: Report,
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

impl fmt::Display for Estimate {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let [read, written] = [self.read_bytes, self.written_bytes].map(Bytes);
        write!(out, "this would read about {read} and write {written}")?;
        match (self.freed_bytes, self.added_bytes) {
            (0, 0) => {}
            (0, added) => write!(out, ", and take {} more of the disks", Bytes(added))?,
            (freed, _) => write!(out, ", and free {} on the disks", Bytes(freed))?,
        }
        write!(out, "; the pool could then lose any {}", counted(self.can_lose, "disk"))?;
        if self.can_lose_now != self.can_lose {
            write!(out, " instead of {}", self.can_lose_now)?;
        }
        let segments = counted(self.segments as usize, "segment");
        match self.rewritten_segments {
            _ if self.segments == 0 => write!(out, "\nnothing that is stored would change"),
            0 => write!(out, "\nit changes {segments}, and rewrites none"),
            count => write!(out, "\nit changes {segments}, and rewrites {count} of them whole"),
        }?;
        write!(out, "; the pool's code would be {}", self.code)?;
        self.warnings.iter().try_for_each(|warning| write!(out, "\nwarning: {warning}"))
    }
}

impl PoolArgs {
    pub fn client(&self) -> Result<Client> {
        Client::at(&self.point)
    }

    /// Says what was done, and how the pool is now.
    pub fn conclude(&self, client: &Client, summary: String) -> Result<()> {
        print(&Outcome { summary, report: client.status()? }, self.json)
    }

    pub fn estimate(&self, request: &Request) -> Result<()> {
        print(&self.client()?.ask::<Estimate>(request)?, self.json)
    }
}

impl ReshapingArgs {
    pub fn rebalance(self) -> Result<()> {
        match self.dry_run {
            true => self.job.pool.estimate(&Request::EstimateRebalance),
            false => self.job.run(JobName::Rebalance),
        }
    }
}

impl ScrubArgs {
    pub fn run(self) -> Result<()> {
        self.job.run_by(
            JobName::Scrub,
            if self.full { Request::OrderFullScrub } else { Request::Order(JobName::Scrub) },
        )
    }
}

impl JobArgs {
    pub fn run(self, name: JobName) -> Result<()> {
        self.run_by(name, Request::Order(name))
    }

    /// What has yet to follow its settings to the buckets belongs in their checkpoint too.
    pub fn upload(self) -> Result<()> {
        let client = self.pool.client()?;
        if !self.background && client.status()?.status.classes.iter().any(|it| it.is_buckets) {
            client.ask::<()>(&Request::Resume(JobName::Upload))?;
            client.ask::<()>(&Request::LookAtBuckets)?;
            if let Err(error) = await_job(&client, JobName::Convert) {
                log::warn!("{error:#}");
            }
        }
        self.run(JobName::Upload)
    }

    fn run_by(self, name: JobName, order: Request) -> Result<()> {
        let client = self.pool.client()?;
        let before = client.status()?.status;
        let is_sampled =
            matches!(order, Request::Order(_)) && before.classes.iter().any(|it| it.is_buckets);
        client.ask::<()>(&order)?;
        let Some(report) = self.wait(&client, name)? else { return Ok(()) };
        let after = report.status.clone();
        let summary = match name {
            JobName::Scrub => {
                let but = if is_sampled { " (the buckets by a sample)" } else { "" };
                format!("scrubbed{but}, and mended {} damaged places", after.mended - before.mended)
            }
            JobName::Compact => {
                let freed = stored_bytes(&before).saturating_sub(stored_bytes(&after));
                format!("compacted, and gave the disks {} back", Bytes(freed))
            }
            JobName::Upload => "uploaded all that waited, and a checkpoint".into(),
            _ => format!("the {name} has ended"),
        };
        print(&Outcome { summary, report }, self.pool.json)?;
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
    pub fn wait(&self, client: &Client, name: JobName) -> Result<Option<Report>> {
        if self.background {
            let summary = format!("the {name} goes on in the background");
            return self.pool.conclude(client, summary).map(|()| None);
        }
        await_job(client, name).and_then(|()| client.status()).map(Some)
    }
}

/// Works on a job until nothing of it is left that can be done, with a progress bar.
pub fn await_job(client: &Client, name: JobName) -> Result<()> {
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
                return answer?;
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
        let ReshapingArgs { job, dry_run } = self.reshaping;
        let client = job.pool.client()?;
        let Status { disks, code, .. } = client.status()?.status;
        let disks = disks.iter().filter(|disk| disk.state != DiskState::Spare).count();
        // Here a wrong spec is wrong usage; the daemon has the last word on one that may be right.
        let width = code.parse().map_or(0, |it: Spec| it.nodes());
        Spec::parse(&self.code, disks.max(2))
            .or_else(|error| Spec::parse(&self.code, width).map_err(|_| error))?;
        if dry_run {
            return job.pool.estimate(&Request::EstimateConversion(self.code));
        }
        client.ask::<()>(&Request::Convert(self.code))?;
        settings::check_code_in_config(&client.status()?);
        let Some(report) = job.wait(&client, JobName::Convert)? else { return Ok(()) };
        let left: u64 = client.ask(&Request::UnconvertedBytes)?;
        ensure!(
            left == 0,
            "{} is still stored under another code\n  \
             It is converted as soon as all disks are there and have room, \
             repairs have ended, and no file in it is damaged.",
            Bytes(left)
        );
        let summary = format!("converted to {}", report.status.code);
        print(&Outcome { summary, report }, job.pool.json)
    }
}
