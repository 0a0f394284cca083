//! A state folder that fills, fails or vanishes under a running mount.

use std::fs;

use crate::harness::*;

/// Asserts that the pool tells of the fault, and serves, commits and checkpoints all the same.
fn assert_goes_on_after(pool: &mut Pool, fault: impl FnOnce(&Pool)) {
    pool.mount_with_events("");
    pool.fill("before");
    pool.remount();
    assert!(pool.status()["meta_error"].is_null());

    fault(pool);
    (0..2000).for_each(|index| pool.write(&format!("during/{index}"), 100));
    pool.try_write_synced("synced", 3 * MIB).unwrap();
    let journals = files_under(&pool.disk(1).join("flexfs/journal"));
    assert!(!journals.is_empty());
    pool.run("compact mnt");
    wait_until("a checkpoint replaces the journal", || journals.iter().all(|it| !it.exists()));
    pool.wait_for_event("working-copy-failed");
    pool.assert_intact();
    pool.run("disk remove mnt d4");
    pool.write("unsynced", 5000);
}

fn assert_is_whole_at_the_next_mount(pool: &Pool) {
    pool.mount();
    pool.assert_intact();
    assert!(pool.status()["meta_error"].is_null());
}

#[test]
fn a_pool_goes_on_when_its_state_folder_fills() {
    let mut pool = Pool::unmounted(4);
    pool.keep(Tmpfs::at(&pool.home.join("state"), 32));
    assert_goes_on_after(&mut pool, |pool| drop(pool.shell("cat /dev/zero >state/theirs || true")));
    wait_until("the status says why", || pool.status()["meta_error"].is_string());
    pool.unmount();
    fs::remove_file(pool.home.join("state/theirs")).unwrap();
    assert_is_whole_at_the_next_mount(&pool);
}

#[test]
fn a_pool_goes_on_when_the_disk_of_its_state_folder_fails() {
    let mut pool = Pool::unmounted(4);
    let mut drive = Loop::ext4(&pool.home.join("state"), 128);
    assert_goes_on_after(&mut pool, |_| drive.shut_down());
    wait_until("the status says why", || pool.status()["meta_error"].is_string());
    pool.unmount();
    drive.detach();
    drive.mount();
    assert_is_whole_at_the_next_mount(&pool);
}

#[test]
fn a_pool_goes_on_when_its_state_folder_is_deleted() {
    let mut pool = Pool::unmounted(4);
    assert_goes_on_after(&mut pool, Pool::forget_state);
    pool.unmount();
    assert_is_whole_at_the_next_mount(&pool);
}
