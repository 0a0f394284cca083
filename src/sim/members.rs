//! What an administrator does: adds, replaces and removes disks, converts, and heals the pool.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, ensure};
use flexfs::code::Spec;
use itertools::Itertools;

use super::actions::Action;
use super::daemon::Daemon;
use super::faults::Faults;
use super::life::Life;
use super::machine::Machine;
use super::run::Run;
use super::shape::POOLS;
use super::{one_in, skewed};
use crate::format::SHARD_FOLDER;
use crate::jobs::JobName;
use crate::pool::{Departure, PoolState, check};
use crate::store::Class;

/// Far more than any run has work for.
pub const MAX_TASKS: usize = 5000;

impl Run<'_> {
    pub fn replace_missing_disks(&self, Daemon { fs, pool, .. }: &Daemon) -> io::Result<()> {
        for member in fs.meta.roster().members {
            if !member.is_retired()
                && !member.is_bucket()
                && fs.store.disks.get(member.id).is_none()
            {
                let new = self.machine.lock().add_bay();
                pool.members.retire(member.path(), Departure::Replace(&new))?;
            }
        }
        Ok(())
    }
}

impl Life<'_, '_> {
    /// The pool may refuse any of these, or a crash undo it, so the worse outcome is assumed.
    pub fn change_members(&mut self) -> Result<()> {
        let (pool, roster) = (self.daemon.pool.clone(), self.daemon.fs.meta.roster());
        let (faults, run) = (self.run.faults.clone(), &mut *self.run);
        let old = run
            .rng
            .choice(Vec::from_iter(roster.members.iter().filter(|it| !it.is_bucket())))
            .context("the pool has no disks")?;
        let (old, is_usual) = (old.path(), pool.fs.store.space.classes().of(old.id).is_default());
        let can_shrink = match is_usual {
            true => faults.disks > (2 * pool.fs.store.spec().tolerance()).max(2),
            // The code of its class may get weaker.
            false => faults.lost().len() <= 1,
        };
        let (deed, outcome) = match run.rng.u32(..4) {
            _ if !faults.is_within_bounds() => return Ok(()),
            0 => {
                let (new, as_spare) = (run.machine.lock().add_bay(), one_in(&mut run.rng, 3));
                (format!("add {new:?}, as_spare: {as_spare}"), pool.members.add(&new, as_spare))
            }
            1 if can_shrink => {
                run.faults.disks -= usize::from(is_usual);
                run.faults.behind = faults.lost();
                run.faults.note_narrowing();
                let parks = run.rng.bool();
                let outcome = pool.members.retire(old, Departure::new(None, parks)).map(drop);
                (format!("remove {old:?}, parks: {parks}"), outcome)
            }
            1 | 2 => {
                let new = run.machine.lock().add_bay();
                run.faults.behind = faults.lost();
                (
                    format!("replace {old:?} by {new:?}"),
                    pool.members.retire(old, Departure::Replace(&new)).map(drop),
                )
            }
            _ => {
                let code = POOLS[run.rng.usize(..POOLS.len())].1;
                let bears =
                    |it: &Spec| (faults.lost().len()..=faults.disks / 2).contains(&it.tolerance());
                let Some(spec) =
                    Spec::parse(code, faults.disks).ok().filter(bears).filter(is_small)
                else {
                    return Ok(());
                };
                run.faults.tolerance = faults.tolerance.min(spec.tolerance());
                run.faults.spare_cells = 0;
                (format!("convert to {spec}"), pool.converter.convert(&spec.to_string()))
            }
        };
        run.note(format!("{deed}: {outcome:?}"));
        self.expect_the_weakest()
    }

