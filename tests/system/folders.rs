//! Settings and classes on disks that fill up, and quotas of other users than root.

use std::fs;

use crate::harness::*;

/// On disks of so many MiB each, with the folder `fast` in the class `ssd`.
fn with_ssds(usual: &[usize], ssds: &[usize]) -> Pool {
    let (mut pool, first) = (Pool::on_tmpfs(usual, ""), usual.len() + 1);
    (first..).zip(ssds).for_each(|(disk, size)| pool.keep(Tmpfs::at(&pool.disk(disk), *size)));
    pool.disks = format!("d1..d{}", usual.len() + ssds.len());
    pool.run(&format!("disk add mnt d{first}..{} --class ssd", usual.len() + ssds.len()));
    pool.shell("mkdir mnt/fast && $FLEXFS folder set mnt/fast class=ssd");
    pool
}

/// Returns how many MiB it has taken.
fn fill_up(pool: &mut Pool, folder: &str) -> usize {
    (0..).take_while(|it| pool.try_write_synced(&format!("{folder}/{it}"), MIB).is_ok()).count()
}

#[test]
fn a_full_class_spills_over_says_so_and_takes_its_data_back() {
    let mut pool = with_ssds(&[200; 4], &[40; 3]);
    (0..12).for_each(|index| pool.try_write_synced(&format!("fast/{index}"), 10 * MIB).unwrap());
    let spilled = |pool: &Pool| pool.status()["classes"][1]["spilled_bytes"].as_u64().unwrap();
    assert!(spilled(&pool) > 30 * MIB as u64);
    assert_says(&pool.run("status mnt"), &["ssd", "spilled"]);
    wait_until("it is announced", || !pool.history("class-full").is_empty());
    pool.assert_survives_a_crash();

    (0..10).for_each(|index| pool.delete(&format!("fast/{index}")));
    pool.run("compact mnt");
    wait_until("it is back", || spilled(&pool) == 0);
    pool.assert_survives_a_crash();
}

#[test]
fn df_of_a_folder_says_what_it_takes_and_a_setting_that_cannot_fit_is_refused() {
    let mut pool = Pool::on_tmpfs(&[60; 4], "--code mds:k=3");
    pool.write("large/file", 70 * MIB);
    pool.refuses("folder set mnt/large code=mirror:4", 1, &["there is room for"]);
    pool.shell("mkdir mnt/mirrored && $FLEXFS folder set mnt/mirrored code=mirror:4");
    let promised = free_bytes(&pool.path("mirrored")) as usize / MIB;
    let taken = fill_up(&mut pool, "mirrored");
    assert!(promised > 10 && taken.abs_diff(promised) <= 3, "{taken} MiB, and not {promised}");
    pool.assert_survives_a_crash();
}

