//! Disks that are really small, and really full.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use crate::harness::*;

/// Writes files until the pool is full, and returns how many bytes the pool then holds.
fn fill_up(pool: &mut Pool, prefix: &str, len: usize) -> usize {
    for index in 0.. {
        let name = format!("{prefix}{index}");
        if let Err(error) = pool.try_write(&name, len) {
            assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
            let _ = fs::remove_file(pool.path(&name));
            break;
        }
    }
    pool.names().iter().map(|name| fs::metadata(pool.path(name)).unwrap().len() as usize).sum()
}

#[test]
fn a_pool_filled_to_the_last_byte_keeps_every_write_that_succeeded_and_still_deletes() {
    let mut pool = Pool::on_tmpfs(&[32; 12], "");
    pool.write("old", 120 * MIB);
    let (mut file, mut accepted) = (File::create(pool.path("last")).unwrap(), Vec::<u8>::new());
    for len in [MIB, 4096, 1] {
        loop {
            let bytes = noise(accepted.len() as u64, len);
            match file.write(&bytes) {
                Ok(count) => accepted.extend(&bytes[..count]),
                Err(error) => break assert_eq!(error.raw_os_error(), Some(libc::ENOSPC)),
            }
        }
    }
    file.sync_all().unwrap();
    drop(file);
    pool.remount();
    assert!(read_cold(&pool.path("last")).unwrap() == accepted);

    pool.delete("old");
    // On disks this small, the open stripe's copies in the journal take a noticeable share.
    pool.write("new", 96 * MIB);
    pool.assert_intact();
    assert_eq!(pool.status()["can_lose"], 4);
}

#[test]
fn a_full_pool_offers_to_shed_a_layer_and_does_so_only_when_told() {
    let mut pool = Pool::on_tmpfs(&[64; 12], "");
    assert!(!pool.run("status mnt").contains("Shedding"));
    let held = fill_up(&mut pool, "old", 4 * MIB);
    let advice =
        ["Shedding a layer would free", "any 2 disks instead of 4", "--code mds:n=12,k=10"];
    assert_says(&pool.run("status mnt"), &advice);
    assert_eq!(pool.status()["can_lose"], 4);
    pool.run("convert mnt --code mds:n=12,k=10");
    assert!(free_bytes(&pool.path("")) as usize > held / 5);
    pool.write("new", held / 5);
    pool.refuses("convert mnt --code mds:k=10/8", 1, &["would have room for"]);
    pool.run("sync mnt");
    pool.assert_survives_a_crash();
    assert_eq!(pool.status()["can_lose"], 2);
}

#[test]
fn filling_and_deleting_half_again_and_again_loses_no_capacity() {
    // What a round falls short by varies by some 75 MiB, which would count on smaller disks.
    let size = scale(512, 1024);
    let mut pool = Pool::on_tmpfs(&[size; 12], "");
    let (allowed, mut rng, mut held) = (size * MIB * 8, fastrand::Rng::with_seed(1), Vec::new());
    for round in 0..scale(4, 20) {
        held.push(fill_up(&mut pool, &format!("{round}-"), size * MIB / 64 + 12_345));
        pool.assert_intact();
        pool.names().iter().filter(|_| rng.bool()).for_each(|name| pool.delete(name));
    }
    let shares: Vec<f64> = held.iter().map(|bytes| *bytes as f64 / allowed as f64).collect();
    println!("of what the code allows, files took {shares:.3?}");
    assert!(shares.iter().all(|share| *share > 0.85 && *share > shares[0] - 0.03), "{shares:?}");
}

#[test]
fn writes_go_on_fully_protected_when_other_programs_fill_a_disk() {
    let mut pool = Pool::on_tmpfs(&[48; 12], "");
    pool.fill("before");
    pool.shell("cat /dev/zero >d3/theirs || true");
    pool.fill("after");
    pool.write("large", 60 * MIB);
    pool.remount();
    pool.assert_intact();
    assert_eq!(pool.status()["can_lose"], 4);
    pool.unmount();
    pool.shell("rm -r state d{1,2,4,5}/flexfs");
    pool.set_options("--read-only");
    pool.mount();
    pool.assert_intact();
}

#[test]
fn deletes_get_through_when_other_programs_have_filled_every_disk() {
    let mut pool = Pool::on_tmpfs(&[48; 4], "");
    pool.wait_for_reserves(4);
    pool.write("kept", 8 * MIB);
    pool.write("doomed", 40 * MIB);
    pool.run("compact mnt");
    pool.shell("for disk in d?; do cat /dev/zero >$disk/theirs || true; done");
    wait_until("the pool knows", || free_bytes(&pool.path("")) < MIB as u64);
    assert_eq!(errno(pool.try_write("more", MIB)), Some(libc::ENOSPC));
    pool.delete("doomed");
    pool.run("sync mnt");
    pool.write("more", 20 * MIB);
    pool.remount();
    pool.assert_intact();
}

