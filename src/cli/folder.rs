//! `folder …`: the settings of folders.

use std::fmt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use itertools::Itertools;
use serde::Serialize;

use super::jobs::{PoolArgs, await_job};
use super::table::Table;
use super::{WrongUsage, inside, print, slips};
use crate::daemon::{FolderEntry, FolderInfo, FolderRequest, Request};
use crate::disk::MAX_DISKS;
use crate::fs::settings::{Key, Setting};
use crate::jobs::{JobName, JobStatus};
use crate::pool::{Forecast, parse_code};
use crate::text::{Bytes, counted, printable};

#[derive(clap::Subcommand)]
pub enum FolderCommand {
    /// Change a folder's settings, which all below it inherit; stored data follows
    Set(SetArgs),
    /// Show the settings of a folder or file, where each comes from, and the space that it takes
    Get(FolderArgs),
    /// Show the folders that have settings of their own
    List(PoolArgs),
}

#[derive(clap::Args)]
pub struct FolderArgs {
    /// A folder in a mounted pool, or its mount point; for `get`, a file too
    path: PathBuf,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct SetArgs {
    #[command(flatten)]
    folder: FolderArgs,
    /// compression=off|lz4|zstd[:LEVEL], code=SPEC|mirror[:COPIES]|default, class=NAME,
    /// small_class=NAME|none, small_size=4M, cold_class=NAME|none, cold_after=30d or
    /// quota=500G|none; KEY=inherit takes a setting off
    #[arg(required = true, value_name = "KEY=VALUE", value_parser = parse)]
    settings: Vec<(Key, String)>,
    /// Return at once; `flexfs status` shows the progress
    #[arg(long)]
    background: bool,
    /// Say how much would move, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Do not ask about a setting that protects less, or spills over
    #[arg(long)]
    yes: bool,
}

/// The daemon has the last word on classes and codes, since it knows the disks.
fn parse(assignment: &str) -> Result<(Key, String), String> {
    let (key, text) =
        assignment.split_once('=').ok_or("write it as KEY=VALUE, such as compression=zstd")?;
    let key = key.parse()?;
    if key != Key::Code && !text.trim().eq_ignore_ascii_case("inherit") {
        Setting::parse(key, text, |code| parse_code(code, MAX_DISKS, 0))?;
    }
    Ok((key, text.into()))
}

impl FolderCommand {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Set(args) => args.run(),
            Self::Get(FolderArgs { path, json }) => {
                let (client, path) = inside::folder(&path)?;
                print(&client.ask::<FolderInfo>(&Request::Folder(FolderRequest::Get(path)))?, json)
            }
            Self::List(pool) => {
                let folders = pool.client()?.ask(&Request::Folder(FolderRequest::List))?;
                print(&Listing { folders }, pool.json)
            }
        }
    }
}

impl SetArgs {
    fn run(self) -> Result<()> {
        if let Some(key) = self.settings.iter().map(|it| it.0).duplicates().next() {
            bail!(WrongUsage(format!("`{key}` is given twice\n  Keep one of them.")));
        }
        let (client, path) = inside::folder(&self.folder.path)?;
        let check = FolderRequest::Check(path.clone(), self.settings.clone());
        let forecast: Forecast = client.ask(&Request::Folder(check))?;
        slips::confirm(&forecast.warnings, self.yes || self.dry_run)?;
        if self.dry_run {
            return print(&forecast, self.folder.json);
        }
        let moves = self.settings.iter().any(|it| it.0 != Key::Quota);
        let set: String =
            client.ask(&Request::Folder(FolderRequest::Set(path.clone(), self.settings)))?;
        if moves && !self.background {
            if forecast.uploads {
                client.ask::<()>(&Request::LookAtBuckets)?;
            }
            let finished = await_job(&client, JobName::Convert);
            // What else the job cannot do is no concern of this folder's.
            if client.ask(&Request::Folder(FolderRequest::IsMarked(path)))? {
                let why = finished.err().map_or(String::new(), |error| format!(": {error}"));
                bail!(
                    "{set} is set, but some data has yet to follow{why}\n  It goes on in the background."
                );
            }
            let is_paused = |job: &JobStatus| job.kind == JobName::Upload && job.paused;
            if forecast.uploads && client.status()?.status.jobs.iter().any(is_paused) {
                log::warn!("the data waits on the local disks, since uploads are paused");
            } else if forecast.uploads {
                client.ask::<()>(&Request::Order(JobName::Upload))?;
                await_job(&client, JobName::Upload).with_context(|| {
                    format!("{set} is set, and its upload goes on in the background")
                })?;
            }
        }
        let Forecast { moved_bytes, warnings, .. } = forecast;
        print(&Done { set, moved_bytes, warnings, background: self.background }, self.folder.json)
    }
}

#[derive(Serialize)]
struct Done {
    set: String,
    moved_bytes: u64,
    warnings: Vec<String>,
    background: bool,
}

impl fmt::Display for Done {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "set {}", self.set)?;
        match Bytes(self.moved_bytes) {
            Bytes(0) => Ok(()),
            bytes if self.background => write!(out, "; {bytes} follow in the background"),
            bytes => write!(out, ", and rewrote {bytes}"),
        }
    }
}

impl fmt::Display for Forecast {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "this would rewrite {}", Bytes(self.moved_bytes))
    }
}

impl fmt::Display for FolderInfo {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut table = Table::new(&["setting", "value", "from"], 3);
        for (key, it) in &self.settings {
            table.add([&key.to_string(), &it.value, it.from.as_deref().unwrap_or("(default)")]);
        }
        writeln!(out, "{table}")?;
        let [used, stored, on_disks] =
            [self.used_bytes, self.stored_bytes, self.disk_bytes].map(Bytes);
        writeln!(out, "used    {used} in {}", counted(self.files as usize, "file"))?;
        writeln!(out, "stored  {stored}, a ratio of {:.2}; {on_disks} with parity", self.ratio)?;
        for (class, bytes) in &self.classes {
            writeln!(out, "class   {} in {}", Bytes(*bytes), printable(class))?;
        }
        if let rest @ 1.. = self.stored_bytes.saturating_sub(self.classes.values().sum()) {
            writeln!(out, "class   {} in the journal, on the way to one", Bytes(rest))?;
        }
        for quota in &self.quotas {
            let (used, limit) = (Bytes(quota.used_bytes), Bytes(quota.quota_bytes));
            writeln!(out, "quota   {used} of {limit} in {}", printable(&quota.name))?;
        }
        match self.full_can_lose {
            0 => writeln!(out, "code    none in its bucket, which relies on its store")?,
            disks => writeln!(
                out,
                "code    is meant to survive the loss of any {}",
                counted(disks, "disk")
            )?,
        }
        if self.pending_bytes > 0 {
            writeln!(out, "{} have yet to follow these settings", Bytes(self.pending_bytes))?;
        }
        Ok(())
    }
}

#[derive(Serialize)]
struct Listing {
    folders: Vec<FolderEntry>,
}

impl fmt::Display for Listing {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        if self.folders.is_empty() {
            return write!(out, "no folder has settings of its own");
        }
        let mut table = Table::new(&["folder", "settings"], 2);
        for FolderEntry { path, settings } in &self.folders {
            table.add([
                path,
                &settings.iter().map(|(key, value)| format!("{key}={value}")).join(" "),
            ]);
        }
        write!(out, "{table}")
    }
}
