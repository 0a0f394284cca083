//! Quotas of trees, users and groups.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use libc::{EDQUOT, EXDEV};

use crate::harness::*;

const LIMIT: usize = 4 * MIB;

fn limited() -> Pool {
    let pool = Pool::new(4);
    pool.shell("mkdir -p mnt/limited/deep mnt/free && $FLEXFS folder set mnt/limited quota=4M");
    pool
}

fn used(pool: &Pool) -> u64 {
    pool.json("quota list mnt")["quotas"][0]["used_bytes"].as_u64().unwrap()
}

#[test]
fn a_tree_takes_its_quota_to_the_byte_and_df_shows_it() {
    let mut pool = limited();
    pool.write("limited/deep/most", LIMIT - MIB);
    assert_eq!(free_bytes(&pool.path("limited/deep")), MIB as u64);
    assert!(free_bytes(&pool.path("free")) > LIMIT as u64);
    let file = File::create(pool.path("limited/rest")).unwrap();
    file.write_all_at(&noise(1, MIB), 1 << 30).unwrap();
    assert_eq!(errno(file.write_all_at(b"x", 0)), Some(EDQUOT));
    file.write_all_at(&noise(2, MIB), 1 << 30).unwrap();
    file.sync_all().unwrap();
    drop(file);
    pool.assert_survives_a_crash();
    assert_eq!(used(&pool), LIMIT as u64);
    assert_eq!(errno(fs::write(pool.path("limited/more"), "x")), Some(EDQUOT));
    pool.delete("limited/deep/most");
    pool.write("limited/more", LIMIT - MIB);
}

#[test]
fn clones_links_renames_and_fallocate_cannot_get_round_it() {
    let mut pool = limited();
    pool.write("limited/inside", 3 * MIB);
    pool.write("free/folder/file", 2 * MIB);
    let path = |name| pool.path(name);
    assert_eq!(errno(fs::copy(path("limited/inside"), path("limited/clone"))), Some(EDQUOT));
    fs::remove_file(path("limited/clone")).unwrap();
    assert_eq!(errno(fs::hard_link(path("free/folder/file"), path("limited/link"))), Some(EXDEV));
    assert_eq!(errno(fs::hard_link(path("limited/inside"), path("free/link"))), Some(EXDEV));
    fs::hard_link(path("limited/inside"), path("limited/deep/link")).unwrap();
    for name in ["free/folder", "free/folder/file"] {
        assert_eq!(errno(fs::rename(path(name), path("limited/moved"))), Some(EDQUOT));
    }
    assert_says(&pool.shell("! fallocate -l 2M mnt/limited/room"), &["quota"]);
    assert_eq!(used(&pool), 3 * MIB as u64);

    pool.shell("rm mnt/limited/deep/link && mv mnt/limited/inside mnt/free/");
    pool.shell("mv mnt/free/folder mnt/limited/ && fallocate -l 1M mnt/limited/room");
    assert_eq!(used(&pool), 3 * MIB as u64);
}

#[test]
fn a_quota_counts_what_was_there_before_and_may_be_lifted() {
    let mut pool = Pool::new(4);
    pool.write("folder/file", 2 * MIB);
    assert_says(&pool.run("folder set mnt/folder quota=1M"), &["over the quota"]);
    assert_eq!(errno(pool.try_write("folder/more", 1)), Some(EDQUOT));
    pool.run("folder set mnt/folder quota=none");
    pool.write("folder/more", 1);

    let group = rustix::process::getegid().as_raw();
    pool.run(&format!("quota set mnt --group {group} 3M"));
    assert_eq!(used(&pool), 2 * MIB as u64 + 1);
    assert_eq!(errno(pool.try_write("elsewhere", MIB)), Some(EDQUOT));
    pool.refuses("quota set mnt --user no-such-user 1G", 2, &["no such user"]);
}

#[test]
fn a_file_that_is_replaced_while_it_is_open_makes_no_room() {
    let mut pool = limited();
    pool.write("limited/file", 3 * MIB);
    pool.write("free/file", 3 * MIB);
    let _open = File::open(pool.path("limited/file")).unwrap();
    assert_eq!(errno(fs::rename(pool.path("free/file"), pool.path("limited/file"))), Some(EDQUOT));
}
