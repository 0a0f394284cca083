//! Classes that fill up, and quotas of other users than root.

use crate::harness::*;

#[test]
fn a_full_class_spills_over_says_so_and_takes_its_data_back() {
    let mut pool = Pool::on_tmpfs(&[200; 4], "");
    for disk in 5..=7 {
        pool.keep(Tmpfs::at(&pool.disk(disk), 40));
    }
    pool.run("disk add mnt d5 d6 d7 --class ssd");
    pool.disks = "d1..d7".into();
    pool.shell("mkdir mnt/fast && $FLEXFS folder set mnt/fast class=ssd");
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
    let taken =
        (0..).take_while(|it| pool.try_write_synced(&format!("mirrored/{it}"), MIB).is_ok());
    let taken = taken.count();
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
