//! Settings of folders: compression, codes and classes, and how stored data follows them.

use std::fs;
use std::os::unix::fs::FileExt;

use serde_json::{Value, json};

use crate::harness::*;

fn get(pool: &Pool, path: &str) -> Value {
    pool.json(&format!("folder get mnt/{path}"))
}

fn ratio(pool: &Pool, path: &str) -> f64 {
    get(pool, path)["ratio"].as_f64().unwrap()
}

fn classes_of(pool: &Pool, path: &str) -> Vec<String> {
    pool.run("compact mnt");
    get(pool, path)["classes"].as_object().unwrap().keys().cloned().collect()
}

fn holds_text(pool: &Pool, name: &str, len: usize) -> bool {
    read_cold(&pool.path(name)).unwrap() == text(1, len)
}

/// Four disks, and three more in the class `ssd`.
fn with_ssds() -> Pool {
    let mut pool = Pool::new(4);
    pool.run("disk add mnt d5 d6 d7 --class ssd");
    pool.disks = "d1..d7".into();
    pool
}

#[test]
fn settings_are_inherited_and_outlive_the_working_copy() {
    let pool = Pool::new(4);
    pool.shell("mkdir -p mnt/a/b/c");
    pool.run("folder set mnt/a compression=zstd:7 quota=1G");
    pool.run("folder set mnt/a/b code=mirror:3 compression=lz4");
    pool.run("folder set mnt/a/b compression=inherit");
    pool.assert_survives_a_crash();
    let (settings, a) = (&get(&pool, "a/b/c")["settings"], pool.path("a"));
    assert_eq!(settings["compression"], json!({"value": "zstd:7", "from": a}));
    assert_eq!(settings["code"]["from"], json!(pool.path("a/b")));
    assert_eq!(settings["class"], json!({"value": "default", "from": null}));
    assert_eq!(get(&pool, "a/b/c")["quotas"][0]["quota_bytes"], 1 << 30);
    assert_eq!(pool.json("folder list mnt")["folders"].as_array().unwrap().len(), 2);
}

#[test]
fn a_wrong_key_or_value_is_refused_with_the_nearest_right_one() {
    let pool = with_ssds();
    pool.shell("echo x >mnt/file");
    for (setting, status, words) in [
        ("compresion=lz4", 2, "`compression`"),
        ("compression=zsdt", 2, "`zstd`"),
        ("compression=zstd:40", 2, "19"),
        ("compression", 2, "KEY=VALUE"),
        ("compression=lz4 compression=off", 2, "twice"),
        ("quota=much", 2, "much"),
        ("cold_after=0s", 2, "at least 1s"),
        ("cold_after=9999d", 2, "at most 3650d"),
        ("class=sdd", 1, "`ssd`"),
        ("compression=lz4 code=mirror:9", 1, "9"),
        ("code=pmsd", 1, "pmds"),
    ] {
        pool.refuses(&format!("folder set mnt {setting}"), status, &[words]);
    }
    pool.refuses("folder set mnt/file compression=lz4", 1, &["not a folder"]);
    assert_eq!(pool.json("folder list mnt")["folders"], json!([]));
}

