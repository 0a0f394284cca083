//! Disks that other programs have filled, on which deleting must still work.

use super::pool::{Pool, count_many, is_intact, long_name, make_many, store, write};
use crate::fs::{Handle, Node, XattrMode};
use crate::jobs::JobName;
use crate::meta::Access;
use crate::meta::CheckpointKind::Full;
use crate::sim::daemon::{Daemon, Process};

/// Deleting so many takes a record of several times the journal's reserve.
const FILES: usize = 6000;

/// A pool with many empty files, on disks without a free byte. Returns a file that is to be kept.
fn cluttered(pool: &Pool, daemon: &Daemon) -> Handle {
    make_many(daemon, 0..FILES);
    let kept = store(daemon, "kept", 100_000);
    daemon.fs.syncer.checkpoint(Full).unwrap();
    // The second look returns only when the reserves that the first began are written.
    (0..2).for_each(|_| daemon.pool.monitor.poll());
    pool.fill_disks();
    daemon.pool.monitor.poll();
    kept
}

fn delete(daemon: &Daemon, numbers: std::ops::Range<usize>) {
    numbers.for_each(|number| daemon.fs.remove(Node::ROOT, &long_name(number), false).unwrap());
}

fn files_left(daemon: &Daemon) -> usize {
    count_many(daemon, 0..FILES)
}

#[test]
fn deletes_commit_in_any_portions_however_little_they_free() {
    for portion in [FILES, FILES / 2, FILES / 20] {
        let pool = Pool::new(4, "mds");
        let (process, daemon) = pool.mount();
        let kept = cluttered(&pool, &daemon);
        for first in (0..FILES).step_by(portion) {
            delete(&daemon, first..first + portion);
            daemon.fs.syncer.sync().unwrap();
        }
        pool.cut_power();
        drop((process, daemon));
        let (_process, daemon) = pool.mount();
        assert!(files_left(&daemon) == 0 && is_intact(&daemon, &kept, 100_000));
    }
}

#[test]
fn deletes_commit_with_as_many_disks_gone_as_the_pool_can_lose() {
    let pool = Pool::new(5, "mds:n=5,k=3");
    let (_process, daemon) = pool.mount();
    // The journal's reserve is to be a small part of a checkpoint.
    for number in 0..100 {
        let node = write(&daemon, &format!("ballast {number}"), 1).node;
        daemon.fs.set_xattr(node, b"user.a", &[7; 60_000], XattrMode::Any, false).unwrap();
    }
    cluttered(&pool, &daemon);
    pool.unplug([0, 1]);
    daemon.pool.monitor.poll();
    // Each takes a record, so that several checkpoints are needed before the metadata has shrunk.
    for number in 0..FILES / 4 {
        delete(&daemon, number..number + 1);
        daemon.fs.syncer.sync().unwrap();
    }
    assert_eq!(files_left(&daemon), FILES - FILES / 4);
}

#[test]
fn checkpoints_that_crashes_have_cut_off_never_keep_the_room_of_the_next() {
    // More than a record takes, and fewer than a checkpoint.
    const CALLS: usize = 200;
    let pool = Pool::new(2, "mds");
    let (mut process, mut daemon) = pool.mount();
    let kept = cluttered(&pool, &daemon);
    let (mut left, mut crashes) = (FILES, 0);
    while left > 0 {
        delete(&daemon, left - FILES / 20..left);
        pool.machine.lock().set_fuse(Some(CALLS));
        let synced = daemon.fs.syncer.sync();
        pool.machine.lock().set_fuse(None);
        if process.is_running() {
            synced.unwrap();
        } else {
            drop((process, daemon));
            for _ in 0..8 {
                let process = Process::start(&pool.machine).unwrap();
                pool.machine.lock().set_fuse(Some(CALLS));
                assert!(process.mount(&pool.shape, Access::Write).is_err());
                assert!(!process.is_running());
            }
            (process, daemon) = pool.mount();
            crashes += 1;
        }
        left = files_left(&daemon);
    }
    assert!(crashes > 0);
    assert!(is_intact(&daemon, &kept, 100_000));
}

#[test]
fn a_commit_by_checkpoint_is_whole_or_absent_wherever_it_is_cut_off() {
    let original = Pool::new(4, "mds");
    let (process, daemon) = original.mount();
    let kept = cluttered(&original, &daemon);
    daemon.fs.close().unwrap();
    drop((daemon, process));
    let mut outcomes = std::collections::BTreeSet::new();
    // Its last calls, which write the roots, are those that matter.
    let calls = cut_off(&original, &kept, None).0;
    for before_the_end in (0..40).step_by(3).chain([calls / 2]) {
        outcomes.insert(cut_off(&original, &kept, Some(calls.saturating_sub(before_the_end))).1);
    }
    assert_eq!(outcomes, [FILES / 4, FILES].into());
}

/// Deletes most files on a copy of the pool. Returns the calls that this took, and the files that
/// are left with one disk away, and then with it back.
fn cut_off(original: &Pool, kept: &Handle, fuse: Option<usize>) -> (usize, usize) {
    let pool = original.copy();
    let (process, daemon) = pool.mount();
    delete(&daemon, FILES / 4..FILES);
    let before = pool.machine.lock().changes;
    pool.machine.lock().set_fuse(fuse);
    let is_acknowledged = daemon.fs.syncer.sync().is_ok() && process.is_running();
    let calls = (pool.machine.lock().changes - before) as usize;
    pool.cut_power();
    drop((process, daemon));

    pool.restore();
    pool.unplug([fuse.unwrap_or(0) % 4]);
    let (process, daemon) = pool.mount();
    let (left, later) = (files_left(&daemon), write(&daemon, "later", 10));
    daemon.fs.syncer.sync().unwrap();
    assert!(!is_acknowledged || left == FILES / 4);
    drop((process, daemon));
    pool.restore();
    let (_process, daemon) = pool.mount();
    assert_eq!(files_left(&daemon), left);
    assert!(is_intact(&daemon, kept, 100_000) && is_intact(&daemon, &later, 10));
    (calls, left)
}

#[test]
fn mounts_and_pauses_on_disks_that_others_keep_filling_leave_room_for_a_delete() {
    let pool = Pool::new(6, "mds");
    let (process, daemon) = pool.mount();
    store(&daemon, "file", 100_000);
    daemon.run_timers(5);
    drop((daemon, process));
    for _ in 0..6 {
        pool.fill_disks();
        let (_process, daemon) = pool.mount();
        pool.fill_disks();
        daemon.pool.monitor.poll();
        daemon.pool.steering.pause(JobName::Scrub).unwrap();
        pool.fill_disks();
        daemon.pool.steering.resume(JobName::Scrub).unwrap();
        pool.fill_disks();
        daemon.fs.maintenance.cursors.set(b"last change", 1).unwrap();
        daemon.fs.close().unwrap();
    }
    pool.fill_disks();
    let (_process, daemon) = pool.mount();
    daemon.fs.remove(Node::ROOT, b"file", false).and_then(|()| daemon.fs.syncer.sync()).unwrap();
}
