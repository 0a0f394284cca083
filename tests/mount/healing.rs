//! Disks that go, return, are wiped or rot, and a pool that mends itself.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use crate::harness::*;

#[test]
fn disks_are_known_by_their_labels_in_any_order_and_under_any_path() {
    let mut pool = Pool::new(4);
    pool.fill("tree");
    pool.unmount();
    pool.shell("mv d1 x && mv d2 d1 && mv x d2 && mv d3 elsewhere");
    pool.disks = "d4,elsewhere,d2,d1".into();
    pool.mount();
    assert_eq!(pool.status()["state"], "healthy");
    pool.assert_intact();
}

#[test]
fn a_copy_of_a_pool_never_reaches_for_the_originals_disks() {
    let mut pool = Pool::new(4);
    pool.write("file", MIB);
    pool.unmount();
    pool.shell("mkdir copy && cp -a d1 d2 d3 copy/");
    let original = describe_tree(&pool.disk(4));
    pool.disks = "copy/d1..3".into();
    pool.set_options("--meta copy/meta.db --repair-after 0s");
    pool.mount();
    pool.write("more", MIB);
    pool.run("repair mnt");
    pool.remount();
    pool.assert_intact();
    assert_eq!(describe_tree(&pool.disk(4)), original);
}

#[test]
fn a_disk_that_is_deleted_or_emptied_is_rebuilt_unasked_whether_the_pool_is_idle_or_busy() {
    let mut pool = Pool::new(12);
    pool.fill("tree");
    pool.run("compact mnt");
    let is_rebuilt = |pool: &Pool, disk| {
        pool.disk(disk).join("flexfs/label").exists() && !pool.shards(disk).is_empty()
    };
    pool.destroy(&[3]);
    wait_until("it is rebuilt", || is_rebuilt(&pool, 3));
    pool.wait_until_settled();

    let emptied = pool.disk(8).join("flexfs");
    let emptier = std::thread::spawn(move || {
        wait_until("it is empty", || fs::remove_dir_all(&emptied).is_ok())
    });
    (0..6).for_each(|index| pool.write(&format!("busy{index}"), 8 * MIB));
    emptier.join().unwrap();
    wait_until("it is rebuilt", || is_rebuilt(&pool, 8));
    pool.wait_until_settled();
    pool.assert_survives(&[1, 2, 11, 12]);
}

#[test]
fn a_disk_that_returns_is_given_only_what_it_missed() {
    let mut pool = Pool::new(12);
    pool.wait_for_reserves(12);
    pool.write("before", 64 * MIB);
    pool.run("compact mnt");
    pool.wait_until_settled();
    pool.unplug(&[5]);
    pool.wait_for_state("degraded");
    assert!(pool.run("status mnt").contains("flexfs repair"));
    pool.refuses("status mnt --check", 1, &["degraded, can lose any 3 disks", "missing"]);
    pool.write("meanwhile", 8 * MIB);
    pool.run("sync mnt");
    let written = |pool: &Pool| pool.disk_status(5)["written_bytes"].as_u64().unwrap() as usize;
    let before = written(&pool);
    pool.plug_in(&[5]);
    wait_until("it has caught up", || written(&pool) >= before + MIB);
    pool.wait_until_settled();
    assert!(written(&pool) - before < 3 * MIB);
    pool.assert_survives(&[1, 2, 3, 4]);
}