#[test]
fn compressed_files_take_less_and_work_with_clones_holes_snapshots_streams_and_repair() {
    for compression in ["lz4", "zstd"] {
        let (mut pool, other) = (Pool::new(5), Pool::new(2));
        pool.run(&format!("folder set mnt compression={compression}"));
        pool.fill("noise");
        fs::write(pool.path("text"), text(1, 5 * MIB)).unwrap();
        fs::create_dir(pool.path("small")).unwrap();
        // None of these would shrink alone.
        (0..300)
            .for_each(|it| fs::write(pool.path(&format!("small/{it}")), noise(1, 900)).unwrap());
        pool.shell("cp mnt/text mnt/clone && $FLEXFS snapshot create mnt one");
        pool.shell("fallocate -p -o 100000 -l 300000 mnt/text && $FLEXFS compact mnt");
        assert!(ratio(&pool, "clone") > 3.0 && ratio(&pool, "small") > 10.0, "{compression}");
        assert!(ratio(&pool, "noise") < 1.05);
        assert!(pool.status()["space"]["saved_bytes"].as_u64().unwrap() > 3 * MIB as u64);
        assert_says(&pool.run("status mnt"), &["ratio"]);

        pool.destroy(&[2]);
        pool.run("repair mnt");
        pool.assert_survives(&[1]);
        let mut holed = text(1, 5 * MIB);
        holed[100_000..400_000].fill(0);
        assert!(read_cold(&pool.path("text")).unwrap() == holed);
        assert!(["clone", ".snapshots/one/text"].iter().all(|it| holds_text(&pool, it, 5 * MIB)));

        other.run("folder set mnt compression=zstd:1");
        pool.shell(&format!("$FLEXFS send mnt one | $FLEXFS receive {:?}", other.path("copy")));
        assert_eq!(describe_tree(&other.path("copy")), describe_tree(&pool.path(".snapshots/one")));
        assert!(ratio(&other, "copy/text") > 3.0);
    }
}

#[test]
fn a_job_compresses_frames_whose_repeats_no_sample_shows() {
    let pool = Pool::new(4);
    let letters = |seed, len| noise(seed, len).iter().map(|byte| byte % 64).collect::<Vec<u8>>();
    let part = |seed| [letters(seed, 64 << 10), letters(seed + 100, 4096).repeat(240)].concat();
    let bytes: Vec<u8> = (0..8).flat_map(part).collect();
    fs::write(pool.path("records"), &bytes).unwrap();
    pool.run("folder set mnt compression=lz4");
    assert!(ratio(&pool, "records") > 5.0, "{}", ratio(&pool, "records"));
    assert!(read_cold(&pool.path("records")).unwrap() == bytes);
}

#[test]
fn a_small_cold_read_of_compressed_data_asks_the_disks_for_little() {
    let pool = Pool::new(12);
    pool.run("folder set mnt compression=lz4");
    let bytes: Vec<u8> =
        noise(1, 8 * MIB).chunks(40).flat_map(|it| [it, &[0; 16]].concat()).collect();
    fs::write(pool.path("file"), &bytes).unwrap();
    pool.remount();
    assert!(ratio(&pool, "file") > 1.1);
    for offset in (1..8).map(|it| it * MIB + it * 9000) {
        let (before, mut found) = (pool.total("read_bytes"), [0; 4096]);
        let file = fs::File::open(pool.path("file")).unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
        file.read_exact_at(&mut found, offset as u64).unwrap();
        assert!(found == bytes[offset..][..4096]);
        assert!((1..=128 << 10).contains(&(pool.total("read_bytes") - before)));
    }
}

#[test]
fn stored_data_follows_a_new_setting_and_a_move() {
    let pool = Pool::new(4);
    pool.shell("mkdir -p mnt/packed mnt/plain/deep");
    for name in ["packed/old", "plain/file", "plain/deep/file"] {
        fs::write(pool.path(name), text(1, MIB)).unwrap();
    }
    let forecast = pool.json("folder set mnt/packed compression=zstd --dry-run");
    assert_eq!((&forecast["moved_bytes"], ratio(&pool, "packed")), (&json!(MIB), 1.0));
    pool.run("folder set mnt/packed compression=zstd");
    assert!(ratio(&pool, "packed/old") > 3.0 && ratio(&pool, "plain") == 1.0);

    pool.shell("mv mnt/plain/* mnt/packed/ && mv mnt/packed/old mnt/plain/");
    wait_until("the data has followed", || get(&pool, "")["pending_bytes"] == 0);
    assert!(ratio(&pool, "packed") > 3.0 && ratio(&pool, "plain") == 1.0);
    pool.assert_survives_a_crash();
    for name in ["plain/old", "packed/file", "packed/deep/file"] {
        assert!(holds_text(&pool, name, MIB), "{name}");
    }
}

