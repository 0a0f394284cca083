//! Disks that seek, sleep and spin up.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use itertools::Itertools;

use super::pool::{Pool, is_intact, status, store, work, write};
use crate::fs::Node;
use crate::jobs::JobName;
use crate::pool::PoolState;
use crate::sim::daemon::{Daemon, Process};
use crate::sim::machine::Delay;
use crate::store::rebuild_columns;

const DISKS: usize = 8;
const LEN: usize = 2 << 20;

fn hard_disks() -> (Pool, Process, Daemon) {
    let mut pool = Pool::new(DISKS, "mds");
    pool.shape.keeps_atime = true;
    pool.machine.lock().limits.seeks = true;
    let (process, daemon) = pool.mount();
    assert!(daemon.fs.store.disks.seek());
    (pool, process, daemon)
}

/// Does all that is due, and then nothing for a while.
fn rest(daemon: &Daemon) {
    (0..3).for_each(|_| assert!(daemon.run_timers(60)));
}

/// How many changes the disks have seen, and how much each was read.
fn traffic(pool: &Pool, daemon: &Daemon) -> (u64, Vec<u64>) {
    let disks = daemon.fs.store.disks.all();
    let read = disks.iter().map(|disk| disk.counters.read_bytes.load(Relaxed)).collect();
    (pool.machine.lock().changes, read)
}

fn preallocated_bytes(pool: &Pool) -> u64 {
    pool.machine.lock().bays.iter().map(|bay| bay.drive.preallocated_bytes()).sum()
}

fn narrow_segments(daemon: &Daemon) -> usize {
    daemon.fs.store.catalog.all().iter().filter(|it| it.disks.len() < DISKS).count()
}

fn wait_until(is_so: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !is_so() {
        assert!(Instant::now() < deadline, "it never came about");
        std::thread::sleep(Duration::from_millis(1));
    }
}

#[test]
fn listing_and_status_send_nothing_and_a_small_read_asks_one_disk() {
    let (pool, _process, daemon) = hard_disks();
    let file = store(&daemon, "small", 100);
    rest(&daemon);
    let before = traffic(&pool, &daemon);
    daemon.fs.list(Node::ROOT, 0, true, |_| true).unwrap();
    status(&daemon);
    rest(&daemon);
    assert_eq!(traffic(&pool, &daemon), before);

    assert!(is_intact(&daemon, &file, 100));
    rest(&daemon);
    let (changes, read) = traffic(&pool, &daemon);
    assert_eq!(changes, before.0);
    assert_eq!(read.iter().zip(before.1).filter(|(now, then)| *now > then).count(), 1);
}

#[test]
fn an_access_time_is_stored_with_the_next_real_commit() {
    let (pool, process, daemon) = hard_disks();
    let file = store(&daemon, "file", 100);
    let written = daemon.fs.attr(file.node).unwrap().atime;
    assert!(is_intact(&daemon, &file, 100));
    let read = daemon.fs.attr(file.node).unwrap().atime;
    assert!(read > written);
    rest(&daemon);
    store(&daemon, "other", 1);
    pool.cut_power();
    drop((process, daemon));
    pool.restore();
    assert_eq!(pool.mount().1.fs.attr(file.node).unwrap().atime, read);
}

#[test]
fn a_small_read_waits_for_its_disk_to_spin_up_and_wakes_no_other() {
    let (pool, _process, daemon) = hard_disks();
    let file = store(&daemon, "small", 100);
    rest(&daemon);
    let (_, before) = traffic(&pool, &daemon);
    let holder = daemon.fs.store.catalog.all()[0].disks[0];
    let others = daemon.fs.store.disks.all().into_iter().filter(|it| it.id() != Some(holder));
    // A few are awake, but too few to stand in for it.
    others.take(3).for_each(|disk| disk.note_spinning());
    (0..DISKS).for_each(|bay| pool.spin_down(bay, 10));
    assert!(is_intact(&daemon, &file, 100));
    let (_, read) = traffic(&pool, &daemon);
    assert_eq!(read.iter().zip(before).filter(|(now, then)| *now > then).count(), 1);
}

#[test]
fn a_disk_that_spins_up_is_not_left_behind() {
    let (pool, _process, daemon) = hard_disks();
    rest(&daemon);
    pool.spin_down(3, 15);
    let file = store(&daemon, "file", LEN);
    assert_eq!(pool.machine.lock().bays[3].delay, Delay::None);
    assert_eq!(narrow_segments(&daemon), 0);
    assert!(is_intact(&daemon, &file, LEN));
}