#[test]
fn shards_that_are_flipped_cut_swapped_or_a_fifo_are_read_around_and_mended() {
    let mut pool = Pool::new(12);
    pool.write("file", 20 * MIB);
    pool.run("compact mnt");
    pool.wait_until_settled();
    pool.unmount();
    let shards = [1, 2, 3, 4, 5].map(|disk| pool.shards(disk).remove(0));
    let sound = shards.clone().map(|shard| fs::read(shard).unwrap());
    let damages: [(&[usize], &dyn Fn()); 2] = [
        (&[1, 2, 3], &|| {
            (1..200).for_each(|sector| flip_byte(&shards[0], sector * 8192));
            File::options().write(true).open(&shards[1]).unwrap().set_len(100_000).unwrap();
            fs::remove_file(&shards[2]).unwrap();
            rustix::fs::mkfifoat(rustix::fs::CWD, &shards[2], rustix::fs::Mode::RWXU).unwrap();
        }),
        (&[4, 5], &|| {
            fs::write(&shards[3], &sound[4]).unwrap();
            fs::write(&shards[4], &sound[3]).unwrap();
        }),
    ];
    for (disks, damage) in damages {
        damage();
        pool.mount();
        pool.assert_intact();
        pool.run("scrub mnt");
        for disk in disks {
            let status = pool.disk_status(*disk);
            // The FIFO counts as an absent file, which is damage and no error of the disk.
            let has_errors = status["checksum_errors"] != 0 || status["io_errors"] != 0;
            assert!(status["damage_found"] != 0 && (has_errors || *disk == 3), "{status}");
        }
        pool.unmount();
        assert!(shards.clone().map(|shard| fs::read(shard).unwrap()) == sound);
    }
}

#[test]
fn a_read_that_meets_a_bad_sector_has_it_mended_for_a_few_sectors() {
    let mut pool = Pool::with(2, "--read-policy direct");
    pool.wait_for_reserves(2);
    pool.write("file", 20 * MIB);
    pool.run("compact mnt");
    pool.unmount();
    let shards = [1, 2].map(|disk| pool.shards(disk).remove(0));
    let sound = shards.clone().map(|shard| fs::read(shard).unwrap());
    // The first column's first sector holds data, whatever the code.
    let first = shards.iter().find(|shard| shard.extension().unwrap() == "0").unwrap();
    flip_byte(first, 4096 + 5);
    pool.mount();
    pool.wait_until_settled();
    let written = pool.total("written_bytes");
    pool.assert_intact();
    wait_until("it is mended", || pool.status()["mended"] == 1);
    assert!(shards.map(|shard| fs::read(shard).unwrap()) == sound);
    assert!(pool.total("written_bytes") - written < 256 * KIB as u64);
}

#[test]
fn data_written_while_a_disk_was_away_is_fully_protected_after_its_replacement() {
    let mut pool = Pool::with(12, "--repair-after never");
    pool.fill("before");
    pool.unplug(&[7]);
    pool.fill("meanwhile");
    pool.wait_for_state("degraded");
    pool.run("disk replace mnt d7 d13");
    pool.wait_until_settled();
    assert_eq!(pool.status()["can_lose"], 4);
    pool.assert_survives(&[1, 2, 3, 4]);
}

#[test]
fn writes_fail_while_too_many_disks_are_away_and_go_on_when_they_return() {
    let mut pool = Pool::new(12);
    pool.fill("synced");
    let mut log = File::create(pool.path("log")).unwrap();
    let bytes = noise(9, 6 * MIB);
    log.write_all(&bytes[..3 * MIB]).unwrap();
    pool.run("sync mnt");
    pool.unplug(&[1, 2, 3, 4, 5]);
    pool.wait_for_state("failed");
    assert_eq!(errno(log.write_all(&bytes[3 * MIB..])), Some(libc::EROFS));
    pool.plug_in(&[1, 2, 3, 4, 5]);
    pool.wait_for_state("healthy");
    log.write_all(&bytes[3 * MIB..]).unwrap();
    drop(log);
    pool.assert_survives(&[9, 10, 11, 12]);
    assert!(fs::read(pool.path("log")).unwrap() == bytes);
}

#[test]
fn a_lost_disk_goes_to_a_spare_or_to_disks_that_the_segments_do_not_use() {
    for (disks, options) in [(4, "--spare d9"), (6, "--code mds:n=4")] {
        let mut pool = Pool::with(disks, &format!("{options} --repair-after 1s"));
        pool.fill("tree");
        pool.remount();
        // A file in its place keeps the disk from being rebuilt there.
        pool.unplug(&[2]);
        fs::write(pool.disk(2), "").unwrap();
        wait_until("it is missed", || pool.disk_status(2)["state"] == "missing");
        pool.wait_until_settled();
        assert_eq!(
            (&pool.status()["can_lose"], &pool.disk_status(2)["stored_bytes"]),
            (&2.into(), &0.into())
        );
        pool.assert_survives(&[1, 3]);
    }
}