#[test]
fn a_weaker_code_is_warned_of_and_sets_can_lose_and_a_stronger_one_outlasts_the_pools() {
    let pool = Pool::with(6, "--code mds:k=4");
    pool.shell("mkdir mnt/films mnt/db");
    let said = pool.run("folder set mnt/films code=mds:k=5 --dry-run");
    assert_says(&said, &["1 disk instead of 2"]);
    assert_eq!(pool.status()["can_lose"], 2);
    pool.run("folder set mnt/films code=mds:k=5");
    assert_eq!(pool.status()["can_lose"], 1);
    assert_says(pool.status()["weakest"].as_str().unwrap(), &["k=5", "mnt/films"]);
    pool.run("folder set mnt/films code=inherit");
    assert_eq!(pool.status()["can_lose"], 2);

    pool.run("folder set mnt/db code=mirror:5");
    assert!(free_bytes(&pool.path("db")) < free_bytes(&pool.path("films")) / 2);
    fs::write(pool.path("db/file"), text(1, MIB)).unwrap();
    assert_eq!(
        (&pool.status()["can_lose"], &get(&pool, "db")["full_can_lose"]),
        (&json!(2), &json!(4))
    );
    pool.unmount();
    pool.forget_state();
    pool.destroy(&[1, 3, 4, 6]);
    pool.run("mount mnt --disks d1..d6 --salvage");
    assert!(holds_text(&pool, "db/file", MIB));
}

#[test]
fn small_files_stay_in_their_class_and_others_cool_into_theirs() {
    let mut pool = with_ssds();
    pool.shell("mkdir mnt/tree mnt/scratch");
    pool.run("folder set mnt/tree small_class=ssd small_size=100K");
    pool.write("tree/small", 50_000);
    pool.write("tree/large", 3 * MIB);
    wait_until("the large file has left", || classes_of(&pool, "tree/large") == ["default"]);
    assert_eq!(classes_of(&pool, "tree/small"), ["ssd"]);

    pool.run("folder set mnt/scratch class=ssd cold_class=default cold_after=1d");
    pool.write("scratch/new", MIB);
    pool.write("scratch/old", MIB);
    pool.shell("touch -d '2 days ago' mnt/scratch/old");
    pool.remount();
    wait_until("the old file has cooled", || classes_of(&pool, "scratch/old") == ["default"]);
    assert_eq!(classes_of(&pool, "scratch/new"), ["ssd"]);
    pool.assert_survives(&[6]);
}

#[test]
fn repair_spares_and_removal_keep_to_classes() {
    let mut pool = with_ssds();
    pool.run("disk add mnt d8 --spare");
    pool.run("disk add mnt d9 --spare --class ssd");
    pool.disks = "d1..d9".into();
    pool.shell("mkdir mnt/fast && $FLEXFS folder set mnt/fast class=ssd");
    pool.fill("fast");
    pool.fill("slow");
    pool.remount();
    pool.unplug(&[6]);
    // A file in its place keeps the disk from being rebuilt there.
    fs::write(pool.disk(6), "").unwrap();
    pool.run("repair mnt");
    assert_eq!(
        (&pool.disk_status(8)["state"], &pool.disk_status(9)["state"]),
        (&json!("spare"), &json!("online"))
    );
    assert_eq!(classes_of(&pool, "fast"), ["ssd"]);

    pool.run("disk remove mnt d5 --yes");
    pool.run("rebalance mnt");
    assert_eq!([classes_of(&pool, "fast"), classes_of(&pool, "slow")], [["ssd"], ["default"]]);
    assert_eq!(pool.status()["classes"][1]["disks"], 2);
    pool.wait_for_state("healthy");
    pool.assert_survives(&[7]);
}

