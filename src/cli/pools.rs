//! `create`, `scan` and `destroy`: pools as a whole, without mounting them.

use std::ffi::OsString;
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use rustix::fs::Access;
use serde::Serialize;
use uuid::Uuid;

use super::key::EncryptionArgs;
use super::offline::UnmountedArgs;
use super::slips::{self, Folder};
use super::table::Table;
use super::{disks, print};
use crate::daemon::keys::{self, KeySource, NewKeys};
use crate::daemon::{self, Blueprint, Scan, paths};
use crate::format::{Identity, is_bucket};
use crate::text::{Bytes, counted, printable, quoted};

#[derive(clap::Args)]
pub struct CreateArgs {
    /// The disks' folders, as for `mount`; all must exist
    #[arg(long, required = true, num_args = 1.., value_name = "DIRS")]
    disks: Vec<OsString>,
    /// The code; `flexfs code list` shows some [default: mds]
    #[arg(long, value_name = "SPEC")]
    code: Option<String>,
    #[command(flatten)]
    encryption: EncryptionArgs,
    /// Show what it would be, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Create it even where a pool is remembered on other file systems
    #[arg(long)]
    create: bool,
    /// Do not ask about what looks like a slip
    #[arg(long)]
    yes: bool,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct NewPool {
    /// None in a dry run.
    pool: Option<Uuid>,
    code: String,
    can_lose: usize,
    can_lose_drives: usize,
    free_bytes: u64,
    disks: Vec<NewDisk>,
    warnings: Vec<String>,
    encrypted: bool,
    recovery_key: Option<String>,
}

#[derive(Serialize)]
struct NewDisk {
    path: String,
    #[serde(flatten)]
    identity: Identity,
    drives: Vec<String>,
    free_bytes: u64,
}

impl fmt::Display for NewPool {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut table = Table::new(&["disk", "drive", "model", "serial", "free"], 4);
        for NewDisk { path, identity, drives, free_bytes } in &self.disks {
            let [model, serial] =
                [&identity.model, &identity.serial].map(|it| it.as_deref().unwrap_or("-"));
            table.add([path, &drives.join(", "), model, serial, &Bytes(*free_bytes).to_string()]);
        }
        let verb = if self.pool.is_some() { "holds" } else { "would hold" };
        let pool = if self.encrypted { "encrypted pool" } else { "pool" };
        write!(out, "{table}\nUnder {} the {pool} {verb} {}, ", self.code, Bytes(self.free_bytes))?;
        write!(out, "and can lose any {}", counted(self.can_lose, "disk"))?;
        match self.can_lose_drives {
            drives if drives == self.can_lose => writeln!(out, "."),
            0 => writeln!(out, ", but not the drive that several share."),
            drives => writeln!(out, ", but only {}.", counted(drives, "drive")),
        }
    }
}

impl CreateArgs {
    pub fn run(self) -> Result<()> {
        let list = disks::expand(&self.disks)?;
        let paths = paths::resolve_disks(&list.paths)?;
        let blueprint = Blueprint::new(&paths, self.code.as_deref(), self.create)?;
        let options = self.encryption.options();
        NewKeys::check(&options)?;
        let folders = Folder::look_at(&paths)?;
        ensure!(
            folders.len() == paths.len(),
            "a disk does not answer\n  Try again once all have spun up."
        );
        if let Some(Folder { path, .. }) = folders.iter().find(|folder| !folder.exists) {
            bail!("{path:?} does not exist\n  Check its name, and that its drive is mounted.");
        }
        for path in &paths {
            rustix::fs::access(path, Access::WRITE_OK)
                .with_context(|| format!("cannot write to {path:?}"))?;
        }
        let (can_lose, drives) = (blueprint.spec.tolerance(), slips::drive_map(&folders));
        let (free, free_bytes) = blueprint.space(options.encrypt);
        let describe = |(Folder { path, backing, .. }, free_bytes): (Folder, u64)| NewDisk {
            path: path.to_string_lossy().into(),
            identity: backing.identity,
            drives: backing.drives,
            free_bytes,
        };
        let mut new = NewPool {
            pool: None,
            code: blueprint.spec.to_string(),
            can_lose,
            can_lose_drives: drives.can_lose_drives(can_lose),
            free_bytes,
            disks: folders.into_iter().zip(free).map(describe).collect(),
            warnings: [list.doubts, drives.warnings(can_lose)].concat(),
            encrypted: options.encrypt,
            recovery_key: None,
        };
        slips::confirm(&new.warnings, self.yes || self.dry_run)?;
        if self.dry_run {
            return print(&new, self.json);
        }
        let (encryption, recovery_key) =
            NewKeys::make(&options)?.map(|it| (it.encryption, it.recovery_key)).unzip();
        options.source.iter().for_each(|it| it.warn_if_within(paths.iter().map(|it| &**it)));
        let recovery_key = recovery_key.flatten();
        new.pool = Some(blueprint.create(encryption)?);
        new.recovery_key =
            recovery_key.as_ref().map(|it| String::from_utf8_lossy(it.expose()).into());
        let printed = print(&new, self.json);
        if recovery_key.is_some() { printed.context(keys::NOT_SHOWN) } else { printed }?;
        if !self.json {
            recovery_key.iter().try_for_each(keys::show_recovery_key)?;
            print(&format!("Mount it with: {}", self.mount_command()), false)?;
        }
        Ok(())
    }

