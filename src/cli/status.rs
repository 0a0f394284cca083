//! `status`, for people and for scripts.

use std::fmt;
use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use itertools::Itertools;
use unicode_width::UnicodeWidthStr;

use super::{Explained, WrongUsage, print};
use crate::daemon::{Client, Report};
use crate::fuse::Mounted;
use crate::pool::{DiskState, DiskStatus, PoolState, Status};
use crate::text::{Bytes, Micros, name_of, printable, quoted};

const MAX_LISTED_FILES: usize = 20;
const GREEN: u8 = 32;
const YELLOW: u8 = 33;
const RED: u8 = 31;

#[derive(clap::Args)]
pub struct StatusArgs {
    /// The mount point [default: every pool that is mounted]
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
        let clients = match &self.point {
            Some(point) => vec![Client::at(point)?],
            None => Mounted::all()?
                .into_iter()
                .filter(|it| [0, it.owner].contains(&rustix::process::geteuid().as_raw()))
                .unique_by(|it| it.source.clone())
                .map(Client::of)
                .collect(),
        };
        if clients.is_empty() {
            bail!("no pool is mounted\n  Mount one with: flexfs mount MNT --disks d1..d12");
        } else if clients.len() > 1 && (self.json || self.watch) {
            let points = clients.iter().map(|client| quoted(&client.mounted.point)).join(", ");
            bail!(WrongUsage(format!("several pools are mounted\n  Name one of {points}.")));
        } else if self.watch {
            return watch(&clients[0]);
        }
        let mut is_well = true;
        for (index, client) in clients.iter().enumerate() {
            if index > 0 {
                print(&"", false)?;
            }
            match client.status() {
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

fn is_steerable() -> bool {
    std::io::stdout().is_terminal() && std::env::var_os("TERM").is_none_or(|it| it != "dumb")
}

fn painted(text: &str, colour: u8) -> String {
    let is_wanted = is_steerable() && std::env::var_os("NO_COLOR").is_none_or(|it| it.is_empty());
    if is_wanted { format!("\x1b[{colour}m{text}\x1b[0m") } else { text.into() }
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
        [
            printable(&disk.path),
            name_of(disk.state),
            Bytes(disk.stored_bytes).to_string(),
            Bytes(disk.free_bytes).to_string(),
            traffic(|disk| disk.read_bytes),
            traffic(|disk| disk.written_bytes),
            (disk.io_errors + disk.checksum_errors).to_string(),
            Micros(disk.latency_us.p50).to_string(),
            Micros(disk.latency_us.p99).to_string(),
        ]
    }

    fn write_disks(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let disks = &self.report.status.disks;
        let head = ["disk", "state", "stored", "free", "read", "written", "errors", "p50", "p99"]
            .map(String::from);
        let rows: Vec<_> = disks.iter().map(|disk| (self.row(disk), Some(disk))).collect();
        let rows = || [(head.clone(), None)].into_iter().chain(rows.iter().cloned());
        let width = |column: usize| rows().map(|(row, _)| row[column].width()).max().unwrap_or(0);
        let widths: [usize; 9] = std::array::from_fn(width);
        for (row, disk) in rows() {
            let state = format!("{:1$}", row[1], widths[1]);
            let state = match disk.map(|disk| disk.state) {
                None | Some(DiskState::Online | DiskState::Spare) => state,
                Some(DiskState::Missing | DiskState::Failed) => painted(&state, RED),
                Some(_) => painted(&state, YELLOW),
            };
            // A path may have characters that are two columns wide, which `format!` counts as one.
            write!(out, "{}{}  {state}", row[0], " ".repeat(widths[0] - row[0].width()))?;
            for (cell, width) in row.iter().zip(widths).skip(2) {
                write!(out, "  {cell:>width$}")?;
            }
            match disk.and_then(|disk| disk.note.as_deref()) {
                Some(note) => writeln!(out, "  ({})", printable(note))?,
                None => writeln!(out)?,
            }
        }
        Ok(())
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
        writeln!(out, "{}: {}\n", printable(mount), painted(&self.report.verdict(), colour))?;
        let space = &status.space;
        writeln!(out, "code   {}", status.code)?;
        let shared = match space.shared_bytes {
            0 => String::new(),
            bytes => format!(" ({} of it shared)", Bytes(bytes)),
        };
        writeln!(
            out,
            "space  {} live{shared}, {} held by snapshots, {} reclaimable, {} parity; {} free",
            Bytes(space.live_bytes),
            Bytes(space.snapshot_bytes),
            Bytes(space.reclaimable_bytes),
            Bytes(space.parity_bytes),
            Bytes(space.free_bytes)
        )?;
        writeln!(out, "scrub  last: {}", self.report.last_scrub())?;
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
                (Some(error), _) => writeln!(out, "; some of it waits: {}", printable(error))?,
                (None, Some(left)) => writeln!(out, ", {} left", humantime::format_duration(left))?,
                (None, None) => writeln!(out)?,
            }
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