#[test]
fn a_mirror_is_as_safe_as_the_pool_and_spills_over_when_its_class_loses_a_disk() {
    let mut pool = with_ssds();
    pool.shell("mkdir mnt/db && $FLEXFS folder set mnt/db class=ssd code=mirror");
    pool.fill("db");
    assert_eq!(pool.status()["can_lose"], 2);
    assert_says(&pool.run("disk remove mnt d7 --dry-run"), &["ssd", "1 disk instead of 2"]);
    pool.remount();
    pool.unplug(&[7]);
    fs::write(pool.disk(7), "").unwrap();
    pool.run("repair mnt");
    pool.write("db/more", 3 * MIB);
    pool.wait_until_idle();
    assert_eq!((&pool.status()["can_lose"], &pool.status()["jobs"]), (&json!(2), &json!([])));
    pool.assert_survives(&[1, 5]);
}

#[test]
fn a_setting_does_not_end_a_pause() {
    let mut pool = Pool::new(4);
    pool.write("file", MIB);
    pool.run("job pause mnt convert");
    pool.refuses("folder set mnt compression=lz4", 1, &["is set", "paused"]);
    assert_eq!(get(&pool, "")["pending_bytes"], MIB);
}

#[test]
fn used_space_is_right_whichever_of_mixed_files_are_deleted() {
    let pool = Pool::new(4);
    pool.run("folder set mnt compression=lz4");
    pool.run("job pause mnt compact");
    for index in 0..40 {
        fs::write(pool.path(&format!("noise{index}")), noise(index, 256 << 10)).unwrap();
        fs::write(pool.path(&format!("zeros{index}")), vec![0; 256 << 10]).unwrap();
    }
    pool.shell("$FLEXFS sync mnt && rm mnt/zeros*");
    wait_until("they are gone", || pool.status()["space"]["live_bytes"] == 10 * MIB);
    assert_eq!(pool.status()["space"]["saved_bytes"], 0);
}

#[test]
fn a_disk_cannot_leave_if_a_code_that_only_a_snapshot_holds_needs_it() {
    let mut pool = Pool::new(5);
    pool.shell("mkdir mnt/db && $FLEXFS folder set mnt/db code=mirror:5");
    pool.write("db/file", MIB);
    pool.shell("$FLEXFS snapshot create mnt s && rm -r mnt/db && $FLEXFS compact mnt");
    pool.refuses("disk remove mnt d5 --dry-run", 1, &["snapshots"]);
}

#[test]
fn the_default_class_alone_gives_its_files_back() {
    let mut pool = Pool::new(2);
    pool.run("disk add mnt d3..d8 --class ssd");
    pool.fill("tree");
    pool.run("scrub mnt");
    pool.unmount();
    pool.forget_state();
    pool.destroy(&[3, 4, 5, 6, 7, 8]);
    pool.run("mount mnt --disks d1..d2 --salvage");
    pool.assert_intact();
}

#[test]
fn a_strong_folder_does_not_let_disks_that_were_away_pass_for_the_pool() {
    let mut pool = Pool::with(6, "--repair-after never");
    pool.shell("mkdir mnt/db");
    pool.run("folder set mnt/db code=mirror:6");
    pool.write("db/old", MIB);
    pool.unmount();
    pool.unplug(&[1, 2]);
    pool.mount();
    pool.write("db/new", MIB);
    pool.unmount();
    pool.forget_state();
    pool.plug_in(&[1, 2]);
    pool.unplug(&[3, 4, 5, 6]);
    pool.refuses(&pool.mount_command(), 1, &["4 of 6 disks are missing", "--salvage"]);
    pool.run("mount mnt --disks d1..d2 --salvage");
    assert!(read_cold(&pool.path("db/old")).unwrap() == pool.expected("db/old"));
    pool.unmount();
    pool.plug_in(&[3, 4, 5, 6]);
    pool.mount();
    pool.assert_intact();
}
