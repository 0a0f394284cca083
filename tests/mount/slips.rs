//! What is accepted and seldom meant, and messages that say what to type.

use std::fs;

use crate::harness::*;

fn paths(pool: &Pool) -> Vec<String> {
    let (status, home) = (pool.status(), format!("{}/", pool.home.display()));
    let path = |disk: &serde_json::Value| disk["path"].as_str().unwrap().replace(&home, "");
    status["disks"].as_array().unwrap().iter().map(path).collect()
}

#[test]
fn a_script_is_warned_of_absent_folders_and_one_drive_and_goes_on() {
    let pool = Pool::unmounted(4);
    assert_says(&pool.mount(), &["d4 do not exist", "all 4 disks are folders on one drive"]);
    let status = pool.status();
    assert_eq!([&status["can_lose"], &status["can_lose_drives"]], [2, 0]);
    assert_says(&pool.run("status mnt --check"), &["warning: all 4 disks are folders on one"]);
    assert_says(&pool.run("disk add mnt d55"), &["d55 does not exist", "on the same drive"]);
    pool.refuses("disk add mnt d1/flexfs/shards", 1, &["among the other's files"]);
    assert_says(&pool.run("disk replace mnt d1 d66"), &["d66 does not exist"]);
}

#[test]
fn a_mistyped_disk_of_a_pool_that_exists_is_not_made_nor_advised_to_be_added() {
    let mut pool = Pool::new(3);
    pool.disks = "d1,d2,d33".into();
    let said = pool.remount();
    assert!(said.contains("does not exist") && !said.contains("disk add"), "{said}");
    assert!(!pool.disk(33).exists());
    assert_says(&pool.run("status mnt"), &["d33 was named as a disk"]);
}

#[test]
fn a_comma_in_the_name_of_a_folder_does_not_split_it() {
    for config in [None, Some("['a,b', 'c']"), Some("'a,b, c'")] {
        let mut pool = Pool::unmounted(0);
        ["a,b", "c"].iter().for_each(|name| fs::create_dir(pool.home.join(name)).unwrap());
        pool.disks = "a,b,c".into();
        match config {
            Some(disks) => {
                fs::write(pool.home.join("p.toml"), format!("mount = 'mnt'\ndisks = {disks}"))
                    .unwrap();
                pool.mount_by(&mut pool.command("mount p.toml"))
            }
            None => pool.mount(),
        };
        fs::create_dir(pool.home.join("x,y")).unwrap();
        pool.run("disk add mnt x,y");
        assert_eq!(paths(&pool), ["a,b", "c", "x,y"]);
    }
}

#[test]
fn a_list_that_has_been_split_stays_so_and_says_it() {
    let pool = Pool::unmounted(0);
    fs::write(pool.home.join("p.toml"), "mount = 'mnt'\ndisks = ['a,b', 'c']").unwrap();
    let mount = || pool.mount_by(&mut pool.command("mount p.toml"));
    assert_says(&mount(), &["its commas make it 2 disks"]);
    pool.unmount();
    fs::create_dir(pool.home.join("a,b")).unwrap();
    assert_says(&mount(), &["is a folder, but the pool's disks are"]);
    assert_eq!(paths(&pool), ["a", "b", "c"]);
}

#[test]
fn hidden_files_are_told_of_while_they_are_hidden() {
    let pool = Pool::unmounted(2);
    fs::create_dir(pool.path("")).unwrap();
    fs::write(pool.path("under"), "").unwrap();
    assert_says(&pool.mount(), &["is not empty, and the pool will hide"]);
    assert_says(&pool.status()["warnings"].to_string(), &["hides files"]);
    pool.unmount();
    fs::remove_file(pool.path("under")).unwrap();
    assert!(!(pool.mount() + &pool.run("status mnt")).contains("hide"));
}

#[test]
fn any_path_in_a_pool_names_it_but_unmounts_nothing() {
    let mut pool = Pool::new(2);
    pool.write("a/b/file", 1);
    assert_says(
        &succeed(pool.command("status .").current_dir(pool.path("a/b"))),
        &["mnt: healthy"],
    );
    pool.run("sync mnt/a/b/file");
    let top = format!("flexfs unmount {}", pool.home.join("mnt").display());
    pool.refuses("unmount mnt/a", 1, &[&top]);
    assert!(pool.is_mounted());
}

#[test]
fn a_mount_point_after_the_disks_gets_the_command_to_type() {
    let pool = Pool::unmounted(4);
    pool.refuses("mount --disks d1..4 mnt", 2, &["flexfs mount mnt --disks d1..4"]);
    assert!(!pool.disk(1).exists() && !pool.path("").exists());
}

#[test]
fn a_degraded_pool_says_that_a_disk_is_out_already() {
    let pool = Pool::with(8, "--code mds:k=5 --repair-after never");
    pool.unplug(&[1]);
    pool.wait_for_state("degraded");
    wait_until("the verdict is right", || {
        pool.run("status mnt")
            .contains("degraded, can lose any 2 disks besides the one that is out")
    });
}
