//! `disk …`: the commands on one disk of a mounted pool.

use std::ffi::OsString;
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use itertools::Itertools;
use serde::Serialize;

use super::jobs::{Outcome, PoolArgs, ReshapingArgs};
use super::slips::{self, Folder};
use super::table::Table;
use super::{WrongUsage, disks, print};
use crate::daemon::{Client, Request, paths};
use crate::disk::{BucketUrl, Credentials};
use crate::format::is_bucket;
use crate::jobs::Estimate;
use crate::pool::{DiskStatus, named};
use crate::store::Class;
use crate::text::{counted, name_of};

#[derive(clap::Subcommand)]
pub enum DiskCommand {
    /// Show each disk's device, model, serial number and lifetime errors
    List(PoolArgs),
    /// Add disks, which take new data from now on
    Add {
        #[command(flatten)]
        pool: PoolArgs,
        /// Their folders: several, a list or a range; or buckets, as 's3://BUCKET/PREFIX?endpoint=URL'
        #[arg(required = true, value_name = "DIR")]
        dirs: Vec<OsString>,
        /// A class, such as `ssd`, for the data of the folders that name it, and what spills over
        #[arg(long, value_name = "NAME", value_parser = Class::parse)]
        class: Option<Class>,
        /// Keep them empty until another disk of their class is lost
        #[arg(long)]
        spare: bool,
        /// Do not ask about what looks like a slip
        #[arg(long)]
        yes: bool,
    },
    /// Move or rebuild a disk's share on a new one, which may have the same path
    Replace {
        #[command(flatten)]
        job: ReshapingArgs,
        /// The folder or URL of the disk that leaves, as `flexfs status` names it
        old: PathBuf,
        /// The new disk's folder, or the new bucket's URL
        new: PathBuf,
        /// Do not ask about what looks like a slip
        #[arg(long)]
        yes: bool,
    },
    /// Empty a disk, and let it go
    Remove {
        #[command(flatten)]
        job: ReshapingArgs,
        /// The disk's folder, or a bucket's URL
        dir: PathBuf,
        /// If too few disks are left for the code, park its columns on them in place of a rewrite
        #[arg(long)]
        park: bool,
        /// Do not ask if some folder is then less protected
        #[arg(long)]
        yes: bool,
    },
    /// Let go of a disk for maintenance; the pool does not repair it
    Offline(NamedDisk),
    /// Take an offline disk back
    Online(NamedDisk),
    /// Count a disk's lifetime errors from zero again
    Clear(NamedDisk),
    /// Make the buckets this pool's after it has moved or was restored, and shut all copies out
    Claim {
        #[command(flatten)]
        pool: PoolArgs,
        /// Do not ask
        #[arg(long)]
        yes: bool,
    },
}

#[derive(clap::Args)]
pub struct NamedDisk {
    #[command(flatten)]
    pool: PoolArgs,
    /// The disk's folder, or a bucket's URL
    dir: PathBuf,
}

#[derive(Serialize)]
struct Listing {
    disks: Vec<DiskStatus>,
}

impl fmt::Display for Listing {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let heads = [
            "disk",
            "state",
            "device",
            "model",
            "serial",
            "file system",
            "I/O errors",
            "checksum errors",
        ];
        let has_classes = self.disks.iter().map(|disk| &disk.class).unique().count() > 1;
        let heads = heads.into_iter().chain(has_classes.then_some("class")).collect_vec();
        let mut table = Table::new(&heads, 6);
        for disk @ DiskStatus { identity: it, .. } in &self.disks {
            let known = [&it.device, &it.model, &it.serial, &it.file_system];
            let known = known.map(|text| text.clone().unwrap_or_else(|| "-".into()));
            let errors =
                [disk.lifetime_io_errors, disk.lifetime_checksum_errors].map(|it| it.to_string());
            let first = [disk.path.clone(), name_of(disk.state)].into_iter().chain(known);
            table.add(first.chain(errors).chain(has_classes.then(|| disk.class.clone())));
        }
        write!(out, "{table}")
    }
}

impl DiskCommand {
    pub fn run(self) -> Result<()> {
        match self {
            Self::List(pool) => {
                print(&Listing { disks: pool.client()?.status()?.status.disks }, pool.json)
            }
            Self::Add { pool, dirs, class, spare, yes } => add(&pool, &dirs, class, spare, yes),
            Self::Replace { job, old, new, yes } => retire(&job, &old, Some(&new), yes, false),
            Self::Remove { job, dir, park, yes } => retire(&job, &dir, None, yes, park),
            Self::Offline(disk) if is_bucket(&disk.dir) => {
                disk.ask(Request::TakeOffline, "is offline")
            }
            Self::Offline(disk) => {
                disk.ask(Request::TakeOffline, "is offline, and can be unmounted")
            }
            Self::Online(disk) => {
                offer_credentials(&disk.pool.client()?, &paths::resolve_member(&disk.dir)?)?;
                disk.ask(Request::BringOnline, "is online")
            }
            Self::Claim { pool, yes } => claim(&pool, yes),
            Self::Clear(disk) => disk.ask(Request::ClearErrors, "has no lifetime errors now"),
        }
    }
}

