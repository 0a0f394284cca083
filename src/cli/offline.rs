//! `check` and `recover`, which work on a pool that is not mounted.

use std::ffi::OsString;
use std::fmt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use super::key::KeyArgs;
use super::{disks, jobs, print, slips};
use crate::daemon::{self, paths};
use crate::meta::{self, Access, Discovery, OpenOptions, Recovery};
use crate::pool::{self, Findings};
use crate::store::Tuning;
use crate::text::{Bytes, printable};

#[derive(clap::Args)]
pub struct UnmountedArgs {
    /// The disks' folders, as for `mount`; for `destroy` also buckets' URLs
    #[arg(long, required = true, num_args = 1.., value_name = "DIRS")]
    disks: Vec<OsString>,
    /// Report as JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
pub struct CheckArgs {
    #[command(flatten)]
    pool: UnmountedArgs,
    #[command(flatten)]
    key: KeyArgs,
}

#[derive(clap::Args)]
pub struct RecoverArgs {
    #[command(flatten)]
    pool: UnmountedArgs,
    #[command(flatten)]
    key: KeyArgs,
    /// The working copy, which may know more than the disks that are left [default: in the state folder]
    #[arg(long, value_name = "FILE")]
    meta: Option<PathBuf>,
    /// Do not ask
    #[arg(long)]
    yes: bool,
}

impl fmt::Display for Findings {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let verdict = if self.is_clean() { "all is sound" } else { "not all is sound" };
        writeln!(out, "checked {} files and {}: {verdict}", self.files, Bytes(self.checked_bytes))?;
        if self.damaged_shards + self.damaged_sectors > 0 {
            writeln!(
                out,
                "damaged: {} shards and {} sectors",
                self.damaged_shards, self.damaged_sectors
            )?;
        }
        let lists = [
            ("missing disk", &self.missing_disks),
            ("damaged file", &self.damaged_files),
            ("inconsistent", &self.inconsistencies),
        ];
        for (name, list) in lists {
            list.iter().try_for_each(|item| writeln!(out, "{name}: {}", printable(item)))?;
        }
        Ok(())
    }
}

impl UnmountedArgs {
    /// Without `key`, an encrypted pool is found and stays locked.
    pub fn discover(&self, key: Option<&KeyArgs>) -> Result<Discovery> {
        let paths = paths::resolve_disks(&disks::expand(&self.disks)?.paths)?;
        let (_, found) = match key {
            Some(key) => daemon::discover_unlocked(&paths, key.source().as_ref(), &paths[0])?,
            None => daemon::discover(&paths)?,
        };
        found.with_context(|| daemon::no_pool_on(&paths[0]))
    }
}

impl CheckArgs {
    pub fn run(self) -> Result<()> {
        let options = OpenOptions {
            access: Access::Read,
            working_copy: None,
            accept_rollback: false,
            tuning: Tuning::default(),
        };
        let meta = meta::open(self.pool.discover(Some(&self.key))?, &options)?;
        let bar = jobs::progress_bar("check");
        bar.set_length(meta.store.catalog.all().iter().map(|segment| segment.length).sum());
        let findings = pool::check(&meta, &|bytes| bar.inc(bytes));
        bar.finish_and_clear();
        meta.release();
        let findings = findings?;
        print(&findings, self.pool.json)?;
        ensure!(
            findings.is_clean(),
            "the pool needs care\n  Mount it, and run `flexfs repair` and `flexfs scrub`."
        );
        Ok(())
    }
}

/// What a recovery costs.
#[derive(Serialize)]
struct Cost {
    needed: bool,
    shut_out: Vec<String>,
    lost_commits: u64,
    may_lose_more: bool,
    unreadable_bytes: u64,
}

impl fmt::Display for Cost {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        if !self.needed {
            return write!(out, "the pool needs no recovery: it can be mounted as it is");
        }
        writeln!(out, "Recovery starts a new history from the disks at hand.")?;
        for path in &self.shut_out {
            writeln!(
                out,
                "- {} is shut out; it can be added again only after it is wiped.",
                printable(path)
            )?;
        }
        if self.lost_commits > 0 {
            writeln!(out, "- At least the last {} commits are lost.", self.lost_commits)?;
        }
        if self.may_lose_more {
            writeln!(out, "- Changes that only the absent disks hold are lost, if there are any.")?;
        }
        if self.unreadable_bytes > 0 {
            writeln!(
                out,
                "- Up to {} of data cannot be read; `flexfs scrub` will name the files.",
                Bytes(self.unreadable_bytes)
            )?;
        }
        Ok(())
    }
}

impl RecoverArgs {
    pub fn run(self) -> Result<()> {
        let discovery = self.pool.discover(Some(&self.key))?;
        let working_copy = self.meta.or_else(|| daemon::working_copy(discovery.pool()).ok());
        let recovery =
            Recovery::plan(discovery, working_copy.filter(|it| it.exists()), Tuning::default())?;
        let cost = Cost {
            needed: !recovery.is_needless,
            shut_out: recovery.absent.iter().map(|path| path.to_string_lossy().into()).collect(),
            lost_commits: recovery.lost_commits,
            may_lose_more: recovery.may_lose_more,
            unreadable_bytes: recovery.unreadable_bytes,
        };
        print(&cost, self.pool.json)?;
        if !cost.needed {
            return Ok(());
        }
        slips::require_consent(self.yes)?;
        recovery.carry_out()?;
        log::info!("recovered; the pool can be mounted again");
        Ok(())
    }
}