    /// Converts to a code with the same top layer.
    pub fn change_layers(&mut self) {
        let (old, Run { faults, rng, .. }) = (self.daemon.fs.store.spec(), &mut *self.run);
        let Some(top) = old.top_layer().filter(|_| faults.is_within_bounds()) else { return };
        let text = top.to_string();
        let (head, tail) = text.split_at(text.find(",r=").unwrap_or(text.len()));
        let lower = (0..=2).flat_map(|count| (1..old.nodes()).rev().combinations(count));
        let spec = |lower: Vec<usize>| {
            let lower = lower.iter().map(|dimension| format!("/{dimension}")).join("");
            Spec::parse(&format!("{head}{lower}{tail}"), old.nodes()).ok()
        };
        let bears = |it: &Spec| (faults.lost().len()..=faults.disks / 2).contains(&it.tolerance());
        let specs = lower.filter_map(spec).filter(|it| *it != old && bears(it)).collect_vec();
        // The first is the top layer alone.
        let Some(spec) = specs.get(skewed(rng, specs.len())) else { return };
        (faults.tolerance, faults.spare_cells) = (faults.tolerance.min(spec.tolerance()), 0);
        let outcome = self.daemon.pool.converter.convert(&spec.to_string());
        self.run.tally.layer_changes.fetch_add(outcome.is_ok().into(), Relaxed);
        self.run.note(format!("change the layers to {spec}: {outcome:?}"));
    }

    /// It counts as troubled, since it is brought online whenever the disks are restored.
    pub fn take_a_disk_offline(&mut self) {
        let Run { machine, faults, .. } = &mut *self.run;
        let Some(bay) = faults.victim(&mut machine.lock()) else { return };
        let path = machine.lock().bays[bay].path.clone();
        // With its paths shuffled, the pool may expect another disk there.
        if self.daemon.fs.store.disks.attached().iter().any(|disk| disk.path() == path) {
            faults.troubled.insert(bay);
            faults.note_narrowing();
            let outcome = self.daemon.pool.offliner.take_offline(&path);
            self.run.tally.offline_disks.fetch_add(outcome.is_ok().into(), Relaxed);
            self.run.note(format!("disk {bay} is taken offline: {outcome:?}"));
        }
    }

    /// Restores the disks, makes up for those that are gone, and has every job finish. The pool
    /// must then bear the loss of any f disks again.
    pub fn heal(&mut self) -> Result<()> {
        self.run.note("heal");
        if self.run.rng.bool() {
            self.put_shelved_disks_back();
        }
        self.run.machine.lock().bays.iter_mut().for_each(|bay| bay.is_shelved = false);
        self.restore()?;
        let mut outcome = self.bring_to_health();
        if outcome.is_err() && self.has_barred_a_damaged_disk() {
            self.restore()?;
            outcome = self.bring_to_health();
        }
        match outcome {
            _ if !self.process.is_running() => return Ok(()),
            outcome => outcome.context("healing")?,
        }
        self.expect_full_protection()
    }

    /// For a pool that has healed.
    pub fn expect_full_protection(&mut self) -> Result<()> {
        let classes = self.daemon.fs.store.space.classes();
        self.run.faults = Faults::none(&classes.spec, classes.active_in(&Class::DEFAULT).len());
        self.run.bucket_tolerance = usize::MAX;
        self.expect_the_weakest()?;
        self.run.tally.healings.fetch_add(1, Relaxed);
        let mut trial = self.run.fork();
        trial.cut_power();
        trial.needs_only_the_disks().context("after healing, with f further disks gone")
    }

    /// A file that was deleted under the daemon puts its disk out only at the next write to it.
    fn has_barred_a_damaged_disk(&self) -> bool {
        let (disks, machine) = (self.daemon.fs.store.disks.attached(), self.run.machine.lock());
        let mut damaged = self.run.faults.damaged.iter().map(|&bay| &machine.bays[bay].path);
        damaged.any(|path| disks.iter().any(|disk| disk.path() == path && disk.is_out()))
    }