#[test]
fn without_a_place_lost_disks_are_parked_unasked_and_all_widens_when_they_return() {
    let mut pool = Pool::with(12, "--repair-after 0s");
    pool.fill("tree");
    pool.run("compact mnt");
    let wide = pool.total("stored_bytes");
    let block = |pool: &Pool, disks: &[usize]| {
        pool.unmount();
        pool.unplug(disks);
        disks.iter().for_each(|disk| fs::write(pool.disk(*disk), "").unwrap());
        pool.mount();
        pool.wait_until_settled();
        assert_eq!(pool.status()["can_lose"], 4);
    };
    block(&pool, &[1, 2]);
    assert!(pool.run("status mnt").contains("flexfs disk replace"));
    block(&pool, &[3]);
    pool.assert_survives(&[4, 5, 6, 7]);
    block(&pool, &[4]);
    assert_ne!(pool.status()["space"]["parked_bytes"], 0);
    pool.fill("meanwhile");
    pool.remount();

    (1..=4).for_each(|disk| fs::remove_file(pool.disk(disk)).unwrap());
    pool.plug_in(&[1, 2, 3, 4]);
    wait_until("it has widened", || pool.total("stored_bytes") < wide * 21 / 10);
    pool.wait_until_settled();
    assert_eq!(pool.status()["space"]["parked_bytes"], 0);
    pool.assert_survives(&[9, 10, 11, 12]);
}

#[test]
fn loss_beyond_the_code_is_named_and_confined_and_ends_when_the_file_is_deleted() {
    let mut pool = Pool::new(4);
    pool.write("folder/hit", 8 * MIB);
    pool.write("spared", 8 * MIB);
    pool.run("compact mnt");
    pool.run("snapshot create mnt then");
    pool.unmount();
    for shard in (1..=4).map(|disk| pool.shards(disk).remove(0)) {
        flip_byte(&shard, 10 * 4096);
    }
    pool.refuses("check --disks d1..d4", 1, &["damaged file: folder/hit"]);
    pool.mount();
    pool.refuses("scrub mnt", 1, &["damaged: folder/hit"]);
    pool.remount();
    let status = pool.status();
    assert_eq!(
        status["damaged_files"],
        serde_json::json!([".snapshots/then/folder/hit", "folder/hit"])
    );
    assert_eq!(status["state"], "failed");
    let (file, expected) =
        (File::open(pool.path("folder/hit")).unwrap(), pool.expected("folder/hit"));
    let is_lost = |(index, expected): &(usize, &[u8])| {
        let mut block = [0; 4096];
        let read = file.read_exact_at(&mut block, *index as u64 * 4096);
        assert!(read.is_err() || block == *expected);
        read.is_err()
    };
    assert!((1..=6).contains(&expected.chunks(4096).enumerate().filter(is_lost).count()));
    drop(file);

    pool.delete("folder/hit");
    pool.run("snapshot delete mnt then");
    pool.wait_until_settled();
    pool.run("scrub mnt");
    pool.assert_survives(&[1, 2]);
}

#[test]
fn a_scrub_comes_by_itself_and_mends_parity_and_labels() {
    let mut pool = Pool::new(4);
    pool.write("file", 4 * MIB);
    pool.run("compact mnt");
    pool.unmount();
    let parity =
        (1..=4).map(|disk| pool.shards(disk).remove(0)).find(|it| it.extension().unwrap() == "3");
    let files = [parity.unwrap(), pool.disk(1).join("flexfs/label")];
    let sound = files.clone().map(|file| fs::read(file).unwrap());
    files.iter().for_each(|file| flip_byte(file, 5000));
    pool.set_options("--scrub-every 1s");
    pool.mount();
    wait_until("all is mended", || files.clone().map(|file| fs::read(file).unwrap()) == sound);
}
