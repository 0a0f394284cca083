//! `create`, `scan` and `destroy`.

use std::fs;

use serde_json::json;

use crate::harness::*;

#[test]
fn create_makes_no_folder_and_a_dry_run_nothing_at_all() {
    let pool = Pool::unmounted(4);
    (1..=3).for_each(|disk| fs::create_dir(pool.disk(disk)).unwrap());
    pool.refuses("create --disks d1..4", 1, &["d4", "does not exist"]);
    fs::create_dir(pool.disk(4)).unwrap();
    let planned = pool.json("create --disks d1..4 --code mds:k=3 --dry-run");
    assert_eq!([&planned["can_lose"], &planned["can_lose_drives"]], [1, 0]);
    assert!(planned["pool"].is_null() && planned["free_bytes"].as_u64() > Some(0));
    assert!((1..=4).all(|disk| !pool.disk(disk).join("flexfs").exists()));

    let made = pool.json("create --disks d1..4 --code mds:k=3");
    pool.refuses("create --disks d1..4", 1, &["holds a pool already"]);
    pool.mount_by(&mut pool.command("mount mnt --disks d1..4 --no-create"));
    let status = pool.status();
    assert_eq!((&status["pool"], &status["code"]), (&made["pool"], &made["code"]));
    assert_eq!((pool.history("created").len(), &status["scrubbed_at"]), (1, &json!(0)));
}

#[test]
fn scan_finds_mounted_and_unmounted_pools_and_changes_nothing() {
    let pool = Pool::new(3);
    pool.run("mount other --disks e1..4");
    pool.run("unmount other");
    fs::remove_dir_all(pool.home.join("e2")).unwrap();
    let before = describe_tree(&pool.home.join("e1"));
    let at = |name: &str| pool.home.join(name);
    for folders in [".", "d1..3 e1,e3,e4"] {
        let scan = pool.json(&format!("scan {folders}"));
        let [ours, other] = &scan["pools"].as_array().unwrap()[..] else { panic!("{scan}") };
        assert_eq!((&ours["pool"], &ours["missing"]), (&pool.status()["pool"], &json!([])));
        assert_eq!(other["found"], json!([at("e1"), at("e3"), at("e4")]));
        assert_eq!((&other["missing"], &other["has_quorum"]), (&json!([at("e2")]), &json!(true)));
    }
    assert_says(&pool.run("scan e1 absent"), &["1 of 4 disks", "Too few", "absent: No such file"]);
    assert_eq!(describe_tree(&pool.home.join("e1")), before);
}

#[test]
fn destroy_needs_consent_and_all_disks_and_takes_only_the_pools_files() {
    let mut pool = Pool::new(3);
    pool.write("file", MIB);
    fs::write(pool.disk(1).join("other"), "kept").unwrap();
    pool.refuses("destroy --disks d1..3 --yes", 1, &["already mounted"]);
    pool.unmount();
    pool.refuses("destroy --disks d1..3", 1, &["for ever", "--yes"]);
    pool.refuses("destroy --disks d2,d3 --yes", 1, &["also on", "d1"]);
    pool.mount();
    pool.assert_intact();
    pool.unmount();

    pool.run("destroy --disks d1..3 --yes");
    assert_eq!(files_under(&pool.home), [pool.disk(1).join("other")]);
    assert_says(&pool.mount(), &["created a pool"]);
}

#[test]
fn destroy_takes_no_part_of_a_pool_and_nothing_that_is_not_its_own() {
    let mut pool = Pool::with(6, "--repair-after never");
    pool.write("file", MIB);
    pool.run("disk offline mnt d1");
    pool.refuses("destroy --disks d1 --yes", 1, &["also on", "d2"]);
    pool.run("disk online mnt d1");
    let copy = pool.working_copy();
    pool.unmount();
    pool.unplug(&[1, 2, 3]);
    pool.refuses("destroy --disks d1.away..d3.away --yes", 1, &["also on", "d4"]);
    pool.plug_in(&[1, 2, 3]);

    pool.shell("for n in 1 2 3 4 5 6; do cp -a d$n c$n; done");
    pool.run("destroy --disks c1..6 --yes");
    assert!(copy.exists() && !pool.home.join("c1/flexfs").exists());
    pool.mount();
    pool.assert_intact();
    pool.unmount();

    pool.shell("rm -r d6/flexfs/*; echo text | tee d6/flexfs/main.rs notes.log");
    pool.run("destroy --disks d1..6 --yes --meta notes");
    assert!(pool.disk(6).join("flexfs/main.rs").exists() && pool.home.join("notes.log").exists());
}

#[test]
fn destroy_spares_an_offline_disk_of_a_pool_that_has_moved_on() {
    let pool = Pool::new(4);
    pool.run("disk offline mnt d4");
    pool.unmount();
    pool.unplug(&[1, 2, 3]);
    pool.mount_by(&mut pool.command("mount mnt --disks d1.away..d3.away"));
    pool.refuses("destroy --disks d4 --yes", 1, &["also on", "d1.away"]);
    assert!(pool.disk(4).join("flexfs/label").exists());
}

#[test]
fn destroy_spares_another_pool_in_its_folders() {
    let mut pool = Pool::new(2);
    pool.unmount();
    let mount_inner = |pool: &Pool| {
        pool.mount_by(&mut pool.command("mount mnt --disks d1/flexfs,d2/flexfs"));
    };
    mount_inner(&pool);
    pool.write("file", MIB);
    pool.unmount();
    pool.refuses("destroy --disks d1..2 --yes", 1, &["another pool"]);
    mount_inner(&pool);
    pool.assert_intact();
}
