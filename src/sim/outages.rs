//! Troubles that pass, and what the pool must not make of them.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, ensure};

use super::actions::Action;
use super::life::Life;
use super::members::MAX_TASKS;
use crate::format::Role;
use crate::jobs::JobName;
use crate::meta::CheckpointKind::Cheapest;

/// More disks drop out than the pool can lose. In half of the cases it has spares and stored data,
/// and gets the time and the orders to do its worst with them.
pub fn outage(life: &mut Life) -> Result<()> {
    let is_tempted = life.run.rng.bool();
    if is_tempted && life.run.faults.is_within_bounds() {
        for _ in 0..life.run.faults.tolerance + 1 {
            let spare = life.run.machine.lock().add_bay();
            let added = life.daemon.pool.members.add(&spare, true);
            life.run.note(format!("add the spare {spare:?}: {added:?}"));
        }
        life.perform(Action::CloseSpans)?;
        life.perform(Action::Sync)?;
    }
    let was_safe = life.run.faults.behind.is_empty();
    let deed = life.run.faults.begin_outage(&mut life.run.machine.lock());
    life.run.note(deed);
    life.run.tally.outages.fetch_add(1, Relaxed);
    if is_tempted {
        let job = [JobName::Repair, JobName::Repair, JobName::Scrub][life.run.rng.usize(..3)];
        for action in [Action::Checkpoint(Cheapest), Action::Order(job), Action::Tasks(MAX_TASKS)] {
            life.perform(action)?;
        }
        pass_time(life)?;
        if let Ok(status) = life.daemon.pool.status(Path::new("mnt")) {
            let lost = status.damaged_files;
            ensure!(lost.is_empty() || !was_safe, "{lost:?} are taken for lost, and are not");
        }
    }
    Ok(())
}

pub fn pass_time(life: &mut Life) -> Result<()> {
    let seconds = [1, 5, 12, 60][life.run.rng.usize(..4)];
    life.run.note(format!("{seconds} s pass"));
    life.run.expect_repairs();
    let has_committed = life.daemon.run_timers(seconds);
    if !life.process.is_running() || seconds < 5 {
        return Ok(());
    } else if has_committed {
        life.acknowledge_all();
    }
    ensure!(has_committed || life.run.faults.excuse_changes(), "the timer's commit fails");
    Ok(())
}

/// A disk that was at worst slow has never been out.
pub fn expect_no_false_alarms(life: &Life, harmed: &BTreeSet<usize>) -> Result<()> {
    let (fs, roster) = (&life.daemon.fs, life.daemon.fs.meta.roster());
    let bays: Vec<_> = life.run.machine.lock().bays.iter().map(|bay| bay.path.clone()).collect();
    for (bay, path) in bays.iter().enumerate().filter(|(bay, _)| !harmed.contains(bay)) {
        let disk = fs.store.disks.attached().into_iter().find(|disk| disk.path() == path);
        let member = disk.as_ref().and_then(|disk| roster.member(disk.id()?));
        if let Some((disk, _)) = disk.zip(member.filter(|it| it.role == Role::Active)) {
            let is_right = disk.outages() == 0 || !life.process.is_running();
            ensure!(is_right, "disk {bay} was out, and only slow: {:?}", disk.fault());
        }
    }
    Ok(())
}