#[test]
fn a_users_quota_holds_in_all_folders_and_against_chown() {
    let pool = Pool::with(4, "-o allow_other");
    let said = pool.shell(
        "chmod 755 . && mkdir -m 777 mnt/a mnt/b && $FLEXFS quota set mnt --user nobody 3M
         user() { setpriv --reuid=65534 --regid=65534 --clear-groups \"$@\"; }
         user dd if=/dev/urandom of=mnt/a/file bs=1M count=2 status=none
         user df -B1M --output=avail mnt/b
         user dd if=/dev/urandom of=mnt/b/file bs=1M count=2 status=none && exit 1
         head -c 2M /dev/urandom >mnt/roots
         chown nobody mnt/roots && exit 1
         rm mnt/a/file && chown nobody mnt/roots",
    );
    assert_eq!(said.matches("Disk quota exceeded").count(), 2, "{said}");
    assert!(said.lines().any(|line| line.trim() == "1"), "{said}");
    assert_eq!(pool.json("quota list mnt")["quotas"][0]["used_bytes"], 3 * MIB);
}

#[test]
fn compaction_comes_to_rest_on_data_that_shrinks_to_almost_nothing() {
    let pool = Pool::on_tmpfs(&[128; 4], "");
    pool.run("folder set mnt compression=lz4");
    pool.shell("head -c 100M /dev/zero >mnt/zeros && timeout 60 $FLEXFS compact mnt");
    pool.wait_until_idle();
    assert!(pool.total("written_bytes") < 100 * MIB as u64);
}

#[test]
fn data_that_is_unpacked_in_the_background_leaves_room_for_users_and_can_go_back() {
    let mut pool = Pool::on_tmpfs(&[60; 4], "");
    pool.shell("mkdir mnt/packed && $FLEXFS folder set mnt/packed compression=zstd");
    fs::write(pool.path("packed/text"), text(1, 200 * MIB)).unwrap();
    pool.shell("$FLEXFS sync mnt && mv mnt/packed/text mnt/");
    wait_until("it finds no room", || pool.job("convert")["error"].is_string());
    pool.try_write_synced("more", 2 * MIB).unwrap();
    pool.shell("mv mnt/text mnt/packed/ && $FLEXFS folder set mnt/packed compression=zstd");
    assert!(read_cold(&pool.path("packed/text")).unwrap() == text(1, 200 * MIB));
}

#[test]
fn fallocate_sets_room_aside_under_the_folders_code_and_in_its_class() {
    for is_set_afterwards in [false, true] {
        let mut pool = Pool::on_tmpfs(&[60; 4], "--code mds:k=3");
        let steps = ["$FLEXFS folder set mnt/db code=mirror:4", "fallocate -l 30M mnt/db/file"];
        let [first, second] = if is_set_afterwards { [steps[1], steps[0]] } else { steps };
        pool.shell(&format!("mkdir mnt/db && {first} && {second}"));
        fill_up(&mut pool, "other");
        pool.shell("dd if=/dev/urandom of=mnt/db/file bs=1M count=30 conv=notrunc,fsync");
    }
    let mut pool = with_ssds(&[40; 2], &[200; 2]);
    pool.shell("fallocate -l 150M mnt/fast/file");
    pool.try_write_synced("other", 20 * MIB).unwrap();
}

#[test]
fn room_past_the_end_of_a_small_file_is_kept_in_the_class_that_it_will_grow_into() {
    for afterwards in ["true", "fallocate -n -l 4K mnt/fast/file"] {
        let mut pool = with_ssds(&[40; 4], &[100; 2]);
        pool.run("folder set mnt/fast class=inherit small_class=ssd");
        pool.shell("touch mnt/fast/file && fallocate -n -o 4K -l 40M mnt/fast/file");
        pool.remount();
        pool.shell(afterwards);
        fill_up(&mut pool, "other");
        pool.shell("dd if=/dev/urandom of=mnt/fast/file bs=1M count=40 conv=notrunc,fsync");
    }
}

#[test]
fn a_code_under_which_the_room_that_is_set_aside_cannot_fit_is_refused() {
    let pool = Pool::on_tmpfs(&[60; 4], "--code mds:k=3");
    pool.shell("mkdir mnt/db && fallocate -l 70M mnt/db/file");
    pool.refuses("folder set mnt/db code=mirror:4 --yes", 1, &["there is room for"]);
    pool.run("folder set mnt/db code=mirror:2 --yes");
}

#[test]
fn a_full_class_that_loses_a_disk_is_repaired_onto_the_others() {
    let mut pool = with_ssds(&[200; 4], &[30; 3]);
    (0..8).for_each(|index| pool.try_write_synced(&format!("fast/{index}"), 10 * MIB).unwrap());
    pool.unmount();
    pool.shell("rm -r d6/flexfs && mount -o remount,ro d6");
    pool.mount();
    pool.run("repair mnt");
    assert_eq!(pool.status()["can_lose"], 1);
    pool.assert_intact();
}

#[test]
fn a_class_cannot_be_removed_into_a_full_pool() {
    let mut pool = with_ssds(&[30; 2], &[100; 2]);
    pool.run("folder set mnt/fast class=inherit");
    (0..6).for_each(|index| pool.try_write_synced(&index.to_string(), 10 * MIB).unwrap());
    pool.refuses("disk remove mnt d4", 1, &["the class ssd holds"]);
}

#[test]
fn full_disks_of_another_class_do_not_stop_commits() {
    let mut pool = with_ssds(&[100; 2], &[20; 2]);
    pool.run("folder set mnt/fast class=inherit");
    for index in 0..12 {
        pool.shell("for disk in d3 d4; do cat /dev/zero >>$disk/other 2>/dev/null || true; done");
        pool.try_write_synced(&index.to_string(), 400_000).unwrap();
    }
    pool.assert_survives_a_crash();
}

#[test]
fn room_in_another_class_does_not_have_narrow_data_rewritten_at_each_mount() {
    let mut pool = with_ssds(&[30, 300, 300], &[100; 3]);
    pool.try_write_synced("file", 100 * MIB).unwrap();
    pool.remount();
    pool.remount();
    pool.run("repair mnt");
    pool.wait_until_idle();
    assert!(pool.total("written_bytes") < 20 * MIB as u64);
}
