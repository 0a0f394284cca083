//! Makes and destroys pools without mounting them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use flexfs::code::Spec;
use itertools::Itertools;
use uuid::Uuid;

use super::{discover, scan, state};
use crate::disk::{Disks, RealHost};
use crate::format::{DiskId, is_bucket, sector_payload_bytes};
use crate::meta::{self, DbFile, Discovery, Encryption, Unlocking};
use crate::store::{FreeSpace, Tuning, capacity_of, check_code};
use crate::text::quoted;

/// Folders that hold no pool, and the code that one is to get there.
pub struct Blueprint {
    pub spec: Spec,
    paths: Vec<PathBuf>,
    /// As they were looked at.
    found: Arc<Disks>,
}

impl Blueprint {
    /// `found` has been searched for a pool. Unless `forced`, it refuses what looks like the paths of
    /// a pool whose disks are only not mounted.
    pub(super) fn on(
        found: Arc<Disks>,
        paths: &[PathBuf],
        code: Option<&str>,
        forced: bool,
    ) -> Result<Self> {
        ensure!(
            !paths.iter().any(|it| is_bucket(it)),
            "a pool is made on folders, and gets its buckets afterwards\n  Leave them out, and then run: flexfs disk add MNT URL --class NAME"
        );
        let is_unmounted = |disk: &&PathBuf| state::was_elsewhere(disk, found.at(disk).fs_info());
        if let Some(disk) = paths.iter().find(is_unmounted).filter(|_| !forced) {
            bail!(
                "{disk:?} is empty, but a pool had a disk there on another file system\n  \
                 Mount the disks' own file systems first. To make a new pool all the same, \
                 add --create."
            );
        }
        // The widest code suits disks of mixed sizes too. Its segments get narrower as the small
        // disks fill, so no narrower code stores more at the same protection.
        let spec = Spec::parse(code.unwrap_or("mds"), paths.len())?;
        flexfs::code::Code::new(&spec)?.prove()?;
        check_code(&spec)?;
        found.release();
        Ok(Self { spec, paths: paths.into(), found })
    }

    pub fn new(paths: &[PathBuf], code: Option<&str>, forced: bool) -> Result<Self> {
        let (found, pool) = discover(paths)?;
        if let Some(seen) = pool.as_ref().and_then(|pool| pool.seen.first()) {
            bail!(
                "{} holds a pool already\n  `flexfs scan` shows it, and `flexfs destroy` removes it.",
                seen.disk
            );
        }
        Self::on(found, paths, code, forced)
    }

    /// The free space of each disk's file system, and what files can take of all.
    pub fn space(&self, is_encrypted: bool) -> (Vec<u64>, u64) {
        let (disks, spec) = (self.found.clone(), self.spec.clone());
        let space = FreeSpace::new(disks, spec, u64::MAX, sector_payload_bytes(is_encrypted));
        let disks: Vec<_> = self.paths.iter().map(|it| (DiskId(0), self.found.at(it))).collect();
        let free = disks.iter().map(|(_, disk)| disk.fs_info().free_bytes).collect();
        (free, capacity_of(&self.spec, &space.shares(disks), |it| it.fs_info.free_bytes))
    }

    /// The disks stay locked.
    pub(super) fn build(
        &self,
        tuning: &Tuning,
        encryption: Option<Encryption>,
    ) -> Result<Arc<Disks>> {
        let disks = Disks::new(RealHost::get(), &self.paths);
        let owner = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        meta::create(&disks, &self.spec, owner, tuning, encryption)?;
        Ok(disks)
    }

    pub fn create(&self, encryption: Option<Encryption>) -> Result<Uuid> {
        let disks = self.build(&Tuning::default(), encryption)?;
        let pool = Discovery::run(&disks, &Unlocking::OutlineOnly)?
            .context("the new pool cannot be found")?;
        if let Err(error) = state::remember(pool.pool(), pool.roster()) {
            log::warn!("cannot note the pool's disks in the state folder: {error}");
        }
        disks.release();
        Ok(pool.pool())
    }
}

/// One disk that is named must not cost the whole pool.
pub fn require_all_named(pool: &Discovery) -> Result<()> {
    ensure!(
        pool.is_of_buckets() || pool.disks.all().iter().all(|it| !it.is_bucket()),
        "folders and buckets are not destroyed together\n  Name the folders first, and then the buckets."
    );
    let is_seen = |disk| pool.seen.iter().any(|seen| seen.label.disk == disk);
    // A mount of the pool may hold the others. A disk that has been out knows only their old paths.
    let known =
        pool.roster().members.iter().filter(|it| !is_seen(it.id)).map(|it| it.path().into());
    let known: Vec<_> =
        known.chain(state::last_paths(pool.pool())).filter(|it| !is_bucket(it)).unique().collect();
    let others = scan::labelled(&known, |label| label.pool == pool.pool() && !is_seen(label.disk))?;
    let paths = pool.seen.iter().map(|seen| seen.disk.path()).chain(others.iter().map(|it| &**it));
    let unnamed: Vec<_> = paths.filter(|path| !pool.is_named(path)).map(quoted).collect();
    ensure!(
        unnamed.is_empty() || !pool.is_of_buckets(),
        "this pool is still on {}\n  Destroy it there first, or take a bucket out with `flexfs disk remove`.",
        unnamed.join(", ")
    );
    ensure!(
        unnamed.is_empty(),
        "this pool is also on {}\n  To destroy all of it, unmount it, and name those too. To wipe one disk, take it \
         out with `flexfs disk remove`, or delete its `flexfs` folder.",
        unnamed.join(", ")
    );
    Ok(())
}

/// Deletes its disks' `flexfs` folders, and its files in the state folder.
pub fn destroy(pool: &Discovery, working_copy: Option<PathBuf>) -> Result<()> {
    meta::destroy(pool)?;
    pool.disks.release();
    let paths: Vec<&Path> = pool.seen.iter().map(|seen| seen.disk.path()).collect();
    if pool.is_of_buckets() {
        return Ok(());
    }
    paths.iter().for_each(|path| drop(std::fs::remove_dir(path.join("flexfs"))));
    let forget = || {
        let copy = working_copy.map_or_else(|| state::working_copy(pool.pool()), Ok)?;
        let was_its = DbFile::remove(&copy, pool.pool(), pool.disks.host.clone())?;
        state::forget(pool.pool(), was_its.then_some(&copy))
    };
    if state::is_of_other_disks(pool.pool(), &paths) {
        log::info!("the state folder is left as it is: it knows this pool on other disks");
    } else if let Err(error) = forget() {
        log::warn!("the pool's files in the state folder are left: {error}");
    }
    Ok(())
}
