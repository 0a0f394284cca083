//! Only one pool, and only one copy of it, may change a bucket.

use std::fs;

use super::rig::*;

/// A file that only one of the copies has.
const NEW: &str = "far/new";

/// Unmounts the pool, and copies its disks, as for another machine.
fn copy_of(pool: &Pool) -> Pool {
    pool.unmount();
    let copy = Pool::unmounted(LOCAL_DISKS.len());
    pool.shell(&format!("cp -a d1 d2 d3 {}", copy.home.display()));
    copy
}

fn assert_reads_all_of(copy: &Pool, pool: &Pool) {
    for name in pool.names().into_iter().filter(|it| it != NEW) {
        assert!(read_cold(&copy.path(&name)).unwrap() == pool.expected(&name), "{name}");
    }
}

/// Does all that would write or delete objects, whether or not it is refused.
fn try_to_change_the_buckets(pool: &mut Pool) {
    fs::remove_file(pool.path(&format!("far/{}", 8 * MIB))).unwrap();
    pool.try_write_synced(NEW, 4 * MIB).unwrap();
    pool.refuses("upload mnt", 1, &[]);
    for words in ["compact mnt", "scrub mnt", "repair mnt"] {
        pool.command(words).output().unwrap();
    }
    pool.remount();
    assert!(read_cold(&pool.path(NEW)).unwrap() == pool.expected(NEW));
    pool.unmount();
}

#[test]
fn a_second_pool_is_refused() {
    let (pool, buckets) = with_uploaded_files(1);
    pool.unmount();
    forget_requests(&buckets);
    let second = local_pool();
    for yes in ["", "--yes"] {
        second.refuses(
            &format!("disk add mnt {} --class cloud {yes}", buckets[0].url),
            1,
            &["pool"],
        );
    }
    assert!(buckets[0].status(&second).is_null());
    assert_only_read(&buckets);
    pool.mount();
    pool.assert_intact();
}

#[test]
fn two_pools_share_a_bucket_under_prefixes_of_their_own() {
    let (pool, buckets) = with_uploaded_files(1);
    let mut second = local_pool();
    second.run(&format!("disk add mnt {} --class cloud", buckets[0].url.replace("/pool?", "?")));
    make_far_folder(&second);
    second.write("far/file", 4 * MIB);
    for it in [&second, &pool] {
        upload(it);
        it.run("scrub mnt");
    }
    second.assert_survives_a_crash();
    pool.assert_survives_a_crash();
}

#[test]
fn a_copy_reads_the_buckets_and_never_writes_or_deletes_there() {
    let (mut pool, buckets) = with_uploaded_files(6);
    let mut copy = copy_of(&pool);
    // This is what a copy would be tempted to mend.
    buckets[0].delete(&buckets[0].largest_object());
    buckets[1].empty();
    forget_requests(&buckets);
    copy.mount();
    wait_until("it knows that it is a copy", || copy.run("status mnt").contains("disk claim"));
    assert_reads_all_of(&copy, &pool);
    try_to_change_the_buckets(&mut copy);
    assert_only_read(&buckets);

    pool.mount();
    pool.run("repair mnt");
    pool.write("far/later", MIB);
    upload(&pool);
    pool.assert_survives_a_crash();
}

#[test]
fn an_upload_of_a_copy_says_what_to_do() {
    let (pool, _buckets) = with_buckets(1);
    let mut copy = copy_of(&pool);
    copy.mount();
    copy.write(NEW, MIB);
    copy.refuses("upload mnt", 1, &["claim"]);
}

#[test]
fn disks_that_are_restored_in_place_from_a_backup_are_a_copy_too() {
    let (mut pool, buckets) = with_uploaded_files(1);
    pool.unmount();
    pool.shell("mkdir backup && cp -a d1 d2 d3 state backup/");
    pool.mount();
    pool.write("far/later", 4 * MIB);
    upload(&pool);
    pool.unmount();
    pool.shell("for it in d1 d2 d3 state; do rm -r $it/* && cp -a backup/$it/. $it/; done");

    forget_requests(&buckets);
    pool.mount();
    try_to_change_the_buckets(&mut pool);
    assert_only_read(&buckets);
}

#[test]
fn a_claim_gives_a_copy_the_buckets_and_shuts_the_original_out() {
    let (mut pool, buckets) = with_uploaded_files(3);
    let mut copy = copy_of(&pool);
    copy.mount();
    copy.write("far/claimed", 4 * MIB);
    copy.run("disk claim mnt --yes");
    upload(&copy);
    assert!(!copy.run("status mnt").contains("disk claim"));
    copy.unmount();

    forget_requests(&buckets);
    pool.mount();
    try_to_change_the_buckets(&mut pool);
    assert_only_read(&buckets);

    copy.mount();
    copy.assert_intact();
    assert_reads_all_of(&copy, &pool);
}

#[test]
fn a_claim_restores_a_label_that_was_deleted() {
    let (mut pool, buckets) = with_uploaded_files(1);
    buckets[0].delete(LABEL);
    pool.remount();
    pool.run("disk claim mnt --yes");
    assert!(buckets[0].objects().contains_key(LABEL));
    pool.wait_for_state("healthy");
    pool.write("far/later", MIB);
    upload(&pool);
    pool.assert_survives_a_crash();
}
