//! Six buckets bear the loss of any two.

use std::process::{Child, Stdio};

use super::rig::*;

const FIO: &str = "timeout 200 fio --directory=mnt/far --verify=crc32c --verify_fatal=1 \
    --verify_state_save=0 --end_fsync=1 --output=fio.out";
const STORED: &str = "--name=in-order --size=32M --rw=write --bs=256k \
    --name=at-random --size=4M --rw=randwrite --bs=64k";
const FRESH: &str = "--name=fresh --size=4M --rw=write --bs=256k";

fn with_files_of_fio() -> (Pool, Vec<Bucket>) {
    let (pool, buckets) = with_buckets(6);
    assert_eq!(cloud(&pool)["can_lose"], 2);
    assert!(cloud(&pool)["code"].as_str().unwrap().starts_with("mds:n=6,"));
    pool.shell(&format!("{FIO} {STORED}"));
    upload(&pool);
    wait_until_local_shards_are_gone(&pool);
    (pool, buckets)
}

/// Verifies what the buckets hold, and writes more, until the file `stop` exists.
fn verifying_load(pool: &Pool) -> Child {
    let script = format!(
        "until [ -e stop ]; do
             {FIO} --verify_only {STORED} && {FIO} {FRESH} && echo >>passes || exit
         done"
    );
    pool.program("bash").args(["-c", &script]).stdin(Stdio::null()).spawn().unwrap()
}

/// Waits for a pass that begins after now.
fn wait_for_a_pass(pool: &Pool, load: &mut Child) {
    let passes = || std::fs::metadata(pool.home.join("passes")).map_or(0, |it| it.len());
    let before = passes();
    wait_until("fio has verified", || passes() > before + 1 || load.try_wait().unwrap().is_some());
}

fn end_load(pool: &Pool, mut load: Child) {
    pool.shell("touch stop");
    assert!(load.wait().unwrap().success(), "{}", pool.shell("cat fio.out"));
}

fn verify_from_the_buckets(pool: &Pool, buckets: &[Bucket]) {
    forget_requests(buckets);
    pool.shell(&format!("{FIO} --verify_only {STORED} {FRESH}"));
    assert!(fetched_bytes(buckets) >= 32 * MIB);
    assert_nothing_is_damaged(pool);
}

#[test]
fn fio_verifies_while_two_of_six_buckets_are_emptied() {
    let (pool, buckets) = with_files_of_fio();
    let mut load = verifying_load(&pool);
    wait_for_a_pass(&pool, &mut load);
    buckets[..2].iter().for_each(Bucket::empty);
    wait_for_a_pass(&pool, &mut load);
    end_load(&pool, load);
    pool.remount();
    verify_from_the_buckets(&pool, &buckets);
}

#[test]
fn fio_verifies_while_two_of_six_buckets_are_unreachable() {
    let (pool, buckets) = with_files_of_fio();
    let mut load = verifying_load(&pool);
    wait_for_a_pass(&pool, &mut load);
    buckets[1].proxy.go_out(Outage::Reset);
    buckets[3].proxy.go_out(Outage::BlackHole);
    wait_for_a_pass(&pool, &mut load);
    end_load(&pool, load);
    pool.remount();
    assert_eq!(pool.status()["state"], "degraded");
    verify_from_the_buckets(&pool, &buckets);
}

#[test]
fn emptied_buckets_are_rebuilt_so_that_each_pair_can_be_lost_in_turn() {
    let (mut pool, buckets) = with_uploaded_files(6);
    let share = buckets[0].shard_bytes();
    for pair in buckets[..4].chunks(2) {
        pair.iter().for_each(Bucket::empty);
        pool.run("repair mnt");
        assert_eq!(
            (&pool.status()["state"], &cloud(&pool)["can_lose"]),
            (&"healthy".into(), &2.into())
        );
        for bucket in pair {
            assert!(bucket.objects().contains_key(LABEL) && bucket.shard_bytes() > share * 9 / 10);
        }
    }
    assert_survives_without(&mut pool, &buckets[4..]);
}

#[test]
fn a_bucket_that_is_found_empty_is_rebuilt_unasked() {
    let (mut pool, buckets) = with_uploaded_files(3);
    let share = buckets[0].shard_bytes();
    pool.unmount();
    buckets[0].empty();
    pool.mount();
    wait_until("it is rebuilt", || buckets[0].shard_bytes() > share * 9 / 10);
    pool.wait_until_settled();
    assert_survives_without(&mut pool, &buckets[1..2]);
}