    fn mount_command(&self) -> String {
        let disks = self.disks.iter().map(|it| quoted(it.as_ref())).join(" ");
        let key = match self.encryption.key.named() {
            Some(KeySource::File(file)) => format!(" --key-file {}", quoted(&file)),
            Some(_) => " --key-command …".into(),
            None => String::new(),
        };
        format!("flexfs mount MNT{key} --disks {disks}")
    }
}

#[derive(clap::Args)]
pub struct ScanArgs {
    /// Disks' folders, as for --disks, or folders that hold those
    #[arg(required = true, value_name = "DIRS")]
    folders: Vec<OsString>,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

impl fmt::Display for Scan {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let words = |paths: &[String]| paths.iter().map(|it| quoted(Path::new(it))).join(" ");
        for pool in &self.pools {
            let (found, all) = (pool.found.len(), pool.found.len() + pool.missing.len());
            let code = printable(pool.code.as_deref().unwrap_or("no root can be read"));
            let encrypted = if pool.encrypted { ", encrypted" } else { "" };
            writeln!(out, "pool {} ({code}{encrypted}): {found} of {all} disks", pool.pool)?;
            for (name, paths) in
                [("found", &pool.found), ("missing", &pool.missing), ("former", &pool.former)]
            {
                if !paths.is_empty() {
                    writeln!(out, "  {name:8}{}", words(paths))?;
                }
            }
            match pool.has_quorum {
                true => writeln!(
                    out,
                    "  To mount it: flexfs mount MNT --disks {}\n",
                    words(&pool.found)
                )?,
                false => writeln!(out, "  Too few of its disks are here to mount it.\n")?,
            }
        }
        if self.pools.is_empty() {
            let but = if self.problems.is_empty() { "" } else { ", but not all could be read" };
            writeln!(out, "no pool was found{but}")?;
        }
        let mut problems = self.problems.iter();
        problems
            .try_for_each(|it| writeln!(out, "{}: {}", printable(&it.path), printable(&it.error)))
    }
}

impl ScanArgs {
    pub fn run(self) -> Result<()> {
        let paths = disks::expand(&self.folders)?.paths;
        ensure!(
            !paths.iter().any(|it| is_bucket(it)),
            "only folders are scanned\n  To see what buckets hold: flexfs mount MNT --salvage --disks URL…"
        );
        let paths = paths.iter().map(std::path::absolute).collect::<Result<Vec<_>, _>>()?;
        let scan = daemon::scan(&paths)?;
        if !rustix::process::geteuid().is_root() && scan.problems.iter().any(|it| it.is_denied) {
            log::warn!("some folders cannot be read by this user; run this with sudo");
        }
        print(&scan, self.json)
    }
}

#[derive(clap::Args)]
pub struct DestroyArgs {
    #[command(flatten)]
    pool: UnmountedArgs,
    /// The working copy, which goes too [default: in the state folder]
    #[arg(long, value_name = "FILE")]
    meta: Option<PathBuf>,
    /// Do not ask
    #[arg(long)]
    yes: bool,
}

#[derive(Serialize)]
struct Destroyed {
    pool: Uuid,
    wiped: Vec<String>,
    /// They keep what they hold.
    missing: Vec<String>,
}

impl fmt::Display for Destroyed {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "destroyed the pool {} on {}", self.pool, counted(self.wiped.len(), "disk"))?;
        let mut missing = self.missing.iter();
        missing.try_for_each(|it| match is_bucket(Path::new(it)) {
            true => writeln!(
                out,
                "a bucket was left as it is; to empty it: flexfs destroy --disks {}",
                quoted(Path::new(it))
            ),
            false => writeln!(out, "{} was not there, and keeps its share", printable(it)),
        })
    }
}

impl DestroyArgs {
    pub fn run(self) -> Result<()> {
        let pool = self.pool.discover(None)?;
        daemon::require_all_named(&pool)?;
        if !self.yes {
            let paths = pool.seen.iter().map(|seen| quoted(seen.disk.path())).join(" ");
            eprintln!(
                "This deletes the pool {} for ever, with all its files and snapshots.",
                pool.pool()
            );
            eprintln!("It is on: {paths}");
        }
        slips::require_consent(self.yes)?;
        daemon::destroy(&pool, self.meta)?;
        let is_seen = |id| pool.seen.iter().any(|seen| seen.label.disk == id);
        let missing = pool
            .roster()
            .members
            .iter()
            .filter(|it| !is_seen(it.id) && (it.is_bucket() || !pool.is_of_buckets()))
            .map(|it| it.path());
        let destroyed = Destroyed {
            pool: pool.pool(),
            wiped: pool.seen.iter().map(|it| it.disk.path().to_string_lossy().into()).collect(),
            missing: missing.map(|path| path.to_string_lossy().into()).collect(),
        };
        print(&destroyed, self.pool.json)
    }
}
