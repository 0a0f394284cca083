//! The buckets alone give their files back.

use std::fs;

use super::rig::*;
use crate::harness::marks::{MARK, holds};

/// Takes away the local disks and the state folder, and names these buckets in their place.
fn lose_the_machine(pool: &mut Pool, left: &[Bucket], options: &str) {
    pool.unmount();
    pool.destroy(&LOCAL_DISKS);
    pool.forget_state();
    pool.disks = urls(left);
    pool.set_options(&format!("--salvage {options}"));
    forget_requests(left);
}

#[test]
fn one_bucket_or_four_of_six_show_their_files_and_are_left_unchanged() {
    in_parallel([(1, 0), (6, 2)], |(count, lost)| {
        let (mut pool, buckets) = with_buckets(count);
        fs::write(pool.path("near"), noise(0, 4 * MIB)).unwrap();
        pool.fill("far");
        pool.run("compact mnt");
        upload(&pool);
        assert_ne!(cloud(&pool)["checkpointed_at"], 0);
        lose_the_machine(&mut pool, &buckets[lost..], "");
        buckets[..lost].iter().for_each(|it| it.proxy.go_out(Outage::Reset));

        pool.mount();
        pool.assert_intact();
        assert_eq!(errno(read_cold(&pool.path("near"))), Some(libc::EIO));
        assert_eq!(errno(fs::write(pool.path("far/new"), "")), Some(libc::EROFS));
        pool.unmount();
        assert_only_read(&buckets[lost..]);
    });
}

#[test]
fn a_file_that_was_deleted_after_the_checkpoint_is_still_there() {
    let (mut pool, buckets) = with_uploaded_files(3);
    pool.shell(
        "rm -r mnt/far/* && touch mnt/far/later && $FLEXFS compact mnt && $FLEXFS scrub mnt",
    );
    pool.remount();
    pool.run("compact mnt");
    lose_the_machine(&mut pool, &buckets, "");
    pool.mount();
    pool.assert_intact();
    assert!(!pool.path("far/later").exists());
}

#[test]
fn a_bucket_that_was_rebuilt_has_the_checkpoint_too() {
    let (mut pool, buckets) = with_uploaded_files(2);
    buckets[0].empty();
    pool.run("repair mnt");
    pool.wait_until_settled();
    lose_the_machine(&mut pool, &buckets[..1], "");
    buckets[1].proxy.go_out(Outage::Reset);
    pool.mount();
    pool.assert_intact();
}

#[test]
fn the_next_checkpoint_lets_deleted_data_go() {
    let (mut pool, buckets) = with_uploaded_files(1);
    pool.names().iter().for_each(|name| pool.delete(name));
    pool.write("far/later", MIB);
    upload(&pool);
    wait_until("the objects are gone", || buckets[0].shard_bytes() < 3 * MIB);
    lose_the_machine(&mut pool, &buckets, "");
    pool.mount();
    pool.assert_intact();
    assert!(!pool.path("far/4096").exists());
}

#[test]
fn the_buckets_of_an_encrypted_pool_show_nothing_without_its_key() {
    let mut pool = Pool::encrypted(LOCAL_DISKS.len(), "");
    let buckets = add_buckets(&mut pool, 3);
    pool.fill(&format!("far/{MARK}"));
    fs::write(pool.path("far/text"), MARK.repeat(100_000)).unwrap();
    upload(&pool);
    for bucket in &buckets {
        bucket.objects().keys().for_each(|key| assert!(!holds(&bucket.get(key), MARK), "{key}"));
    }
    lose_the_machine(&mut pool, &buckets[1..], "");
    pool.refuses(&pool.mount_command(), 1, &["encrypted", "--key-file"]);
    pool.set_options("--salvage --key-file key");
    pool.mount();
    pool.assert_intact();
}

#[test]
fn buckets_alone_are_never_mounted_for_writing() {
    let (mut pool, buckets) = with_uploaded_files(2);
    lose_the_machine(&mut pool, &buckets, "");
    pool.set_options("");
    pool.refuses(&pool.mount_command(), 1, &["--salvage"]);
    assert_only_read(&buckets);
}
