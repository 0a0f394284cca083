//! Disks that change places while some of them are away.

use std::path::{Path, PathBuf};

use super::pool::{Pool, is_intact, status, store, work};
use crate::fs::Handle;
use crate::jobs::JobName::Repair;
use crate::meta::Access;
use crate::pool::{Departure, DiskState, PoolState};
use crate::sim::daemon::{Daemon, Process};
use crate::text::quoted;

const LEN: usize = 100_000;

/// Returns the paths that the two had.
fn swap(pool: &Pool, bays: [usize; 2]) -> [PathBuf; 2] {
    let all = &mut pool.machine.lock().bays;
    let paths = bays.map(|bay| all[bay].path.clone());
    (all[bays[1]].path, all[bays[0]].path) = paths.clone().into();
    paths
}

fn path_of(pool: &Pool, bay: usize) -> PathBuf {
    pool.machine.lock().bays[bay].path.clone()
}

fn states_at(daemon: &Daemon, path: &Path) -> Vec<DiskState> {
    status(daemon)
        .disks
        .iter()
        .filter(|it| Path::new(&it.path) == path)
        .map(|it| it.state)
        .collect()
}

#[test]
fn an_absent_disk_is_expected_where_the_one_that_took_its_path_was() {
    for state in [DiskState::Missing, DiskState::Offline] {
        let pool = Pool::new(5, "mds:k=3");
        let (process, daemon) = pool.mount();
        let file = store(&daemon, "file", LEN);
        if state == DiskState::Offline {
            daemon.pool.offliner.take_offline(&path_of(&pool, 1)).unwrap();
        }
        drop((daemon, process));
        pool.unplug([0, 1]);
        let (_process, daemon) = pool.mount();
        let [vacated, taken] = swap(&pool, [0, 1]);
        pool.machine.lock().bays[0].restore();
        daemon.run_timers(2);
        if state == DiskState::Offline {
            // The path of an offline disk is left alone until a command names a disk.
            daemon.pool.offliner.bring_online(&vacated).unwrap();
            daemon.run_timers(2);
        }
        assert_eq!(states_at(&daemon, &taken), [DiskState::Online]);
        assert_eq!(states_at(&daemon, &vacated), [state]);

        let new = pool.machine.lock().add_bay();
        daemon.pool.members.retire(&vacated, Departure::Replace(&new)).unwrap();
        work(&daemon, Repair);
        assert_eq!(status(&daemon).state, PoolState::Healthy);
        assert!(is_intact(&daemon, &file, LEN));
    }
}

/// A pool with a file on it, whose disk in bay 1 is offline or missing, and is out of its bay.
fn unmounted_without_a_disk(state: DiskState) -> (Pool, Handle) {
    let pool = Pool::new(6, "mds:n=4,k=2");
    let (process, daemon) = pool.mount();
    let file = store(&daemon, "file", LEN);
    if state == DiskState::Offline {
        daemon.pool.offliner.take_offline(&path_of(&pool, 1)).unwrap();
    }
    drop((daemon, process));
    pool.unplug([1]);
    (pool, file)
}

/// Names the paths of these bays only.
fn mount_bays(pool: &Pool, bays: &[usize]) -> (Process, Daemon) {
    let paths = bays.iter().map(|bay| path_of(pool, *bay)).collect();
    let process = Process::start_with(&pool.machine, paths).unwrap();
    let daemon = process.mount(&pool.shape, Access::Write).unwrap();
    daemon.run_timers(2);
    (process, daemon)
}

const ALL_BUT_BAY_1: [usize; 5] = [0, 2, 3, 4, 5];

fn move_all_but_bay_1(pool: &Pool) {
    for bay in ALL_BUT_BAY_1 {
        pool.machine.lock().bays[bay].path = format!("new{bay}").into();
    }
}

#[test]
fn a_mount_expects_a_displaced_disk_at_the_vacated_path_though_it_is_not_named() {
    for state in [DiskState::Missing, DiskState::Offline] {
        let (pool, file) = unmounted_without_a_disk(state);
        let [vacated, taken] = swap(&pool, [0, 1]);
        let (_process, daemon) = mount_bays(&pool, &ALL_BUT_BAY_1);
        assert_eq!(states_at(&daemon, &taken), [DiskState::Online]);
        assert_eq!(states_at(&daemon, &vacated), [state]);
        assert!(status(&daemon).advice.iter().all(|it| !it.contains(&quoted(&taken))));

        pool.restore();
        if state == DiskState::Offline {
            daemon.pool.offliner.bring_online(&vacated).unwrap();
        }
        daemon.run_timers(2);
        assert_eq!(states_at(&daemon, &vacated), [DiskState::Online]);
        assert!(is_intact(&daemon, &file, LEN));
    }
}

#[test]
fn an_absent_disk_keeps_its_path_and_its_state_when_another_moves() {
    for state in [DiskState::Missing, DiskState::Offline] {
        let (pool, _) = unmounted_without_a_disk(state);
        pool.machine.lock().bays[5].path = "elsewhere".into();
        let ((_process, daemon), path) = (mount_bays(&pool, &ALL_BUT_BAY_1), path_of(&pool, 1));
        work(&daemon, Repair);
        assert_eq!(states_at(&daemon, &path), [state]);

        pool.restore();
        daemon.run_timers(2);
        let back = if state == DiskState::Offline { state } else { DiskState::Online };
        assert_eq!(states_at(&daemon, &path), [back]);
    }
}

