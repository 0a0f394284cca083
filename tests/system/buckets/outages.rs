//! An outage of all buckets is a passing failure.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use super::rig::*;

const LARGE: &str = "far/8388608";

fn under_each_outage(test: impl Fn(&mut Pool, &[Bucket]) + Sync) {
    in_parallel([Outage::Reset, Outage::BlackHole], |outage| {
        let (mut pool, buckets) = with_uploaded_files(2);
        buckets.iter().for_each(|it| it.proxy.go_out(outage));
        test(&mut pool, &buckets);
    });
}

#[test]
fn local_work_goes_on_and_uploads_wait_and_resume_by_themselves() {
    under_each_outage(|pool, buckets| {
        pool.try_write_synced("near", 4 * MIB).unwrap();
        pool.try_write_synced("far/waiting", 8 * MIB).unwrap();
        pool.remount();
        pool.try_write_synced("far/more", MIB).unwrap();
        for name in ["near", "far/waiting", "far/more"] {
            assert!(read_cold(&pool.path(name)).unwrap() == pool.expected(name));
        }
        assert_eq!(pool.status()["state"], "degraded");
        assert!(buckets.iter().all(|it| it.is_out(pool)) && waiting_bytes(pool) >= 7 * MIB);

        let before = buckets[0].shard_bytes();
        buckets.iter().for_each(|it| it.proxy.heal());
        wait_until("all is uploaded", || waiting_bytes(pool) == 0);
        assert!(buckets[0].shard_bytes() >= before + 9 * MIB);
        pool.wait_for_state("healthy");
        pool.assert_survives_a_crash();
    });
}

#[test]
fn a_read_gives_eio_and_works_again_later_and_nothing_counts_as_lost() {
    under_each_outage(|pool, buckets| {
        assert_eq!(errno(read_cold(&pool.path(LARGE))), Some(libc::EIO));
        assert_nothing_is_damaged(pool);
        wait_until("the buckets are out", || buckets.iter().all(|it| it.is_out(pool)));
        assert!(buckets[0].status(pool)["note"].is_string());
        assert_eq!(pool.status()["state"], "degraded");

        buckets.iter().for_each(|it| it.proxy.heal());
        pool.wait_for_state("healthy");
        pool.assert_intact();
        assert_nothing_is_damaged(pool);
        assert_eq!(pool.history("damage-found"), [""; 0]);
    });
}

#[test]
fn a_scrub_and_a_repair_during_an_outage_give_up_no_data() {
    let (pool, buckets) = with_uploaded_files(3);
    buckets[1..].iter().for_each(|it| it.proxy.go_out(Outage::Reset));
    pool.remount();
    pool.command("scrub mnt").output().unwrap();
    pool.refuses("repair mnt", 1, &[]);
    assert_nothing_is_damaged(&pool);

    buckets.iter().for_each(|it| it.proxy.heal());
    pool.run("repair mnt");
    assert_eq!(cloud(&pool)["can_lose"], 1);
    pool.assert_survives_a_crash();
}

#[test]
fn local_work_does_not_wait_for_many_readers_of_a_silent_store() {
    let (mut pool, buckets) = with_uploaded_files(1);
    pool.try_write_synced("near", MIB).unwrap();
    let files = Vec::from_iter((0..100).map(|_| File::open(pool.path(LARGE)).unwrap()));
    buckets[0].proxy.go_out(Outage::BlackHole);
    std::thread::scope(|scope| {
        let read = |(at, file): (u64, File)| {
            scope.spawn(move || file.read_exact_at(&mut [0], (at + 1) * 80_000))
        };
        let readers = Vec::from_iter((0..).zip(files).map(read));
        std::thread::sleep(Duration::from_secs(1));
        pool.try_write_synced("more", MIB).unwrap();
        assert!(read_cold(&pool.path("near")).unwrap() == pool.expected("near"));
        assert!(readers.iter().all(|it| !it.is_finished()));
        assert!(readers.into_iter().all(|it| errno(it.join().unwrap()) == Some(libc::EIO)));
    });
}
