//! How data gets to the buckets, and leaves the local disks.

use rustix::process::Signal;

use super::rig::*;

fn is_shard_upload(request: &Request) -> bool {
    request.method == "PUT" && request.target.contains(SHARDS)
}

#[test]
fn one_bucket_holds_a_folder_and_status_says_that_it_relies_on_its_store() {
    let (pool, buckets) = with_uploaded_files(1);
    assert!((11 * MIB..14 * MIB).contains(&buckets[0].shard_bytes()));
    pool.assert_intact();
    assert!(fetched_bytes(&buckets) > 11 * MIB);

    let (class, disk) = (cloud(&pool), buckets[0].status(&pool));
    assert_eq!((&class["is_buckets"], &class["can_lose"]), (&true.into(), &0.into()));
    assert_eq!((&disk["is_bucket"], &disk["state"]), (&true.into(), &"online".into()));
    assert_eq!(pool.status()["can_lose"], 1);
    assert_says(&pool.run("status mnt"), &["redundancy"]);
    pool.assert_survives_a_crash();
}

#[test]
fn a_write_is_durable_on_the_local_disks_whose_shards_go_after_the_upload() {
    let (mut pool, buckets) = with_buckets(3);
    pool.run("job pause mnt upload");
    pool.try_write_synced("far/file", 24 * MIB).unwrap();
    pool.assert_survives_a_crash();
    assert!(waiting_bytes(&pool) > 20 * MIB && local_shard_bytes(&pool) > 30 * MIB);
    assert!(buckets[0].shard_bytes() < MIB);

    pool.run("job resume mnt upload");
    upload(&pool);
    assert!(buckets.iter().all(|it| it.shard_bytes() >= 12 * MIB));
    wait_until_local_shards_are_gone(&pool);
    pool.assert_survives_a_crash();
}

#[test]
fn a_kill_during_an_upload_loses_nothing_and_leaves_nothing_behind() {
    let (mut pool, buckets) = with_buckets(3);
    pool.try_write_synced("far/file", 48 * MIB).unwrap();
    buckets[2].proxy.set(Faults { bytes_per_second: Some(256 << 10), ..Faults::default() });
    let mut uploader = pool.command("upload mnt");
    std::thread::scope(|scope| {
        scope.spawn(|| uploader.output().unwrap());
        wait_until("only some of the shards are there", || buckets[0].shard_bytes() > 4 * MIB);
        pool.end_daemon(Signal::KILL);
    });
    assert!(buckets[2].shard_bytes() < 20 * MIB);
    buckets[2].proxy.go_out(Outage::Reset);
    buckets[2].proxy.heal();
    pool.forget_state();
    pool.mount();
    pool.assert_intact();

    upload(&pool);
    wait_until("the broken upload is swept", || {
        buckets.iter().all(|it| it.shard_bytes() < 27 * MIB)
    });
    for request in requests(&buckets) {
        assert!(
            !request.target.contains("upload") && request.body_bytes <= 20 << 20,
            "{request:?}"
        );
    }
    assert!(!buckets.iter().any(|it| STORE.has_multipart_uploads(&it.name)));
    assert_survives_without(&mut pool, &buckets[..1]);
}

#[test]
fn stored_data_follows_its_folder_into_the_buckets_and_back() {
    let (mut pool, buckets) = with_buckets(2);
    pool.fill("tree");
    pool.run("folder set mnt/tree class=cloud");
    assert!(buckets[0].shard_bytes() > 11 * MIB);
    wait_until_local_shards_are_gone(&pool);

    pool.run("folder set mnt/tree class=inherit");
    upload(&pool);
    wait_until("the objects are gone", || buckets[0].shard_bytes() < MIB);
    assert_survives_without(&mut pool, &buckets);
}