#[test]
fn df_tells_what_can_be_stored_on_unequal_disks_and_on_disks_that_share_a_file_system() {
    let unequal = Pool::on_tmpfs(&[40, 40, 40, 80, 80, 160, 400], "");
    let mut shared = Pool::unmounted(6);
    shared.keep(Tmpfs::at(&shared.home.join("one"), 300));
    shared.keep(Tmpfs::at(&shared.home.join("two"), 120));
    shared.disks = "one/d1..4,two/d5..6".into();
    shared.mount();
    for mut pool in [unequal, shared] {
        let promised = free_bytes(&pool.path("")) as f64;
        let ratio = fill_up(&mut pool, "", 2 * MIB) as f64 / promised;
        println!("the pool took {ratio:.3} of what df said");
        assert!((0.9..1.1).contains(&ratio), "{ratio}");
        assert_eq!(pool.status()["can_lose"], 2);
    }
}

#[test]
fn what_cannot_fit_is_refused_before_it_starts_with_the_figures() {
    let mut pool = Pool::on_tmpfs(&[32; 6], "");
    pool.write("file", 96 * MIB);
    pool.refuses("disk remove mnt d1", 1, &["holds 96.0 MiB", "5 disks", "room for"]);
    pool.refuses("convert mnt --code mds:k=2", 1, &["holds 96.0 MiB", "room for"]);
    let status = pool.status();
    assert_eq!(
        (&status["state"], &status["disks"][0]["state"]),
        (&"healthy".into(), &"online".into())
    );
}

/// Has other programs fill the disks, deletes, and asserts that the pool takes writes again.
fn assert_deleting_frees_full_disks(mut pool: Pool, delete: impl FnOnce(&mut Pool)) {
    pool.write("kept", MIB);
    pool.wait_for_reserves(4);
    pool.run("compact mnt");
    pool.remount();
    pool.shell("for disk in d?; do cat /dev/zero >$disk/theirs || true; done");
    wait_until("the pool knows", || free_bytes(&pool.path("")) < MIB as u64);
    delete(&mut pool);
    wait_until("the space is back", || pool.try_write_synced("more", 8 * MIB).is_ok());
    pool.assert_survives_a_crash();
    assert!(!pool.path("doomed").exists());
}

#[test]
fn deleting_more_names_than_the_reserves_can_record_frees_full_disks() {
    let mut pool = Pool::on_tmpfs(&[96; 4], "");
    pool.write("large", 30 * MIB);
    fs::create_dir(pool.path("doomed")).unwrap();
    for index in 0..10_000 {
        File::create(pool.path(&format!("doomed/{index:0250}"))).unwrap();
    }
    assert_deleting_frees_full_disks(pool, |pool| {
        fs::remove_dir_all(pool.path("doomed")).unwrap();
        pool.delete("large");
    });
}

#[test]
fn deleting_a_file_with_more_extents_than_the_reserves_can_record_frees_full_disks() {
    let pool = Pool::on_tmpfs(&[96; 4], "");
    let (file, piece) = (File::create(pool.path("doomed")).unwrap(), noise(1, 100));
    (0..300_000).for_each(|index| file.write_all_at(&piece, index << 20).unwrap());
    drop(file);
    assert_deleting_frees_full_disks(pool, |pool| fs::remove_file(pool.path("doomed")).unwrap());
}

#[test]
fn deleting_more_segments_than_a_queue_holds_fails_no_write_and_leaves_no_shard() {
    let mut pool = Pool::unmounted(3);
    // The smallest disk sets the length of all shards.
    pool.keep(Tmpfs::at(&pool.disk(3), 32));
    pool.set_options("--code mds:n=2,k=1");
    pool.mount();
    pool.shell("head -c 1100M /dev/zero >mnt/doomed");
    pool.run("sync mnt");
    assert!(pool.shards(1).len() > 1100);

    let mut log = File::create(pool.path("log")).unwrap();
    fs::remove_file(pool.path("doomed")).unwrap();
    wait_until("the shards are gone", || {
        (0..100).for_each(|_| log.write_all(b"line\n").unwrap());
        log.sync_all().unwrap();
        (1..=3).all(|disk| pool.shards(disk).len() < 10)
    });
    pool.run("status mnt --check");
}
