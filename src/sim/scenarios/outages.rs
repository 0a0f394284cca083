//! Disks that fail for a while, and come back with all that they held.

use std::time::Duration;

use super::pool::{Pool, is_intact, shard_names, status, store, work};
use crate::disk::{Lane, Replies};
use crate::format::Role;
use crate::fs::{Error, Handle};
use crate::jobs::JobName;
use crate::meta::CheckpointKind::Full;
use crate::pool::{Departure, DiskState, PoolState};
use crate::sim::daemon::Daemon;
use crate::sim::drive::Rot;
use crate::sim::faults::Dropout;

const LEN: usize = 100_000;

#[test]
fn more_disks_than_the_pool_can_lose_drop_out_beside_spares_and_nothing_is_lost() {
    use Dropout::{FailsWrites, GivesEio, Hangs, ShutDown};
    for how in [GivesEio, ShutDown, Hangs, FailsWrites] {
        let mut pool = Pool::new(5, "mds:n=5,k=4");
        pool.shape.repair_after = Some(Duration::from_secs(3));
        let (process, daemon) = pool.mount();
        (0..2).for_each(|_| pool.add_spare(&daemon));
        let file = store(&daemon, "file", LEN);

        pool.drop_out([0, 1], how);
        let _ = daemon.fs.syncer.checkpoint(Full);
        daemon.run_timers(60);
        [JobName::Repair, JobName::Scrub].into_iter().for_each(|job| work(&daemon, job));
        let during = status(&daemon);
        assert!(during.damaged_files.is_empty() && during.space.free_bytes > 0, "{how:?}");

        pool.restore();
        assert!(daemon.await_disks());
        [JobName::Repair, JobName::Scrub].into_iter().for_each(|job| work(&daemon, job));
        assert_eq!(status(&daemon).state, PoolState::Healthy, "{how:?}");
        drop((process, daemon));
        assert!(is_intact(&pool.mount().1, &file, LEN), "{how:?}");
    }
}

#[test]
fn a_disk_that_errs_or_hangs_counts_as_absent_until_it_is_back() {
    for how in [Dropout::GivesEio, Dropout::FailsWrites, Dropout::Hangs] {
        let pool = Pool::new(4, "mds");
        let (_process, daemon) = pool.mount();
        store(&daemon, "before", LEN);
        pool.drop_out([0], how);
        store(&daemon, "during", LEN);
        daemon.run_timers(30);
        let during = status(&daemon);
        assert_eq!((during.disks[0].state, during.can_lose), (DiskState::Failed, 1), "{how:?}");

        pool.restore();
        assert!(daemon.await_disks());
        work(&daemon, JobName::Repair);
        assert_eq!(status(&daemon).can_lose, 2, "{how:?}");
    }
}

#[test]
fn the_space_of_a_bare_mount_point_is_not_taken_for_its_disks() {
    let pool = Pool::new(4, "mds");
    let (_process, daemon) = pool.mount();
    let store = &daemon.fs.store;
    pool.unplug(0..4);
    // As a write does that ends just after its disk has gone.
    Replies::from_all(&store.disks.attached(), Lane::Write, |io| io.statfs()).wait_for_all();
    store.space.refresh();
    assert!(store.space.available_bytes() > 0);
}

/// On four disks that can lose one, the first is rebuilt on a spare, if the stripes allow it.
fn lose_the_first_disk(pool: &Pool, daemon: &Daemon) {
    pool.add_spare(daemon);
    pool.unplug([0]);
    work(daemon, JobName::Repair);
    assert_eq!(daemon.fs.meta.roster().ids_with(Role::Away).len(), 1);
}

fn replace_the_first_disk(pool: &Pool, daemon: &Daemon) {
    pool.unplug([0]);
    daemon.pool.monitor.poll();
    let old = pool.machine.lock().bays[0].path.clone();
    let new = pool.machine.lock().add_bay();
    daemon.pool.members.retire(&old, Departure::Replace(&new)).unwrap();
    work(daemon, JobName::Repair);
}

/// Damages the first sector of data in these bays' shards of the first segment.
fn rot_first_stripe(pool: &Pool, daemon: &Daemon, bays: &[usize]) {
    let names = shard_names(&daemon.fs.store.catalog.all()[0]);
    let machine = &mut *pool.machine.lock();
    for &bay in bays {
        let drive = &mut machine.bays[bay].drive;
        let mut names = names.iter().cloned();
        let name = names.find(|name| drive.find(name).is_ok()).unwrap();
        drive.rot(&name, 1, Rot::Zeroed, &mut machine.rng);
    }
}

fn readable_bytes(daemon: &Daemon, file: &Handle) -> usize {
    let pieces = (0..LEN as u64).step_by(1000).filter_map(|at| daemon.fs.read(file, at, 1000).ok());
    pieces.inspect(|piece| assert!(piece.iter().all(|byte| *byte == 7))).count() * 1000
}