impl NamedDisk {
    fn ask(self, request: fn(OsString) -> Request, outcome: &str) -> Result<()> {
        let client = self.pool.client()?;
        client.ask::<()>(&request(paths::resolve_member(&self.dir)?.into()))?;
        self.pool.conclude(&client, format!("{:?} {outcome}", self.dir))
    }
}

fn add(
    pool: &PoolArgs,
    dirs: &[OsString],
    class: Option<Class>,
    spare: bool,
    yes: bool,
) -> Result<()> {
    let (client, given) = (pool.client()?, disks::expand(dirs)?.paths);
    let paths: Vec<PathBuf> = given.iter().map(|dir| paths::resolve_disk(dir)).try_collect()?;
    if let Some(path) = paths.iter().duplicates().next() {
        bail!(WrongUsage(format!("{path:?} is given twice")));
    }
    confirm_joining(&client, &paths, None, yes)?;
    let known = client.status()?.status.classes;
    let is_new = class.as_ref().is_some_and(|it| known.iter().all(|known| known.name != it.name()));
    for (count, path) in paths.iter().enumerate() {
        let (path, class) = (path.into(), class.as_ref().map(Class::to_string));
        client.ask::<()>(&Request::AddDisk { path, spare, class }).inspect_err(|_| {
            let added = given[..count].iter().map(PathBuf::as_path).collect_vec();
            (count > 0).then(|| log::warn!("only {} could be added", named(&added)));
        })?;
    }
    let (role, new) = (if spare { " as spare" } else { "" }, if is_new { "new " } else { "" });
    let to = class.map_or(role.into(), |class| format!("{role} to the {new}class {class}"));
    pool.conclude(
        &client,
        format!("added {}{to}", given.iter().map(|it| format!("{it:?}")).join(", ")),
    )
}

/// Hands the daemon the credentials in this command's environment, for a bucket that names none.
fn offer_credentials(client: &Client, path: &Path) -> Result<()> {
    let wants_them = BucketUrl::parse(path).is_ok_and(|url| !url.names_credentials());
    if let Some(credentials) = Credentials::from_environment().filter(|_| wants_them)
        && !client.ask::<bool>(&Request::UseCredentials(path.into(), credentials))?
    {
        log::warn!(
            "these credentials for {path:?} last until the unmount; give later mounts the same variables, or the URL a credentials=FILE"
        );
    }
    Ok(())
}

fn claim(pool: &PoolArgs, yes: bool) -> Result<()> {
    let client = pool.client()?;
    if !yes {
        slips::ask_on_a_terminal(
            "No other copy of this pool can write to its buckets afterwards, and what only those have stored there is deleted.",
        )?;
    }
    let count: usize = client.ask(&Request::ClaimBuckets)?;
    pool.conclude(&client, format!("claimed {}", counted(count, "bucket")))
}

/// A range or a list must not become a folder's name.
fn one_disk(path: &Path) -> Result<PathBuf> {
    match &disks::expand(&[path.into()])?.paths[..] {
        [one] => paths::resolve_disk(one),
        _ => {
            bail!(WrongUsage(format!("{path:?} names several disks\n  Give one at a time.")))
        }
    }
}

pub fn confirm_joining(
    client: &Client,
    new: &[PathBuf],
    instead_of: Option<&Path>,
    yes: bool,
) -> Result<()> {
    let status = client.status()?.status;
    let (mut others, mut slips) = (status.drive_map(instead_of), Vec::new());
    if !status.encrypted && new.iter().any(|it| is_bucket(it)) {
        slips.push("the pool is not encrypted, so whoever can read a bucket can read its files, and the names of all others".into());
    }
    new.iter().try_for_each(|path| offer_credentials(client, path))?;
    // The daemon refuses what is a disk already.
    let new = new.iter().filter(|new| others.0.iter().all(|(path, _)| path != *new));
    for folder in Folder::look_at(&new.cloned().collect_vec())? {
        slips.extend(slips::of_joining(std::slice::from_ref(&folder), &others));
        others.0.push((folder.path, folder.backing));
    }
    slips::confirm(&slips, yes)
}

fn retire(
    args: &ReshapingArgs,
    old: &Path,
    new: Option<&Path>,
    yes: bool,
    park: bool,
) -> Result<()> {
    let ReshapingArgs { job, dry_run } = args;
    let (client, path) = (job.pool.client()?, paths::resolve_member(old)?);
    let successor = new.map(one_disk).transpose()?;
    confirm_joining(&client, successor.as_slice(), Some(&path), yes || *dry_run)?;
    let (path, successor) = (path.into_os_string(), successor.map(PathBuf::into_os_string));
    if *dry_run {
        return job.pool.estimate(&Request::EstimateRetirement { path, successor, park });
    }
    if successor.is_none() {
        // What it refuses, the removal does too.
        let estimate = Request::EstimateRetirement { path: path.clone(), successor: None, park };
        slips::confirm(&client.ask::<Estimate>(&estimate).unwrap_or_default().warnings, yes)?;
    }
    let name = client.ask(&Request::RetireDisk { path: path.clone(), successor, park })?;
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
    print(&Outcome { summary, report }, job.pool.json)
}
