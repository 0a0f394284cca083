//! Bad input gets a message with the cause and the remedy, and changes nothing.

use std::fs;
use std::os::unix::fs::symlink;

use rustix::process::Signal;

use crate::harness::*;

fn changes_nothing(pool: &Pool, command: &str, status: i32, words: &[&str]) {
    let look = || {
        let mut tree = describe_tree(&pool.home);
        // Folders that were made and removed again leave only their parent's time behind.
        tree.retain(|path, _| !path.starts_with("state"));
        tree.iter_mut()
            .filter(|(path, _)| pool.home.join(path).is_dir())
            .for_each(|it| it.1.clear());
        tree
    };
    let before = look();
    pool.refuses(command, status, words);
    assert_eq!(look(), before, "{command}");
}

#[test]
fn wrong_arguments_create_nothing() {
    let pool = Pool::unmounted(4);
    fs::create_dir(pool.disk(1)).unwrap();
    symlink("d1", pool.home.join("link")).unwrap();
    fs::write(pool.home.join("file"), "not a folder").unwrap();
    for (disks, status, words) in [
        ("d4..d1", 2, &["counts down", "d1..d12"][..]),
        ("d1..e4", 2, &["not a range"]),
        ("d1..d300", 2, &["256"]),
        ("d1", 2, &["2 to 256 disks"]),
        ("d1..d3,d2", 1, &["same folder", "once"]),
        ("d1..d3,link", 1, &["\"link\"", "same folder"]),
        ("d1..d3,mnt/d4", 1, &["inside the mount point", "somewhere else"]),
        ("d1..d3,file", 1, &["file", "must be a folder"]),
        ("d1..d3,/proc/d4", 1, &["/proc/d4", "can write to"]),
        ("d1..d4 --code mds:k=9", 2, &["mds:n=4"]),
        ("d1..d4 --code raid", 2, &["raid", "mds"]),
        ("d1..d4 -o fast", 2, &["\"fast\"", "allow_other"]),
        ("d1..d4 --meta mnt/meta.db", 1, &["inside the mount point"]),
        ("d1..d4 --meta file", 1, &["not a working copy", "--meta"]),
        ("d1..d4 --read-only", 1, &["no pool"]),
    ] {
        changes_nothing(&pool, &format!("mount mnt --disks {disks}"), status, words);
    }
    changes_nothing(&pool, "mount file --disks d1..d4", 1, &["as a mount point"]);
    changes_nothing(&pool, "unmount mnt", 1, &["no pool is mounted"]);
}

#[test]
fn disks_of_two_pools_and_another_code_are_refused() {
    let mut pool = Pool::new(4);
    pool.unmount();
    pool.disks = "d5..d8".into();
    pool.mount();
    pool.unmount();
    changes_nothing(&pool, "mount mnt --disks d1..d8", 1, &["different pools", "one pool only"]);
    changes_nothing(
        &pool,
        "mount mnt --disks d1..d4 --code mds:k=3",
        1,
        &["mds:n=4,k=3/2", "flexfs convert"],
    );
    pool.shell("cp -a d1 copy");
    changes_nothing(&pool, "mount mnt --disks d1..d4,copy", 1, &["copy of the other"]);
}

#[test]
fn a_pool_that_is_mounted_is_not_mounted_again() {
    let mut pool = Pool::new(3);
    pool.write("file", MIB);
    pool.refuses("mount mnt --disks d1..d3", 1, &["already mounted", "unmount"]);
    pool.refuses("mount other --disks d1..d3", 1, &["already mounted at", "mnt"]);
    pool.refuses("check --disks d1..d3", 1, &["already mounted at"]);
    assert!(!pool.home.join("other").exists());
    pool.assert_intact();
}

#[test]
fn another_pool_whose_daemon_is_stuck_does_not_hold_up_a_refusal() {
    let (stuck, pool) = (Pool::new(3), Pool::new(3));
    let pid = stuck.status()["pid"].as_i64().unwrap() as i32;
    signal(pid, Signal::STOP);
    let mut check = pool.program("timeout");
    let check =
        check.args(["30", env!("CARGO_BIN_EXE_flexfs"), "check", "--disks", "d1..d3"]).output();
    signal(pid, Signal::CONT);
    assert!(String::from_utf8_lossy(&check.unwrap().stderr).contains("already mounted at"));
}

#[test]
fn too_many_missing_disks_are_named() {
    let mut pool = Pool::new(12);
    pool.write("file", MIB);
    pool.unmount();
    pool.unplug(&[2, 3, 7, 8, 9]);
    let words = ["5 of 12 disks are missing", "d7", "can lose 4", "--salvage"];
    changes_nothing(&pool, &pool.mount_command(), 1, &words);
}

#[test]
fn a_busy_pool_stays_mounted_unless_that_is_forced() {
    let mut pool = Pool::new(3);
    pool.write("file", MIB);
    let open = fs::File::open(pool.path("file")).unwrap();
    pool.refuses("unmount mnt", 1, &["busy", "--force"]);
    pool.write("later", MIB);
    pool.run("unmount mnt --force");
    pool.mount();
    pool.assert_intact();
    drop(open);
}
