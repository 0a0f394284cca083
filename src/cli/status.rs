//! `status`, for people and for scripts.

use std::fmt;
use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use itertools::Itertools;

use super::table::{Table, is_steerable, painted};
use super::{Explained, WrongUsage, print};
use crate::daemon::{Client, IN_PASSING, Report};
use crate::fuse::Mounted;
use crate::pool::{DiskState, DiskStatus, PoolState, Status};
use crate::text::{Bytes, Micros, name_of, printable, quoted};

const MAX_LISTED_FILES: usize = 20;
const GREEN: u8 = 32;
const YELLOW: u8 = 33;
const RED: u8 = 31;

#[derive(clap::Args)]
pub struct StatusArgs {
    /// The mount point, or any path in the pool [default: every pool that is mounted]
    #[arg(value_name = "MNT")]
    point: Option<PathBuf>,
    /// Exit with 1 unless the pool is healthy
    #[arg(long)]
    check: bool,
    /// Show each disk's throughput and latency every second, until interrupted
    #[arg(long, conflicts_with_all = ["check", "json"])]
    watch: bool,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

impl StatusArgs {
    pub fn run(self) -> Result<()> {
        let mut clients = match &self.point {
            Some(point) => vec![Client::at(point)?],
            None => all_pools()?,
        };
        if clients.is_empty() {
            bail!("no pool is mounted\n  Mount one with: flexfs mount MNT --disks d1..d12");
        } else if clients.len() > 1 && (self.json || self.watch) {
            let points = clients.iter().map(|client| quoted(&client.mounted.point)).join(", ");
            bail!(WrongUsage(format!("several pools are mounted\n  Name one of {points}.")));
        } else if self.watch {
            return watch(&clients[0]);
        }
        if clients.len() > 1 {
            clients.iter_mut().for_each(|client| client.patience = Some(IN_PASSING));
        }
        // Side by side, and in the order of their answers, since one may be stuck.
        let (sender, answers) = crossbeam::channel::unbounded();
        for (client, sender) in clients.into_iter().zip(std::iter::repeat(sender)) {
            std::thread::spawn(move || drop(sender.send(client.status())));
        }
        let mut is_well = true;
        for (index, answer) in answers.iter().enumerate() {
            if index > 0 {
                print(&"", false)?;
            }
            match answer {
                Ok(report) => {
                    is_well &= !self.check || report.status.state == PoolState::Healthy;
                    print(&Page { report: &report, earlier: None }, self.json)?;
                }
                Err(error) => {
                    is_well = false;
                    eprintln!("error: {error:#}");
                }
            }
        }
        if is_well { Ok(()) } else { bail!(Explained(1)) }
    }
}

/// Those that this user may control.
fn all_pools() -> Result<Vec<Client>> {
    let (me, all) = (rustix::process::geteuid().as_raw(), Mounted::all()?);
    let (ours, others): (Vec<_>, Vec<_>) = all
        .into_iter()
        .unique_by(|it| it.source.clone())
        .partition(|it| [0, it.owner].contains(&me));
    if ours.is_empty() && !others.is_empty() {
        let points = others.iter().map(|it| quoted(&it.point)).join(", ");
        bail!("another user has mounted {points}\n  To see it: sudo flexfs status");
    }
    Ok(ours.into_iter().map(Client::of).collect())
}

fn watch(client: &Client) -> Result<()> {
    let (mut earlier, mut out) = (client.status()?.status, std::io::stdout());
    loop {
        let began = Instant::now();
        std::thread::sleep(Duration::from_secs(1));
        let report = client.status()?;
        let page = Page { report: &report, earlier: Some((&earlier, began.elapsed())) };
        let clear = if is_steerable() { "\x1b[H\x1b[2J" } else { "" };
        if writeln!(out, "{clear}{page}").is_err() {
            return Ok(());
        }
        earlier = report.status;
    }
}

#[derive(serde::Serialize)]
struct Page<'a> {
    #[serde(flatten)]
    report: &'a Report,
    /// An earlier status and its age, to show rates in place of totals.
    #[serde(skip)]
    earlier: Option<(&'a Status, Duration)>,
}

impl Page<'_> {
    fn row(&self, disk: &DiskStatus) -> [String; 9] {
        let traffic = |count: fn(&DiskStatus) -> u64| match self.earlier {
            Some((status, age)) => {
                let before = status.disks.iter().find(|it| it.path == disk.path).map_or(0, count);
                let rate = count(disk).saturating_sub(before) as f64 / age.as_secs_f64();
                format!("{}/s", Bytes(rate as u64))
            }
            None => Bytes(count(disk)).to_string(),
        };
        let location =
            |it: &DiskStatus| it.path.split('?').next().filter(|_| it.is_bucket).map(String::from);
        // Commands know a bucket by this much, unless two have it.
        let is_unique =
            self.report.status.disks.iter().filter(|it| location(it) == location(disk)).count()
                == 1;
        [
            location(disk).filter(|_| is_unique).unwrap_or_else(|| disk.path.clone()),
            name_of(disk.state),
            Bytes(disk.stored_bytes).to_string(),
            if disk.is_bucket { "-".into() } else { Bytes(disk.free_bytes).to_string() },
            traffic(|disk| disk.read_bytes),
            traffic(|disk| disk.written_bytes),
            disk.lifetime_errors().to_string(),
            Micros(disk.latency_us.p50).to_string(),
            Micros(disk.latency_us.p99).to_string(),
        ]
    }

