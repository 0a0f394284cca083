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

#[test]
fn each_snapshot_shows_what_deleting_it_frees_and_several_go_together_or_not_at_all() {
    let mut pool = Pool::new(3);
    pool.write("first", 3 * MIB);
    pool.write("both", MIB);
    pool.shell("cp mnt/first mnt/clone");
    pool.run("snapshot create mnt one");
    pool.shell("rm mnt/first mnt/clone");
    let timed = pool.run("snapshot create mnt").trim().to_owned();
    pool.shell("rm mnt/both");
    let used = || {
        let listing = pool.json("snapshot list mnt");
        let all = listing["snapshots"].as_array().unwrap().iter();
        all.map(|it| it["used_bytes"].as_u64().unwrap() as usize).collect::<Vec<_>>()
    };
    wait_until("they hold it all", || space(&pool, "snapshot_bytes") == 4 * MIB);
    assert_eq!((used(), pool.snapshots()), (vec![3 * MIB, 0], vec!["one".into(), timed.clone()]));
    pool.refuses("snapshot delete mnt one typo", 1, &["no snapshot \"typo\""]);
    pool.run(&format!("snapshot delete mnt {timed}"));
    assert_eq!(used(), [4 * MIB]);
    pool.run("snapshot create mnt two");
    pool.run("snapshot delete mnt two one two");
    assert!(used().is_empty());
}

#[test]
fn a_config_file_schedules_and_prunes_and_a_wrong_rule_is_refused() {
    let pool = Pool::unmounted(2);
    let configure = |keep: &str| {
        let keys = "mount = 'mnt'\ndisks = 'd1..d2'\nsnapshot_every = '1s'\nsnapshot_keep";
        fs::write(pool.home.join("pool.toml"), format!("{keys} = {keep}")).unwrap();
    };
    configure("{ dayly = 2 }");
    pool.refuses("mount pool.toml", 2, &["line 4", "dayly", "daily"]);
    configure("{ last = 2 }");
    pool.mount_by(&mut pool.command("mount pool.toml"));
    pool.run("snapshot create mnt mine");
    let has = |name: &String, file: &str| pool.path(&format!(".snapshots/{name}/{file}")).exists();
    for file in ["a", "b", "c"] {
        fs::write(pool.path(file), "").unwrap();
        wait_until("it is in a snapshot", || pool.snapshots().iter().any(|it| has(it, file)));
    }
    wait_until("the oldest are pruned", || pool.snapshots().len() == 3);
    let names = pool.snapshots();
    assert!(
        names[0] == "mine" && names[1].starts_with("@GMT-2") && names[1] < names[2],
        "{names:?}"
    );
    pool.run("set mnt snapshot_every=none snapshot_keep=daily=3");
    let settings = &pool.status()["settings"];
    assert!(settings["snapshot_every"].is_null() && settings["snapshot_keep"] == "daily=3");
}

#[test]
fn a_diff_names_each_change_once_and_a_renamed_folder_alone() {
    let pool = Pool::new(2);
    pool.shell("cd mnt; mkdir dir; touch dir/{a,b} gone saved read; echo old >edited");
    pool.run("snapshot create mnt one");
    pool.shell("cd mnt; mv dir new; rm gone; touch $'a\\nb' draft; mv draft saved; cat read; echo >>edited");
    let lines = "added     a\\nb\nmodified  edited\nremoved   gone\nrenamed   dir -> new\nmodified  saved\n";
    assert_eq!(pool.run("snapshot diff mnt one"), lines);
    pool.run("snapshot create mnt two");
    let backwards = pool.json("snapshot diff mnt two one");
    let renamed = serde_json::json!({"path": "dir", "kind": "renamed", "from": "new"});
    assert_eq!(
        (&backwards["changes"][0]["kind"], &backwards["changes"][1]),
        (&"removed".into(), &renamed)
    );
    assert_eq!(pool.run("snapshot diff mnt two"), "no changes\n");
    pool.refuses("snapshot diff mnt one three", 1, &["no snapshot"]);
}

#[test]
fn a_mounted_snapshot_has_the_live_inode_numbers_and_is_kept_until_it_is_unmounted() {
    let mut pool = Pool::new(2);
    pool.fill("tree");
    pool.shell("ln mnt/tree/1 mnt/hard; ln -s tree mnt/soft");
    let numbers = |top: &str| pool.shell(&format!("cd {top}; find . -printf '%i %p\\n' | sort"));
    let (tree, live) = (describe_tree(&pool.path("")), numbers("mnt"));
    pool.run("snapshot create mnt one");
    pool.shell("rm -r mnt/tree");
    pool.refuses("snapshot mount mnt one mnt/view", 1, &["which the pool uses"]);
    pool.run("snapshot mount mnt one view");
    assert_eq!((describe_tree(&pool.home.join("view")), numbers("view")), (tree, live));
    assert_eq!(errno(fs::write(pool.home.join("view/hard"), "")), Some(libc::EROFS));
    pool.refuses("snapshot mount mnt one view", 1, &["already"]);
    pool.refuses("snapshot delete mnt one", 1, &["is mounted", "flexfs unmount"]);

    pool.end_daemon(rustix::process::Signal::KILL);
    pool.mount();
    pool.run("snapshot mount mnt one view");
    pool.remount();
    assert_eq!(fs::read_dir(pool.home.join("view")).unwrap().count(), 0);
    pool.run("snapshot mount mnt one view");
    pool.run("unmount view");
    pool.run("snapshot delete mnt one");
}