#[test]
fn a_disk_that_stays_far_slower_is_left_behind() {
    let (pool, _process, daemon) = hard_disks();
    pool.slow_down(3, 1);
    let file = store(&daemon, "file", LEN);
    assert!(narrow_segments(&daemon) > 0);
    assert!(is_intact(&daemon, &file, LEN));
}

#[test]
fn a_stream_gets_room_set_aside_and_gives_the_rest_back_when_it_pauses() {
    let (pool, _process, daemon) = hard_disks();
    let file = write(&daemon, "file", 0);
    for at in (0..LEN).step_by(32 << 10) {
        daemon.fs.write(&file, at as u64, &[7; 32 << 10], false).unwrap();
    }
    wait_until(|| preallocated_bytes(&pool) > 0);
    wait_until(|| preallocated_bytes(&pool) == 0);
    assert!(is_intact(&daemon, &file, LEN));
}

#[test]
fn a_scrub_gives_back_the_room_that_a_crash_has_left_set_aside() {
    let (pool, process, daemon) = hard_disks();
    let file = store(&daemon, "file", LEN);
    let parts = daemon.fs.store.catalog.all()[0].parts(0);
    pool.cut_power();
    drop((process, daemon));
    pool.restore();
    for drive in pool.machine.lock().bays.iter_mut().map(|bay| &mut bay.drive) {
        for id in parts.iter().filter_map(|it| drive.find(&it.name).ok()).collect_vec() {
            drive.preallocate(id, 1000, u64::MAX >> 1).unwrap();
        }
    }
    let (_process, daemon) = pool.mount();
    assert!(preallocated_bytes(&pool) > 0);
    work(&daemon, JobName::Scrub);
    wait_until(|| preallocated_bytes(&pool) == 0);
    assert!(is_intact(&daemon, &file, LEN));
}

#[test]
fn the_lower_layers_file_is_missed_and_rebuilt_and_then_serves_reads() {
    for is_deleted in [true, false] {
        let (pool, process, daemon) = hard_disks();
        let file = store(&daemon, "file", LEN);
        let segments = daemon.fs.store.catalog.all();
        let lower = segments.iter().flat_map(|it| (0..DISKS).map(|at| it.parts(at).remove(1).name));
        let lower: Vec<_> = lower.collect();
        drop((process, daemon, segments));
        for name in &lower {
            let drive = &mut pool.machine.lock().bays[0].drive;
            match drive.find(name) {
                Ok(_) if is_deleted => drive.delete(name),
                Ok(_) => drive.cut_short(name, 1),
                Err(_) => {}
            }
        }
        let (process, daemon) = pool.mount();
        work(&daemon, JobName::Scrub);
        assert_eq!(status(&daemon).state, PoolState::Healthy);
        let tolerance = daemon.fs.store.spec().tolerance();
        drop((process, daemon));
        pool.unplug(1..=tolerance);
        assert!(is_intact(&pool.mount().1, &file, LEN));
    }
}

#[test]
fn a_rebuild_in_place_that_is_broken_off_is_taken_up_by_the_next_mount() {
    let (pool, process, daemon) = hard_disks();
    let file = store(&daemon, "file", LEN);
    let segment = daemon.fs.store.catalog.all().into_iter().max_by_key(|it| it.length).unwrap();
    let (lower, store) = (segment.parts(0).remove(1).name, &daemon.fs.store);
    let bay = pool.machine.lock().bays.iter().position(|bay| bay.drive.find(&lower).is_ok());
    pool.machine.lock().bays[bay.unwrap()].drive.delete(&lower);
    let broken_off = |_| Err(std::io::ErrorKind::Interrupted.into());
    assert!(
        rebuild_columns(&store.stripes, &segment, &[(0, segment.disks[0])], &broken_off).is_err()
    );
    // As if it had got as far as the head of the second file.
    wait_until(|| store.disks.all().iter().all(|disk| disk.queue_depth() == 0));
    {
        let drive = &mut pool.machine.lock().bays[bay.unwrap()].drive;
        let id = drive.create(&lower);
        drive.write(id, 0, &segment.shard_head(0), u64::MAX >> 1).unwrap();
    }
    let tolerance = store.spec().tolerance();
    drop((process, daemon, segment));

    let (process, daemon) = pool.mount();
    work(&daemon, JobName::Repair);
    drop((process, daemon));
    pool.unplug((0..DISKS).filter(|it| Some(*it) != bay).take(tolerance));
    assert!(is_intact(&pool.mount().1, &file, LEN));
}
