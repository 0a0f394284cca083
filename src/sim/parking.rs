//! Disks die with none to take their place, and may turn up again.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, ensure};

use super::actions::Action;
use super::faults::harm;
use super::life::Life;
use super::machine::Machine;
use super::run::Run;
use super::{one_in, skewed};
use crate::format::SHARD_FOLDER;
use crate::jobs::JobName;
use crate::pool::{PoolState, check};
use crate::store::Class;

impl Life<'_, '_> {
    /// Takes disks out of a healthy pool, which must then bear the loss of any f more.
    pub fn heal_without_spares(&mut self) -> Result<()> {
        self.heal()?;
        if !self.process.is_running() || !self.shelve_disks() {
            return Ok(());
        }
        if one_in(&mut self.run.rng, 4) {
            let calls = self.run.rng.usize(..60 * self.run.shape.disks);
            self.run.machine.lock().set_fuse(Some(calls));
        }
        match self.repair_and_check() {
            _ if !self.process.is_running() => Ok(()),
            outcome => outcome
                .context("healing with no spare")
                .and_then(|()| self.expect_full_protection()),
        }
    }

    /// Returns whether the pool could spare any.
    fn shelve_disks(&mut self) -> bool {
        let (fs, Run { machine, faults, .. }) = (&self.daemon.fs, &mut *self.run);
        let active = fs.store.space.classes().active_in(&Class::DEFAULT).into_iter();
        let paths: Vec<_> =
            active.filter_map(|id| Some(fs.store.disks.get(id)?.path().to_owned())).collect();
        // A folder's code may bear more losses than the pool's, and that takes one disk more than those.
        let (classes, kinds) = (fs.store.space.classes(), fs.store.catalog.kinds());
        let routes = kinds.keys().map(|it| classes.route_from(&it.policy, &it.class));
        let least = routes.filter(|it| it.class.is_default()).map(|it| it.spec.tolerance() + 1);
        let needed = least.fold((2 * fs.store.spec().tolerance()).max(2), usize::max);
        let most = faults.disks.saturating_sub(needed).min(faults.tolerance);
        let machine = machine.clone();
        let Machine { bays, rng, .. } = &mut *machine.lock();
        let count = most.min(1 + skewed(rng, most));
        let shelved = rng
            .choose_multiple((0..bays.len()).filter(|&it| paths.contains(&bays[it].path)), count);
        for &bay in &shelved {
            bays[bay].scrap(rng);
            bays[bay].is_shelved = true;
            faults.note_destruction(bay);
        }
        self.harmed.extend(&shelved);
        self.run.note(format!("disks {shelved:?} are put on the shelf"));
        count > 0
    }

    fn repair_and_check(&mut self) -> Result<()> {
        let (fs, pool) = (self.daemon.fs.clone(), self.daemon.pool.clone());
        self.perform(Action::Watch)?;
        self.finish(JobName::Repair)?;
        let status = pool.status(Path::new("mnt"))?;
        ensure!(
            status.state == PoolState::Healthy,
            "it is {:?}: {:?}",
            status.state,
            status.advice
        );
        let findings = check(&fs.meta, &|_| ())?;
        ensure!(findings.is_clean(), "a check finds {findings:?}");
        self.run.tally.parkings.fetch_add((status.space.parked_bytes > 0).into(), Relaxed);
        self.expect_no_stray_shards()
    }

    /// Their shards may have rotted meanwhile. That counts as no fault, since the pool has no reason
    /// to trust them.
    pub fn put_shelved_disks_back(&mut self) {
        let mut deeds = Vec::new();
        let mut machine = self.run.machine.lock();
        let Machine { bays, rng, .. } = &mut *machine;
        for (at, bay) in bays.iter_mut().enumerate().filter(|(_, bay)| bay.is_shelved) {
            let harms =
                (0..skewed(rng, 20)).filter_map(|_| harm(&mut bay.drive, rng, SHARD_FOLDER));
            deeds
                .push(format!("disk {at} is back from the shelf: {:?}", harms.collect::<Vec<_>>()));
            (bay.is_shelved, bay.is_scrapped) = (false, false);
            bay.restore();
        }
        drop(machine);
        let is_awaited = !deeds.is_empty() && self.daemon.fs.store.catalog.parked_bytes() > 0;
        self.run.tally.homecomings.fetch_add(is_awaited.into(), Relaxed);
        deeds.into_iter().for_each(|deed| self.run.note(deed));
    }
}
