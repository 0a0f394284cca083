//! What is tried on a copy of the machine, because it may leave the pool beyond use.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};

use super::daemon::{Daemon, Process};
use super::faults::{any_file, rot};
use super::machine::Machine;
use super::observe::observe_excusing;
use super::run::Run;
use crate::meta::{Access, Refusal};

impl Run<'_> {
    pub fn stands_a_trial(mut self) -> Result<()> {
        if self.faults.is_outage {
            self.restore();
        }
        let outcome = match self.rng.u32(..6) {
            0 => self.never_rolls_back().context("with too many disks gone"),
            1 => self.recovers().context("after `recover`"),
            _ => self.needs_only_the_disks().context("on a new machine, with f disks gone"),
        };
        outcome.inspect(|()| self.note("(end of the trial)"))
    }

    /// Unplugs all the disks that the pool has promised to do without.
    fn lose_all_it_can(&mut self) {
        let mut machine = self.machine.lock();
        let mut victims = machine.in_use();
        self.rng.shuffle(&mut victims);
        // Chance alone would seldom take the few disks of a wide pool that hold the last commit.
        if self.rng.bool() {
            victims.sort_by_key(|&bay| machine.bays[bay].committed_at);
        }
        while self.faults.lost().len() < self.faults.tolerance {
            self.faults.troubled.insert(victims.pop().expect("a pool has more than f disks"));
        }
        if self.faults.is_within_bounds() {
            let Machine { bays, rng, .. } = &mut *machine;
            self.faults.lost().into_iter().for_each(|bay| bays[bay].unplug(rng));
            self.note(format!("(trial) disks {:?} are gone", self.faults.lost()));
        }
    }

    pub fn needs_only_the_disks(&mut self) -> Result<()> {
        self.lose_all_it_can();
        self.shuffle_paths();
        self.machine.lock().state_folder.clear();
        if self.faults.is_within_bounds() {
            self.rot_spare_cells();
        }
        let (process, changes) = (Process::start(&self.machine)?, self.machine.lock().changes);
        self.check(&process.mount(&self.shape, Access::Read)?)?;
        ensure!(self.machine.lock().changes == changes, "a read-only mount has written");
        Ok(())
    }

    /// Damages the s sectors that a PMDS code bears on top of its lost disks.
    fn rot_spare_cells(&mut self) {
        let mut machine = self.machine.lock();
        let kind = ["shards", "journal", "root", ""][self.rng.usize(..4)];
        for _ in 0..self.faults.spare_cells {
            let present = machine.bays.iter_mut().filter(|bay| bay.is_plugged_in);
            let drive =
                &mut self.rng.choice(present.collect::<Vec<_>>()).expect("some are left").drive;
            if let Some((name, len)) = any_file(drive, &mut self.rng, |name| name.starts_with(kind))
            {
                let deed = rot(drive, &mut self.rng, &name, len);
                self.note(deed);
            }
        }
    }

    /// With any disks gone, a mount shows all that was acknowledged or refuses.
    fn never_rolls_back(&mut self) -> Result<()> {
        self.restore();
        let mut machine = self.machine.lock();
        let all = machine.in_use();
        let count = self.rng.usize(1..=all.len());
        let mut gone = self.rng.choose_multiple(all, count);
        // A last record that has rotted on all the disks that are left looks like one that was torn.
        gone.extend(&self.faults.damaged);
        gone.iter().for_each(|&bay| machine.bays[bay].unplug(&mut self.rng));
        machine.state_folder.clear();
        let were_all_away = machine
            .in_use()
            .iter()
            .all(|it| gone.contains(it) || self.faults.were_lost.contains(it));
        drop(machine);
        self.note(format!("(trial) disks {gone:?} are gone"));

        let process = Process::start(&self.machine)?;
        // Half of the disks cannot know that the other half went on without them. That goes by
        // the pool's own code as they know it, which may bear more than the weakest does now.
        let can_know = |it: &Daemon| {
            let store = &it.fs.store;
            let is_stale = were_all_away && store.spec().tolerance() > self.faults.tolerance;
            (self.faults.behind.is_empty() && !is_stale) || store.disks.has_majority()
        };
        if let Some(daemon) = process.mount(&self.shape, Access::Read).ok().filter(can_know) {
            self.check(&daemon)?;
        }
        drop(process);
        let (process, changes) = (Process::start(&self.machine)?, self.machine.lock().changes);
        if let Ok(daemon) = process.mount(&self.shape, Access::Salvage) {
            let zeros = |_: Option<&str>, _, range: Range<usize>| Some(vec![0; range.len()]);
            observe_excusing(&daemon.fs, &zeros).context("in a salvage")?;
        }
        ensure!(self.machine.lock().changes == changes, "a salvage has written");
        Ok(())
    }

    /// The disks that are left start a new history, and the others cannot disturb it.
    fn recovers(&mut self) -> Result<()> {
        if !self.faults.is_within_bounds() {
            return Ok(());
        }
        self.restore();
        self.lose_all_it_can();
        self.note("recover");
        self.despite_crashes(Process::recover)?.1?;
        self.cut_power();
        if self.rng.bool() {
            self.restore();
        }
        let (_process, daemon) =
            self.despite_crashes(|it, shape| it.mount(shape, Access::Write))?;
        let daemon = daemon?;
        ensure!(daemon.fs.syncer.is_writable(), "the pool is read-only");
        self.check(&daemon).map(drop)
    }

    /// After a clean unmount, the working copy gives away disks that were put back to `earlier`.
    pub fn refuses_a_rollback(self, earlier: &Machine) -> Result<()> {
        let mut machine = self.machine.lock();
        machine.bays.clone_from(&earlier.bays);
        machine.bays.iter_mut().for_each(|bay| bay.restore());
        drop(machine);
        match Process::start(&self.machine)?.mount(&self.shape, Access::Write) {
            Err(Refusal::RolledBack { .. }) => Ok(()),
            Err(refusal) => bail!("disks that were rolled back are refused so: {refusal}"),
            Ok(_) => bail!("disks that were rolled back are mounted"),
        }
    }
}