    fn bring_to_health(&mut self) -> Result<()> {
        let (fs, pool) = (self.daemon.fs.clone(), self.daemon.pool.clone());
        JobName::ALL.into_iter().try_for_each(|job| pool.steering.resume(job))?;
        self.take_buckets_back()?;
        // A scrub that is under way has passed some of the damage, so it is finished first.
        self.finish(JobName::Repair)?;
        self.fill_the_ranks()?;
        self.finish(JobName::Repair)?;
        fs.store.appender.close_spans()?;
        if self.run.shape.has_buckets {
            pool.steering.order_full_scrub()?;
        }
        self.finish(JobName::Scrub)?;
        self.scrap_the_others();

        let status = pool.status(Path::new("mnt"))?;
        let is_healthy = status.state == PoolState::Healthy && status.jobs.is_empty();
        ensure!(is_healthy, "it is {:?}: {:?} {:?}", status.state, status.jobs, status.advice);
        // Carriers stay only if even the new disks are too few for the pool's code.
        let classes = fs.store.space.classes();
        let is_short = classes.active_in(&Class::DEFAULT).len() < classes.spec.nodes();
        ensure!(is_short || status.space.parked_bytes == 0, "columns stay parked");
        let findings = check(&fs.meta, &|_| ())?;
        ensure!(findings.is_clean(), "a check finds {findings:?}");
        self.finish(JobName::Repair)?;
        self.expect_data_in_place()?;
        self.expect_buckets_to_suffice()?;
        self.expect_no_stray_shards()
    }

    pub fn finish(&mut self, job: JobName) -> Result<()> {
        let is_done =
            self.perform(Action::Order(job))? && self.perform(Action::Tasks(MAX_TASKS))?;
        ensure!(is_done && !self.daemon.pool.jobs.step(), "the {job} does not end");
        Ok(self.daemon.pool.jobs.finish(job)?)
    }

    /// Replaces the members that are missing, and adds disks until each code has enough.
    fn fill_the_ranks(&mut self) -> io::Result<()> {
        let (fs, pool) = (&self.daemon.fs, &self.daemon.pool);
        let new_disk = || self.run.machine.lock().add_bay();
        self.run.replace_missing_disks(&self.daemon)?;
        let classes = fs.store.space.classes();
        for class in classes.all().filter(|class| !classes.is_remote(class)) {
            let wanted = match class.is_default() {
                true => self.run.faults.disks.max(2 * classes.spec.tolerance()),
                false => classes.size(&class),
            };
            let active = classes.active_in(&class).into_iter();
            for _ in active.filter(|id| fs.store.disks.get(*id).is_some()).count()..wanted {
                pool.members.add_to(&class, &new_disk(), false)?;
            }
        }
        Ok(())
    }

    /// Takes out the disks that are no members, so that faults strike where they matter.
    fn scrap_the_others(&self) {
        let (fs, roster) = (&self.daemon.fs, self.daemon.fs.meta.roster());
        let members = roster.members.iter().filter_map(|member| fs.store.disks.get(member.id));
        let paths: Vec<PathBuf> = members.map(|disk| disk.path().into()).collect();
        let mut machine = self.run.machine.lock();
        // A daemon that has stopped takes every disk for missing.
        if machine.has_daemon() {
            let Machine { bays, rng, .. } = &mut *machine;
            bays.iter_mut().filter(|it| !paths.contains(&it.path)).for_each(|it| it.scrap(rng));
        }
    }

    pub fn expect_no_stray_shards(&self) -> Result<()> {
        let (fs, mut named) = (&self.daemon.fs, BTreeSet::new());
        // Deletions wait in the same queues as probes.
        fs.store.disks.probe(true);
        for segment in fs.store.catalog.all().iter().chain(&fs.meta.log.durable.checkpoints()) {
            let parts = segment.shards().flat_map(|(column, _)| segment.parts(column));
            named.extend(parts.map(|part| part.name));
        }
        let machine = self.run.machine.lock();
        let files =
            machine.bays.iter().filter(|it| it.is_plugged_in).flat_map(|it| it.drive.files());
        for (name, _) in files.filter(|(name, _)| name.starts_with(SHARD_FOLDER)) {
            ensure!(named.remove(name), "nothing needs {name}, and it takes space");
        }
        Ok(())
    }
}

/// The usual `msr` code of a wide pool has stripes of many megabytes.
pub fn is_small(spec: &Spec) -> bool {
    spec.nodes() <= 6 || !spec.to_string().starts_with("msr")
}
