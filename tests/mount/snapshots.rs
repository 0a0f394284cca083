//! Snapshots, clones, and the space that they hold and give back.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use serde_json::Value;

use crate::harness::*;

fn space(pool: &Pool, name: &str) -> usize {
    pool.status()["space"][name].as_u64().unwrap() as usize
}

#[test]
fn a_snapshot_stays_as_it_was_through_changes_compaction_repair_and_a_lost_working_copy() {
    let mut pool = Pool::new(6);
    pool.fill("tree");
    let tree = describe_tree(&pool.path(""));
    pool.run("snapshot create mnt monday");
    pool.fill("tree");
    pool.delete("tree/1");
    fs::create_dir(pool.path("new")).unwrap();
    pool.run("compact mnt");
    pool.destroy(&[1, 2]);
    pool.run("repair mnt");
    pool.wait_until_settled();
    pool.assert_survives(&[3, 4]);
    assert_eq!(describe_tree(&pool.path(".snapshots/monday")), tree);

    let frozen = pool.path(".snapshots/monday/tree/1");
    assert_eq!(errno(fs::write(&frozen, "")), Some(libc::EROFS));
    assert_eq!(errno(fs::remove_file(&frozen)), Some(libc::EROFS));
    assert!(fs::read_dir(pool.path("")).unwrap().all(|it| it.unwrap().file_name() != ".snapshots"));
}

#[test]
fn deleting_a_snapshot_frees_what_it_alone_held() {
    let mut pool = Pool::new(4);
    pool.write("both", 8 * MIB);
    pool.write("first", 16 * MIB);
    pool.run("snapshot create mnt one");
    pool.delete("first");
    pool.run("snapshot create mnt two");
    let both = pool.expected("both");
    pool.delete("both");
    wait_until("the snapshots hold it all", || space(&pool, "snapshot_bytes") == 24 * MIB);
    pool.refuses("snapshot create mnt two", 1, &["already"]);
    pool.refuses("snapshot create mnt a/b", 1, &["cannot name a snapshot"]);
    pool.refuses("snapshot delete mnt three", 1, &["no snapshot"]);

    pool.run("snapshot delete mnt one");
    assert!(!pool.path(".snapshots/one").exists());
    pool.run("compact mnt");
    assert_eq!(space(&pool, "snapshot_bytes"), 8 * MIB);
    assert!(pool.total("stored_bytes") < 17 * MIB as u64);
    assert!(read_cold(&pool.path(".snapshots/two/both")).unwrap() == both);
    let listing: serde_json::Value =
        serde_json::from_str(&pool.run("snapshot list mnt --json")).unwrap();
    assert_eq!(listing["snapshots"][0]["name"], "two");
}

#[test]
fn a_copy_shares_its_bytes_until_they_change_and_through_compaction() {
    let mut pool = Pool::new(4);
    pool.wait_for_reserves(4);
    pool.write("waste", 16 * MIB);
    pool.write("original", 16 * MIB);
    pool.run("compact mnt");
    let written = pool.total("written_bytes");
    fs::copy(pool.path("original"), pool.path("copy")).unwrap();
    pool.run("sync mnt");
    assert!(pool.total("written_bytes") - written < MIB as u64);

    File::options()
        .write(true)
        .open(pool.path("copy"))
        .unwrap()
        .write_all_at(b"changed", 5000)
        .unwrap();
    pool.delete("waste");
    pool.run("compact mnt");
    assert!(pool.total("stored_bytes") < 34 * MIB as u64);
    pool.remount();
    let mut expected = pool.expected("original");
    expected[5000..5007].copy_from_slice(b"changed");
    assert!(read_cold(&pool.path("copy")).unwrap() == expected);
    pool.assert_intact();
}

#[test]
fn df_and_status_count_each_byte_once_however_clones_and_snapshots_share_it() {
    let mut pool = Pool::new(4);
    pool.write("file", 8 * MIB);
    pool.write("gone", 2 * MIB);
    (0..5)
        .for_each(|it| _ = fs::copy(pool.path("file"), pool.path(&format!("clone{it}"))).unwrap());
    pool.delete("gone");
    let file = fs::File::options().write(true).open(pool.path("clone0")).unwrap();
    for round in 0..4 {
        pool.run(&format!("snapshot create mnt s{round}"));
        std::os::unix::fs::FileExt::write_all_at(&file, &[round; 4096], 40_960).unwrap();
    }
    pool.run("sync mnt");
    let (stats, space) = (rustix::fs::statvfs(pool.path("")).unwrap(), &pool.status()["space"]);
    let found =
        ["live_bytes", "shared_bytes", "snapshot_bytes", "reclaimable_bytes"].map(|it| &space[it]);
    assert_eq!(found, [48 * MIB, 40 * MIB - 4096, 3 * 4096, 2 * MIB].map(Value::from).each_ref());
    assert_eq!((stats.f_blocks - stats.f_bfree) * stats.f_frsize, 8 * MIB as u64 + 4 * 4096);
}
