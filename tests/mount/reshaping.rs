//! A pool that grows, shrinks and changes its code while it is in use.

use std::fs;

use rustix::process::Signal;

use crate::harness::*;

fn stored(pool: &Pool, disk: usize) -> u64 {
    pool.disk_status(disk)["stored_bytes"].as_u64().unwrap()
}

#[test]
fn an_added_disk_is_remembered_and_gets_its_share_from_a_rebalance() {
    let mut pool = Pool::new(4);
    for round in 0..10 {
        pool.write(&round.to_string(), 2 * MIB);
        pool.remount();
    }
    pool.run("disk add mnt d5");
    pool.refuses("disk add mnt d5", 1, &["already"]);
    pool.refuses("disk add mnt mnt/d6", 1, &["inside the mount point"]);
    pool.refuses("disk replace mnt d5 d6..7", 2, &["one at a time"]);
    pool.run("rebalance mnt");
    let shares = (1..=5).map(|disk| stored(&pool, disk));
    assert!(shares.clone().max().unwrap() < shares.min().unwrap() * 3 / 2);
    pool.forget_state();
    pool.remount();
    assert_eq!(pool.disk_status(5)["state"], "online");
    pool.assert_survives(&[1, 2]);
}

#[test]
fn a_disk_that_is_replaced_or_removed_ends_empty_and_protection_stays() {
    let mut pool = Pool::new(6);
    pool.fill("tree");
    pool.run("disk replace mnt d1 d7");
    pool.fill("more");
    pool.run("disk remove mnt d2");
    for disk in [1, 2] {
        assert_eq!(files_under(&pool.disk(disk)), [] as [std::path::PathBuf; 0]);
        assert!(pool.disk_status(disk).is_null());
    }
    assert_eq!(pool.status()["can_lose"], 2);
    pool.refuses("disk remove mnt d2", 1, &["not a disk of this pool"]);
    pool.assert_survives(&[3, 7]);
    pool.run("disk remove mnt d3");
    pool.run("disk remove mnt d4");
    pool.refuses("disk remove mnt d5", 1, &["2 disks would be left", "needs 3"]);
    pool.assert_intact();
}

#[test]
fn a_pool_converts_between_all_families_and_keeps_its_snapshots() {
    let mut pool = Pool::new(12);
    pool.fill("tree");
    pool.run("snapshot create mnt first");
    let snapshot = describe_tree(&pool.path(".snapshots/first"));
    pool.write("tree/70000", 50);
    for (code, lost) in [
        ("lrc", &[1, 2, 3][..]),
        ("msr", &[1, 2, 3, 4]),
        ("pmds", &[2, 4, 6, 8]),
        ("mds:k=7", &[1, 3, 5, 7, 9]),
        ("mds:k=11", &[6]),
    ] {
        pool.run(&format!("convert mnt --code {code}"));
        assert_eq!(pool.status()["can_lose"], lost.len(), "{code}");
        pool.assert_survives(lost);
    }
    assert!(pool.total("stored_bytes") < 15 * MIB as u64);
    assert_eq!(describe_tree(&pool.path(".snapshots/first")), snapshot);
    pool.refuses("convert mnt --code mds:k=13", 2, &["mds:n=12"]);
    pool.run("disk add mnt spare --spare");
    pool.refuses("convert mnt --code mds:n=13", 2, &["there are 12"]);
}

#[test]
fn jobs_obey_a_rate_show_progress_and_go_on_after_kill_9() {
    let mut pool = Pool::with(6, "--job-rate 8M");
    for (round, order) in
        ["convert mnt --code mds:k=3", "disk remove mnt d1", "scrub mnt"].into_iter().enumerate()
    {
        (0..3).for_each(|index| pool.write(&format!("{round}/{index}"), 12 * MIB));
        pool.run(&format!("{order} --background"));
        wait_until("it is under way", || {
            let jobs = pool.status()["jobs"].clone();
            let job = jobs.as_array().unwrap().iter().find(|job| job["done_bytes"] != 0).cloned();
            job.is_some_and(|it| {
                it["done_bytes"].as_u64() < it["total_bytes"].as_u64()
                    && it["seconds_left"].is_u64()
            })
        });
        let scrubbed_at = pool.status()["scrubbed_at"].clone();
        pool.end_daemon(Signal::KILL);
        pool.set_options("");
        pool.mount();
        match round {
            0 => wait_until("all is converted", || pool.total("stored_bytes") >= 72 * MIB as u64),
            1 => wait_until("it has left", || pool.disk_status(1).is_null()),
            _ => wait_until("the scrub has ended", || pool.status()["scrubbed_at"] != scrubbed_at),
        }
        pool.wait_until_settled();
        pool.set_options("--job-rate 8M");
        pool.remount();
    }
    fs::remove_dir_all(pool.disk(1)).unwrap();
    pool.assert_survives(&[2, 3, 4]);
}