    fn write_disks(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let heads = ["disk", "state", "stored", "free", "read", "written", "errors", "p50", "p99"];
        let mut table = Table::new(&heads, 2);
        for disk in &self.report.status.disks {
            let row = table.add(self.row(disk));
            let class = Some(&disk.class).filter(|_| self.report.status.classes.len() > 1);
            row.note =
                Some(class.into_iter().chain(&disk.note).join("; ")).filter(|it| !it.is_empty());
            row.colour = match disk.state {
                DiskState::Online | DiskState::Spare => None,
                DiskState::Missing | DiskState::Failed => Some((1, RED)),
                _ => Some((1, YELLOW)),
            };
        }
        write!(out, "{table}")
    }
}

impl fmt::Display for Page<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Report { status, mount, log, metrics, .. } = self.report;
        let colour = match status.state {
            PoolState::Healthy => GREEN,
            PoolState::Degraded | PoolState::ReadOnly => YELLOW,
            PoolState::Failed => RED,
        };
        writeln!(out, "{}: {}", printable(mount), painted(&self.report.verdict(), colour))?;
        for warning in &status.warnings {
            writeln!(out, "{}: {}", painted("warning", YELLOW), printable(warning))?;
        }
        writeln!(out)?;
        let space = &status.space;
        let cipher = status.cipher.map(|it| format!(", encrypted with {it}")).unwrap_or_default();
        writeln!(out, "code   {}{cipher}", status.code)?;
        let shared = match space.shared_bytes {
            0 => String::new(),
            bytes => format!(" ({} of it shared)", Bytes(bytes)),
        };
        let reserved = match space.reserved_bytes {
            0 => String::new(),
            bytes => format!(" {} reserved,", Bytes(bytes)),
        };
        let parked = match space.parked_bytes {
            0 => String::new(),
            bytes => format!(" ({} of it parked)", Bytes(bytes)),
        };
        writeln!(
            out,
            "space  {} live{shared}, {} held by snapshots,{reserved} {} reclaimable, {} parity{parked}; {} free",
            Bytes(space.live_bytes),
            Bytes(space.snapshot_bytes),
            Bytes(space.reclaimable_bytes),
            Bytes(space.parity_bytes),
            Bytes(space.free_bytes)
        )?;
        if space.compressed_bytes > 0 {
            let (before, after) =
                (space.compressed_bytes, space.compressed_bytes - space.saved_bytes);
            let ratio = before as f64 / after.max(1) as f64;
            writeln!(
                out,
                "       {} are compressed to {}, a ratio of {ratio:.2}",
                Bytes(before),
                Bytes(after)
            )?;
        }
        for class in status.classes.iter().filter(|_| status.classes.len() > 1) {
            writeln!(out, "class  {}", printable(&class.describe()))?;
        }
        status.weakest.iter().try_for_each(|it| writeln!(out, "least  {}", printable(it)))?;
        writeln!(out, "scrub  last: {}", self.report.last_scrub())?;
        writeln!(out, "set    {}", self.report.describe_settings())?;
        metrics.iter().try_for_each(|address| writeln!(out, "page   http://{address}/"))?;
        log.iter().try_for_each(|log| writeln!(out, "log    {}", printable(log)))?;
        for job in &status.jobs {
            write!(
                out,
                "job    {}: {} of {}",
                job.kind,
                Bytes(job.done_bytes),
                Bytes(job.total_bytes)
            )?;
            match (&job.error, job.seconds_left.map(Duration::from_secs)) {
                _ if job.paused => {
                    let point = quoted(mount.as_ref());
                    writeln!(out, "; paused until: flexfs job resume {point} {}", job.kind)?;
                }
                (Some(error), _) => writeln!(out, "; some of it waits: {}", printable(error))?,
                (None, Some(left)) => writeln!(out, ", {} left", humantime::format_duration(left))?,
                (None, None) => writeln!(out)?,
            }
        }
        for next in &status.upcoming {
            writeln!(
                out,
                "next   {}; to stop it: {}",
                printable(&next.describe()),
                next.stop_with
            )?;
        }
        writeln!(out)?;
        self.write_disks(out)?;
        if !status.damaged_files.is_empty() || !status.advice.is_empty() {
            writeln!(out)?;
        }
        let (listed, more) =
            status.damaged_files.split_at(status.damaged_files.len().min(MAX_LISTED_FILES));
        listed.iter().try_for_each(|file| writeln!(out, "damaged: {}", printable(file)))?;
        if !more.is_empty() {
            writeln!(out, "and {} more; --json lists them all", more.len())?;
        }
        let mut advice = status.advice.iter().flat_map(|advice| advice.lines());
        advice.try_for_each(|line| writeln!(out, "{}", printable(line)))
    }
}
