//! Scrubbing, replacing and removing buckets.

use super::rig::*;

fn flip_a_byte(bucket: &Bucket) {
    let key = bucket.largest_object();
    let mut bytes = bucket.get(&key);
    let middle = bytes.len() / 2;
    bytes[middle] ^= 0xff;
    bucket.put(&key, &bytes);
}

fn damage_found(pool: &Pool, buckets: &[Bucket]) -> Vec<bool> {
    buckets.iter().map(|it| it.status(pool)["damage_found"] != 0).collect()
}

#[test]
fn a_routine_scrub_reads_a_sample_and_a_full_one_everything() {
    let (mut pool, buckets) = with_buckets(3);
    pool.write("far/file", 128 * MIB);
    upload(&pool);
    let stored: usize = buckets.iter().map(Bucket::shard_bytes).sum();
    forget_requests(&buckets);
    pool.run("scrub mnt");
    let fetched = fetched_bytes(&buckets);
    assert!((64 * KIB..stored / 8).contains(&fetched), "{fetched} of {stored} bytes");

    forget_requests(&buckets);
    pool.run("scrub mnt --full");
    assert!(fetched_bytes(&buckets) > stored * 99 / 100);
}

#[test]
fn a_routine_scrub_mends_an_object_that_is_missing_or_short() {
    let damages: [fn(&Bucket, &str); 2] =
        [Bucket::delete, |bucket, key| bucket.put(key, &bucket.get(key)[..100_000])];
    in_parallel(damages, |damage| {
        let (mut pool, buckets) = with_uploaded_files(3);
        damage(&buckets[1], &buckets[1].largest_object());
        pool.run("scrub mnt");
        assert_eq!(damage_found(&pool, &buckets), [false, true, false]);
        assert_survives_without(&mut pool, &buckets[..1]);
    });
}

#[test]
fn a_full_scrub_finds_and_mends_a_flipped_byte() {
    let (mut pool, buckets) = with_uploaded_files(3);
    flip_a_byte(&buckets[1]);
    pool.run("scrub mnt --full");
    assert_eq!(damage_found(&pool, &buckets), [false, true, false]);
    assert_survives_without(&mut pool, &buckets[..1]);
}

#[test]
fn damage_in_a_single_bucket_is_found_and_never_read_as_data() {
    let (mut pool, buckets) = with_buckets(1);
    pool.write("far/file", 8 * MIB);
    upload(&pool);
    flip_a_byte(&buckets[0]);
    pool.remount();
    assert_eq!(errno(read_cold(&pool.path("far/file"))), Some(libc::EIO));
    pool.refuses("scrub mnt --full", 1, &["damaged: far/file"]);
}

#[test]
fn a_bucket_is_replaced_whether_or_not_it_answers() {
    in_parallel([false, true], |is_out| {
        let (mut pool, buckets) = with_uploaded_files(3);
        if is_out {
            buckets[0].proxy.go_out(Outage::Reset);
            pool.remount();
        }
        let new = Bucket::new(&mut pool);
        pool.run(&format!("disk replace mnt {} {}", buckets[0].url, new.url));
        assert!(buckets[0].status(&pool).is_null());
        assert_eq!(new.status(&pool)["class"], "cloud");
        assert_eq!(pool.status()["state"], "healthy");
        assert_survives_without(&mut pool, &buckets[..2]);
    });
}

#[test]
fn a_bucket_that_is_removed_is_emptied_and_the_others_protect_its_data() {
    let (mut pool, buckets) = with_uploaded_files(3);
    pool.run(&format!("disk remove mnt {} --yes", buckets[0].url));
    assert!(buckets[0].status(&pool).is_null());
    assert_eq!(buckets[0].shard_bytes(), 0);
    assert_eq!(cloud(&pool)["can_lose"], 1);
    assert_survives_without(&mut pool, &buckets[..2]);
}

#[test]
fn a_second_bucket_protects_what_the_first_holds() {
    let (mut pool, buckets) = with_uploaded_files(1);
    let second = Bucket::new(&mut pool);
    pool.run(&format!("disk add mnt {} --class cloud", second.url));
    pool.run("repair mnt");
    pool.wait_until_settled();
    assert_eq!(cloud(&pool)["can_lose"], 1);
    assert_survives_without(&mut pool, &buckets);
}
