//! A trial with more rot than the code can bear: bytes may be lost, but never wrong or unreported.

use std::cell::Cell;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::daemon::{Daemon, Process};
use super::faults::{any_file, rot};
use super::members::MAX_TASKS;
use super::model::named;
use super::observe::observe_excusing;
use super::run::Run;
use super::{one_in, skewed};
use crate::format::SHARD_FOLDER;
use crate::fs::{Node, SetAttr};
use crate::jobs::JobName;
use crate::meta::Access;
use crate::pool::PoolState;

impl Run<'_> {
    /// The last commit must have been marked, so that no rot can make it look torn.
    pub fn never_shows_wrong_bytes(mut self) -> Result<()> {
        self.note("(trial) rot everywhere");
        self.cut_power();
        self.restore();
        self.rot_everywhere();
        let process = Process::start(&self.machine)?;
        if let Ok(daemon) = process.mount(&self.shape, Access::Write) {
            self.has_losses(&daemon).context("with rot everywhere")?;
            if daemon.fs.syncer.is_writable() {
                self.gets_over_its_losses(&daemon).context("with rot everywhere, and jobs run")?;
            }
        }
        self.note("(end of the trial)");
        Ok(())
    }

    fn rot_everywhere(&mut self) {
        let mut machine = self.machine.lock();
        machine.state_folder.clear();
        let folder = if one_in(&mut self.rng, 3) { "journal" } else { SHARD_FOLDER };
        let harms = skewed(&mut self.rng, 200);
        for bay in &mut machine.bays {
            for _ in 0..harms {
                let file = any_file(&bay.drive, &mut self.rng, |name| name.starts_with(folder));
                if let Some((name, len)) = file {
                    rot(&mut bay.drive, &mut self.rng, &name, len);
                }
            }
        }
    }

    /// Compares all that can be read with the model, and says whether anything gives EIO.
    fn has_losses(&self, daemon: &Daemon) -> Result<bool> {
        let (model, has_losses) = (self.history.now(), Cell::new(false));
        let excuse = |snapshot: Option<&str>, ino, range: Range<usize>| {
            has_losses.set(true);
            Some(model.tree(snapshot).get(&ino)?.bytes.0.get(range)?.to_vec())
        };
        self.history.expect_now(&observe_excusing(&daemon.fs, &excuse)?.model)?;
        Ok(has_losses.get())
    }

    /// Jobs lose nothing more, `status` reports what is lost, and deleting that ends the report.
    fn gets_over_its_losses(&self, daemon: &Daemon) -> Result<()> {
        let Daemon { fs, pool, .. } = daemon;
        let work = |jobs: &[JobName]| {
            for job in jobs {
                pool.steering.order(*job)?;
                ensure!((0..MAX_TASKS).any(|_| !pool.jobs.step()), "the {job} does not end");
            }
            Ok(pool.status(Path::new("mnt"))?)
        };
        let had_losses = self.has_losses(daemon)?;
        // Bytes that a missing disk may hold count as lost only once it has been given up.
        let awaits_disks = self.replace_missing_disks(daemon).is_err();
        let status = work(&[JobName::Compact, JobName::Scrub, JobName::Scrub])?;
        let (has_losses, damaged) = (self.has_losses(daemon)?, &status.damaged_files);
        ensure!(had_losses || !has_losses, "the jobs have lost bytes");
        let is_reported = if damaged.is_empty() { !has_losses || awaits_disks } else { has_losses };
        ensure!(is_reported, "EIO: {has_losses}; damaged: {damaged:?}");

        let model = self.history.now();
        model.snapshots.keys().try_for_each(|name| fs.delete_snapshot(name.as_bytes()))?;
        for (ino, _) in named(&model.live).iter().filter(|it| it.1.is(libc::S_IFREG)) {
            fs.set_attr(Node(*ino), &SetAttr { size: Some(0), ..SetAttr::default() })?;
        }
        let state = work(&[JobName::Compact])?.state;
        ensure!(state != PoolState::Failed, "it stays failed with all files emptied");
        Ok(())
    }
}