#[test]
fn only_files_that_are_left_alone_go_to_the_cold_class() {
    let (mut pool, buckets) = with_buckets(1);
    pool.shell("mkdir mnt/photos && $FLEXFS folder set mnt/photos cold_class=cloud cold_after=1d");
    pool.write("photos/new", 4 * MIB);
    pool.write("photos/old", 24 * MIB);
    pool.shell("touch -d '2 days ago' mnt/photos/old");
    pool.remount();
    let classes = |name: &str| {
        let settings = pool.json(&format!("folder get mnt/photos/{name}"));
        Vec::from_iter(settings["classes"].as_object().unwrap().keys().cloned())
    };
    wait_until("the old file has cooled", || classes("old") == ["cloud"]);
    upload(&pool);
    assert_eq!(classes("new"), ["default"]);
    assert!((24 * MIB..26 * MIB).contains(&buckets[0].shard_bytes()));
    pool.assert_survives_a_crash();
}

#[test]
fn a_writer_who_finds_no_room_waits_for_uploads_and_gets_enospc_if_there_can_be_none() {
    let mut pool = Pool::on_tmpfs(&[40; 3], "");
    let buckets = add_buckets(&mut pool, 1);
    pool.try_write_synced("far/more-than-fits", 120 * MIB).unwrap();
    buckets[0].proxy.go_out(Outage::Reset);
    assert_eq!(errno(pool.try_write_synced("far/refused", 120 * MIB)), Some(libc::ENOSPC));
    buckets[0].proxy.heal();
    pool.assert_survives_a_crash();
}

#[test]
fn objects_are_few_and_large() {
    let (mut pool, buckets) = with_buckets(1);
    (0..200).for_each(|index| pool.write(&format!("far/{index}"), 256 * KIB));
    forget_requests(&buckets);
    upload(&pool);
    let puts = Vec::from_iter(requests(&buckets).into_iter().filter(is_shard_upload));
    assert!((3..=10).contains(&puts.len()), "{puts:#?}");
}

#[test]
fn an_upload_rate_can_be_set_and_lifted() {
    let (mut pool, _buckets) = with_buckets(1);
    let rate = |pool: &Pool| pool.status()["settings"]["upload_rate"].as_u64();
    pool.refuses("set mnt upload_rate=fast", 2, &["fast"]);
    pool.run("set mnt upload_rate=20M");
    assert_eq!(rate(&pool), Some(20 << 20));
    pool.write("far/file", 4 * MIB);
    upload(&pool);
    pool.run("set mnt upload_rate=none");
    assert_eq!(rate(&pool), None);
    pool.assert_survives_a_crash();
}

#[test]
fn nothing_outside_the_prefix_is_requested() {
    let mut pool = local_pool();
    let bucket = Bucket::new(&mut pool);
    let others = ["flexfs/label", "other", "pool/flexfs-notes", "pool/other", "pool2/flexfs/label"];
    others.iter().for_each(|key| bucket.put(key, b"not of the pool"));
    pool.run(&format!("disk add mnt {} --class cloud", bucket.url));
    make_far_folder(&pool);
    pool.fill("far");
    upload(&pool);
    pool.delete(&format!("far/{}", 8 * MIB));
    pool.shell("for it in compact upload scrub 'scrub --full' repair; do $FLEXFS $it mnt; done");
    pool.assert_survives_a_crash();
    pool.unmount();
    pool.run("destroy --yes --disks d1..d3");
    assert!(bucket.objects().contains_key(LABEL));
    pool.run(&format!("destroy --yes --disks {}", bucket.url));

    assert_eq!(Vec::from_iter(bucket.objects().into_keys()), others);
    for Request { method, target, .. } in bucket.proxy.requests() {
        let target = target.replace("%2F", "/");
        let is_listing = method == "GET" && target.contains("list-type=2");
        let inside = if is_listing { "prefix=".into() } else { format!("/{}/", bucket.name) };
        assert!(target.contains(&format!("{inside}pool/flexfs/")), "{method} {target}");
    }
}
