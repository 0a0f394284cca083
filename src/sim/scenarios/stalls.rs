//! Disks that are slow, spin up or stall, and are never taken for broken.

use std::time::Duration;

use super::pool::{Pool, is_intact, status, store, work, write};
use crate::format::Role;
use crate::jobs::JobName;
use crate::pool::{DiskState, PoolState};
use crate::sim::faults::Dropout;

const LEN: usize = 100_000;

#[test]
fn a_disk_that_stalls_again_and_again_is_never_out() {
    let mut pool = Pool::new(6, "mds");
    pool.shape.repair_after = Some(Duration::from_secs(3));
    let (_process, daemon) = pool.mount();
    pool.add_spare(&daemon);
    for round in 0..12 {
        pool.slow_down(0, [3, 15][round % 2]);
        store(&daemon, &format!("file{round}"), LEN);
        pool.restore();
        daemon.run_timers(12);
    }
    assert!(status(&daemon).disks.iter().all(|disk| disk.outages == 0));
    assert_eq!(daemon.fs.meta.roster().ids_with(Role::Spare).len(), 1);
    assert!(daemon.await_disks());
    work(&daemon, JobName::Repair);
    assert_eq!(status(&daemon).state, PoolState::Healthy);
}

#[test]
fn fsync_waits_for_a_stalled_disk_that_no_other_can_stand_in_for() {
    for len in [10, 1 << 20] {
        let pool = Pool::new(2, "mds");
        let (process, daemon) = pool.mount();
        pool.slow_down(1, 20);
        let file = write(&daemon, "file", len);
        daemon.fs.syncer.fsync(file.node).unwrap();
        pool.cut_power();
        drop((process, daemon));
        pool.restore();
        pool.unplug([0]);
        assert!(is_intact(&pool.mount().1, &file, len));
    }
}

#[test]
fn fsync_goes_on_with_one_copy_only_once_the_other_disk_is_declared_out() {
    let pool = Pool::new(2, "mds");
    let (_process, daemon) = pool.mount();
    pool.drop_out([1], Dropout::Hangs);
    daemon.fs.syncer.fsync(write(&daemon, "file", 10).node).unwrap();
    let disk = &status(&daemon).disks[1];
    assert_eq!((disk.state, disk.outages), (DiskState::Failed, 1));
}

#[test]
fn the_first_fsync_after_a_hang_has_both_copies_again() {
    let pool = Pool::new(2, "mds");
    let (_process, daemon) = pool.mount();
    pool.drop_out([1], Dropout::Hangs);
    daemon.fs.syncer.fsync(write(&daemon, "during", 10).node).unwrap();
    pool.restore();
    while daemon.fs.store.disks.all().iter().any(|disk| disk.has_stalled()) {
        std::thread::yield_now();
    }
    let before = pool.machine.lock().changes;
    daemon.fs.syncer.fsync(write(&daemon, "after", 10).node).unwrap();
    assert!(pool.machine.lock().bays.iter().all(|bay| bay.committed_at > before));
}

#[test]
fn a_stall_of_all_disks_in_a_scrub_is_no_loss_and_no_full_pool() {
    let pool = Pool::new(4, "mds");
    let (_process, daemon) = pool.mount();
    let file = store(&daemon, "file", LEN);
    daemon.pool.steering.order(JobName::Scrub).unwrap();
    while !status(&daemon).jobs.iter().any(|job| job.kind == JobName::Scrub) {
        daemon.pool.jobs.step();
    }
    pool.drop_out(0..4, Dropout::Hangs);
    daemon.run_timers(60);
    let during = status(&daemon);
    assert!(during.damaged_files.is_empty() && during.space.free_bytes > 0);

    pool.restore();
    assert!(daemon.await_disks() && is_intact(&daemon, &file, LEN));
}

#[test]
fn a_disk_that_is_slow_when_it_returns_is_taken_back() {
    let pool = Pool::new(4, "mds");
    let (_process, daemon) = pool.mount();
    pool.unplug([0]);
    daemon.pool.monitor.poll();
    pool.restore();
    pool.slow_down(0, 1);
    daemon.run_timers(60);
    assert_eq!(daemon.fs.store.disks.attached().len(), 4);
}