#[test]
fn a_stripe_that_needs_an_absent_disk_is_no_loss_and_keeps_its_column_there() {
    let pool = Pool::new(4, "mds:n=4,k=3");
    let (_process, daemon) = pool.mount();
    let file = store(&daemon, "file", LEN);
    let disks = || daemon.fs.store.catalog.all()[0].disks.clone();
    let before = disks();
    rot_first_stripe(&pool, &daemon, &[1]);
    lose_the_first_disk(&pool, &daemon);
    work(&daemon, JobName::Scrub);
    assert_eq!((disks(), status(&daemon).damaged_files.len()), (before, 0));

    pool.restore();
    assert!(daemon.await_disks());
    work(&daemon, JobName::Scrub);
    assert!(is_intact(&daemon, &file, LEN));
}

#[test]
fn the_old_shard_on_a_disk_that_returns_gives_back_what_was_lost_since() {
    let pool = Pool::new(4, "mds:n=4,k=3");
    let (_process, daemon) = pool.mount();
    let file = store(&daemon, "file", LEN);
    lose_the_first_disk(&pool, &daemon);
    rot_first_stripe(&pool, &daemon, &[1, 4]);
    work(&daemon, JobName::Scrub);
    assert_eq!(status(&daemon).damaged_files, ["file"]);

    pool.restore();
    assert!(daemon.await_disks());
    work(&daemon, JobName::Repair);
    assert!(is_intact(&daemon, &file, LEN) && status(&daemon).damaged_files.is_empty());
    let shards = |bay: usize| {
        let name = format!("{:016x}", daemon.fs.store.catalog.all()[0].id);
        pool.machine.lock().bays[bay].drive.files().filter(|it| it.0.contains(&name)).count()
    };
    assert_eq!([shards(0), shards(4)], [0, 1]);
}

#[test]
fn what_is_left_of_a_segment_with_losses_gets_full_protection_elsewhere() {
    let pool = Pool::new(4, "mds:n=4,k=3");
    let (_process, daemon) = pool.mount();
    let file = store(&daemon, "file", LEN);
    let lossy = daemon.fs.store.catalog.all()[0].info.clone();
    rot_first_stripe(&pool, &daemon, &[1, 2]);
    replace_the_first_disk(&pool, &daemon);
    assert_eq!(status(&daemon).damaged_files, ["file"]);
    assert_eq!(daemon.fs.store.catalog.all()[0].info, lossy);

    let left = readable_bytes(&daemon, &file);
    pool.unplug([3]);
    assert!(left > LEN / 2 && readable_bytes(&daemon, &file) >= left - 5000, "{left}");
}

#[test]
fn a_disk_that_returns_after_it_was_replaced_saves_what_it_can_and_leaves() {
    let pool = Pool::new(4, "mds:n=4,k=3");
    let (_process, daemon) = pool.mount();
    let file = store(&daemon, "file", LEN);
    rot_first_stripe(&pool, &daemon, &[1]);
    replace_the_first_disk(&pool, &daemon);
    let during = status(&daemon);
    assert!(during.damaged_files == ["file"] && during.advice[0].contains("reconnect"));

    pool.restore();
    assert!(daemon.await_disks());
    work(&daemon, JobName::Repair);
    assert!(is_intact(&daemon, &file, LEN));
    assert_eq!((status(&daemon).state, status(&daemon).disks.len()), (PoolState::Healthy, 4));
}

#[test]
fn a_mount_falls_back_from_a_root_whose_checkpoint_is_gone() {
    let pool = Pool::new(5, "mds");
    let (process, daemon) = pool.mount();
    let file = store(&daemon, "file", LEN);
    daemon.fs.meta.log.mark().unwrap();
    let before = pool.machine.lock().bays.clone();
    daemon.fs.syncer.checkpoint(Full).unwrap();
    drop((daemon, process));
    // The new root is on one disk, with one shard of its checkpoint.
    pool.machine.lock().bays[1..].clone_from_slice(&before[1..]);
    pool.machine.lock().state_folder.clear();
    assert!(is_intact(&pool.mount().1, &file, LEN));
}

#[test]
fn a_pool_in_which_only_draining_disks_take_writes_is_not_taken_for_full() {
    let pool = Pool::new(5, "mds");
    let (_process, daemon) = pool.mount();
    for bay in 0..3 {
        let (old, new) = {
            let mut machine = pool.machine.lock();
            (machine.bays[bay].path.clone(), machine.add_bay())
        };
        daemon.pool.members.retire(&old, Departure::Replace(&new)).unwrap();
    }
    pool.drop_out(3..8, Dropout::FailsWrites);
    for _ in 0..3 {
        let outcome = daemon.fs.syncer.checkpoint(Full);
        assert!(matches!(outcome, Err(Error::Io(_) | Error::ReadOnly)), "{outcome:?}");
    }
}