#[test]
fn a_pool_that_has_moved_takes_a_disk_back_only_from_the_path_that_a_command_names() {
    for state in [DiskState::Missing, DiskState::Offline] {
        let (pool, _) = unmounted_without_a_disk(state);
        let (old, new) = (path_of(&pool, 1), Path::new("new1"));
        move_all_but_bay_1(&pool);
        // It may be the original's, of which the others are copies.
        pool.restore();
        drop(mount_bays(&pool, &ALL_BUT_BAY_1));
        let (_process, daemon) = mount_bays(&pool, &ALL_BUT_BAY_1);
        assert_eq!(states_at(&daemon, &old), [state]);
        let advice = status(&daemon).advice.join("\n");
        assert!(advice.contains("DIR, and run: flexfs disk online mnt DIR"), "{advice}");
        assert!(!advice.contains(&format!("{0} {0}", quoted(&old))), "{advice}");

        assert!(daemon.pool.offliner.bring_online(new).is_err());
        pool.machine.lock().bays[1].path = new.into();
        daemon.pool.offliner.bring_online(new).unwrap();
        daemon.run_timers(2);
        assert_eq!(states_at(&daemon, new), [DiskState::Online]);
        assert_eq!(status(&daemon).state, PoolState::Healthy);
    }
}

#[test]
fn the_disk_that_is_at_the_named_path_comes_online() {
    for state in [DiskState::Missing, DiskState::Offline] {
        let (pool, _) = unmounted_without_a_disk(DiskState::Offline);
        if state == DiskState::Missing {
            pool.unplug([0]);
        }
        let (_process, daemon) = pool.mount();
        if state == DiskState::Offline {
            daemon.pool.offliner.take_offline(&path_of(&pool, 0)).unwrap();
            pool.restore();
        }
        let [other, named] = swap(&pool, [0, 1]);
        pool.machine.lock().bays[0].restore();
        daemon.pool.offliner.bring_online(&named).unwrap();
        daemon.run_timers(2);
        assert_eq!(states_at(&daemon, &named), [DiskState::Online]);
        assert_eq!(states_at(&daemon, &other), [DiskState::Offline]);
    }
}

#[test]
fn a_displaced_disk_gets_a_name_of_its_own_if_no_path_is_free() {
    let (pool, file) = unmounted_without_a_disk(DiskState::Offline);
    move_all_but_bay_1(&pool);
    let (_process, daemon) = mount_bays(&pool, &ALL_BUT_BAY_1);
    let taken = path_of(&pool, 1);
    pool.machine.lock().bays[1].path = "shelf".into();
    pool.machine.lock().add_bay();
    pool.machine.lock().bays[6].path = taken.clone();
    daemon.pool.members.add(&taken, false).unwrap();
    daemon.run_timers(2);
    let name = taken.with_extension("absent");
    assert_eq!(states_at(&daemon, &taken), [DiskState::Online]);
    assert_eq!(states_at(&daemon, &name), [DiskState::Offline]);

    daemon.pool.members.retire(&name, Departure::Rewrite).unwrap();
    work(&daemon, Repair);
    assert_eq!(status(&daemon).state, PoolState::Healthy);
    assert!(is_intact(&daemon, &file, LEN));
}

/// It may be the original's, of which the pool's other disks are copies.
#[test]
fn a_refused_command_does_not_make_the_pool_take_a_disk_from_the_path_later() {
    let commands: [fn(&Daemon, &Path) -> bool; 3] = [
        |daemon, path| daemon.pool.offliner.bring_online(path).is_ok(),
        |daemon, path| daemon.pool.members.add(path, false).is_ok(),
        |daemon, path| {
            daemon.pool.members.estimate_retirement(path, Departure::Replace(path)).is_ok()
        },
    ];
    for (number, command) in commands.into_iter().enumerate() {
        let (pool, _) = unmounted_without_a_disk(DiskState::Missing);
        move_all_but_bay_1(&pool);
        let ((_process, daemon), path) = (mount_bays(&pool, &ALL_BUT_BAY_1), path_of(&pool, 1));
        if number > 0 {
            pool.restore();
        }
        assert!(!command(&daemon, &path));
        pool.restore();
        daemon.run_timers(2);
        assert_eq!(states_at(&daemon, &path), [DiskState::Missing], "command {number}");
    }
}

#[test]
fn a_remembered_path_does_not_count_as_named_when_a_slow_disk_is_waited_for() {
    let pool = Pool::new(6, "mds");
    let paths: Vec<_> = pool.machine.lock().bays.iter().map(|bay| bay.path.clone()).collect();
    pool.unplug(4..6);
    pool.spin_down(1, 15);
    let process = Process::start_with(&pool.machine, paths[..3].into()).unwrap();
    let discovery = process.discover().unwrap();
    assert_eq!((discovery.seen.len(), discovery.is_named(&paths[3])), (4, false));
}
