//! Protection that changes with no rewrite, by the disks' counters.

use std::fs;

use crate::harness::*;

const DATA_BYTES: usize = 256 * MIB;

fn filled(options: &str) -> Pool {
    let mut pool = Pool::with(12, options);
    pool.wait_for_reserves(12);
    pool.fill("tree");
    (0..4).for_each(|index| pool.write(&format!("large{index}"), (DATA_BYTES - 12 * MIB) / 4));
    pool.remount();
    pool.wait_until_settled();
    pool
}

/// What the disks read and write meanwhile.
fn traffic(pool: &Pool, work: impl FnOnce()) -> [f64; 2] {
    let counters = || ["read_bytes", "written_bytes"].map(|counter| pool.total(counter) as f64);
    let before = counters();
    work();
    pool.wait_until_settled();
    let after = counters();
    [after[0] - before[0], after[1] - before[1]]
}

fn parked_bytes(pool: &Pool) -> u64 {
    pool.status()["space"]["parked_bytes"].as_u64().unwrap()
}

#[test]
fn a_lost_disk_is_parked_and_goes_home_for_little_more_than_its_share() {
    let mut pool = filled("--repair-after never");
    let stored = pool.total("stored_bytes");
    let share = stored as f64 / 12.0;
    // A file in its place keeps the disk from being rebuilt there.
    pool.unmount();
    pool.destroy(&[5]);
    fs::write(pool.disk(5), "").unwrap();
    pool.mount();
    let [_, written] = traffic(&pool, || drop(pool.run("repair mnt")));
    assert!(written <= 1.8 * share, "{}", written / share);
    assert_says(
        &pool.run("status mnt"),
        &["can lose any 4 disks", "of it parked", "are parked on the others"],
    );
    for lost in [[1, 2, 3, 4], [9, 10, 11, 12], [2, 6, 7, 11]] {
        pool.assert_survives(&lost);
    }
    pool.run("scrub mnt");

    let [read, written] = traffic(&pool, || drop(pool.run("disk replace mnt d5 d13")));
    assert!(read.max(written) <= 1.1 * share, "{} and {}", read / share, written / share);
    assert_eq!((parked_bytes(&pool), pool.total("stored_bytes")), (0, stored));
    pool.assert_survives(&[1, 2, 3, 4]);
}

#[test]
fn a_layer_is_shed_for_next_to_nothing_and_added_back_for_its_own_size() {
    let mut pool = filled("");
    let (stored, shedding) = (pool.total("stored_bytes"), pool.status()["shedding"].clone());
    assert_eq!((&shedding["code"], &shedding["can_lose"]), (&"mds:n=12,k=10".into(), &2.into()));
    assert_says(
        &pool.run("convert mnt --code mds:k=10 --dry-run"),
        &["write 0 B", "any 2 disks instead of 4", "rewrites none", "mds:n=12,k=10"],
    );
    let [_, written] = traffic(&pool, || drop(pool.run("convert mnt --code mds:k=10")));
    let freed = stored - pool.total("stored_bytes");
    assert!(written < 0.01 * DATA_BYTES as f64 && freed * 5 >= stored, "{written}, {freed}");
    assert_eq!((&shedding["freed_bytes"], &pool.status()["can_lose"]), (&freed.into(), &2.into()));
    let on_disks =
        (1..=12).flat_map(|disk| pool.shards(disk)).map(|it| fs::metadata(it).unwrap().len());
    assert!(on_disks.sum::<u64>() < stored - freed + MIB as u64);
    pool.assert_survives(&[1, 2]);

    let [read, written] = traffic(&pool, || drop(pool.run("convert mnt --code mds:k=10/8")));
    let [read, written] = [read, written].map(|bytes| bytes / DATA_BYTES as f64);
    assert!(read < 1.05 && written <= 0.33, "{read} and {written}");
    assert_eq!((pool.total("stored_bytes"), &pool.status()["can_lose"]), (stored, &4.into()));
    pool.assert_survives(&[1, 2, 3, 4]);
}

#[test]
fn a_pool_that_began_with_one_layer_gets_a_second_with_no_rewrite() {
    let mut pool = Pool::with(8, "--code mds:k=7");
    pool.fill("tree");
    pool.set_options("");
    pool.remount();
    let estimate = pool.json("convert mnt --code mds:k=7/6 --dry-run");
    assert!(estimate["segments"] != 0 && estimate["rewritten_segments"] == 0, "{estimate}");
    pool.run("convert mnt --code mds:k=7/6");
    pool.assert_survives(&[1, 2]);
    pool.unmount();
    pool.run("check --disks d1..d8");
}

#[test]
fn a_removal_parks_when_asked_and_the_pool_may_then_shed_or_be_rewritten() {
    let mut pool = Pool::with(7, "--code mds:k=5/4");
    pool.fill("tree");
    pool.set_options("");
    pool.remount();
    let written = |flags| {
        pool.json(&format!("disk remove mnt d1 --dry-run{flags}"))["written_bytes"].as_u64()
    };
    assert!(written(" --park").unwrap() * 2 < written("").unwrap());
    pool.run("disk remove mnt d1 --park");
    assert!(pool.disk_status(1).is_null() && parked_bytes(&pool) > 0);
    assert!(pool.run("status mnt").contains("flexfs disk add"));
    pool.assert_survives(&[2, 3, 4]);
    assert_says(&pool.run("convert mnt --code mds:k=5"), &["mds:n=7,k=5", "any 2 disks"]);
    pool.assert_survives(&[2, 3]);
    pool.run("convert mnt --code mds:n=6,k=4");
    assert_eq!(parked_bytes(&pool), 0);
    pool.assert_survives(&[6, 7]);
}

#[test]
fn a_conversion_warns_of_a_config_file_that_would_fail_the_next_mount() {
    let pool = Pool::unmounted(4);
    fs::write(pool.home.join("pool.toml"), "mount = 'mnt'\ndisks = 'd1..d4'\ncode = 'mds'\n")
        .unwrap();
    pool.mount_by(&mut pool.command("mount pool.toml"));
    assert_says(
        &pool.run("convert mnt --code mds:k=3"),
        &["the next mount will fail", "pool.toml"],
    );
    assert!(!pool.run("convert mnt --code mds").contains("will fail"));
}
