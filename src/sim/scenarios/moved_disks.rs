//! Disks that change places while some of them are away.

use std::path::{Path, PathBuf};

use super::pool::{Pool, is_intact, status, store, work};
use crate::jobs::JobName::Repair;
use crate::pool::{DiskState, PoolState};
use crate::sim::daemon::Daemon;
use crate::sim::faults::Dropout;

const LEN: usize = 100_000;

/// Returns the paths that the two had.
fn swap(pool: &Pool, bays: [usize; 2]) -> [PathBuf; 2] {
    let all = &mut pool.machine.lock().bays;
    let paths = bays.map(|bay| all[bay].path.clone());
    (all[bays[1]].path, all[bays[0]].path) = paths.clone().into();
    paths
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
            let path = pool.machine.lock().bays[1].path.clone();
            daemon.pool.offliner.take_offline(&path).unwrap();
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
        daemon.pool.members.retire(&vacated, Some(&new)).unwrap();
        work(&daemon, Repair);
        assert_eq!(status(&daemon).state, PoolState::Healthy);
        assert!(is_intact(&daemon, &file, LEN));
    }
}

#[test]
fn an_offline_disk_that_has_lost_its_path_is_repaired_like_a_missing_one() {
    let pool = Pool::new(6, "mds:n=4,k=2");
    let (process, daemon) = pool.mount();
    let file = store(&daemon, "file", LEN);
    let path = pool.machine.lock().bays[1].path.clone();
    daemon.pool.offliner.take_offline(&path).unwrap();
    drop((daemon, process));
    pool.drop_out([1], Dropout::GivesEio);
    swap(&pool, [0, 1]);
    let (_process, daemon) = pool.mount();
    work(&daemon, Repair);
    assert_eq!(status(&daemon).state, PoolState::Healthy);
    assert!(is_intact(&daemon, &file, LEN));
}
