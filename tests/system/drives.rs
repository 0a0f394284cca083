//! Which drive each disk is on, on real block devices.

use std::fs;

use serde_json::json;

use crate::harness::*;

/// `d1`, `d3` and so on are ext4, and the others XFS.
fn drives(pool: &Pool, count: usize) -> Vec<Loop> {
    let drive = |number| match number % 2 {
        1 => Loop::ext4(&pool.disk(number), 320),
        _ => Loop::xfs(&pool.disk(number)),
    };
    (1..=count).map(drive).collect()
}

/// Types an answer at a command on a terminal. Returns what the screen shows, and the status.
fn on_a_terminal(pool: &Pool, words: &str, answer: &str) -> String {
    let command = format!("{} {words}", env!("CARGO_BIN_EXE_flexfs"));
    pool.shell(&format!(
        "echo {answer} | timeout 60 script -qec '{command}' /dev/null && echo done || echo refused"
    ))
}

#[test]
fn a_slip_is_asked_about_on_a_terminal_and_stays_in_the_status_until_it_is_mended() {
    let mut pool = Pool::unmounted(4);
    pool.keep(drives(&pool, 4));
    let said = on_a_terminal(&pool, "mount mnt --disks d1..3,d44", "n");
    assert_says(&said, &["d44 does not exist", "Go ahead?", "nothing was changed", "refused"]);
    assert!(!pool.disk(44).exists() && !pool.disk(1).join("flexfs").exists());
    let said = on_a_terminal(&pool, "create --disks d1..4", "n");
    assert!(said.contains("done") && !said.contains("Go ahead?"), "{said}");
    assert!(!pool.mount().contains("warning"));
    assert_eq!(
        (&pool.status()["warnings"], &pool.status()["can_lose_drives"]),
        (&json!([]), &json!(2))
    );

    for command in ["disk add mnt d55", "disk replace mnt d1 d55"] {
        assert_says(&on_a_terminal(&pool, command, "n"), &["Go ahead?", "refused"]);
    }
    assert!(!pool.disk(55).exists());
    assert_says(&on_a_terminal(&pool, "disk add mnt d2/more", "y"), &["on the same drive", "done"]);
    assert_says(
        &pool.run("status mnt"),
        &["can lose any 2 disks, but only 1 drive", "are on one drive"],
    );
    pool.run("disk remove mnt d2/more");
    assert_eq!(pool.status()["warnings"], json!([]));
}

#[test]
fn a_disk_on_the_system_disk_is_told_of() {
    let mut pool = Pool::unmounted(2);
    pool.keep(drives(&pool, 2));
    pool.mount();
    let bare = tempfile::tempdir_in("/").unwrap();
    let said = pool.run(&format!("disk add mnt {}", bare.path().display()));
    assert_says(&said, &["is on the system disk"]);
    assert_says(&pool.status()["warnings"].to_string(), &["is on the system disk"]);
    pool.unmount();
}

#[test]
fn bind_mounts_of_one_file_system_are_one_drive_and_count_once_in_df() {
    let mut pool = Pool::unmounted(4);
    pool.keep(Loop::ext4(&pool.home.join("all"), 200));
    let script = format!(
        "for d in d1 d2 d3 d4; do mkdir $d all/$d; mount --bind all/$d $d; done
         flexfs=\"timeout 60 {}\"
         $flexfs mount mnt --disks d1..4 2>/dev/null
         trap '$flexfs unmount mnt' EXIT
         $flexfs status mnt --json",
        env!("CARGO_BIN_EXE_flexfs")
    );
    let said = succeed(pool.program("unshare").args(["--mount", "bash", "-euc", &script]));
    let status: serde_json::Value = serde_json::from_str(&said).unwrap();
    let free = status["space"]["free_bytes"].as_u64().unwrap() as usize;
    assert!((60 * MIB..100 * MIB).contains(&free), "{free}");
    assert_eq!(status["can_lose_drives"], 0);
}

#[test]
fn a_drive_is_remembered_when_it_is_gone_and_a_blank_one_is_not_called_unmounted() {
    let mut pool = Pool::unmounted(4);
    let mut drives = drives(&pool, 4);
    pool.set_options("--repair-after never");
    pool.mount();
    pool.fill("tree");
    for number in [1, 2] {
        let (disk, known) =
            (pool.disk_status(number), pool.shell(&format!("findmnt -no SOURCE d{number}")));
        let uuid = pool.shell(&format!("blkid -p -o value -s UUID {known}"));
        assert_eq!([&disk["device"], &disk["file_system"]], [known.trim(), uuid.trim()]);
    }
    let before = pool.disk_status(2);
    pool.unmount();
    drives.remove(1).try_unmount().unwrap();
    pool.forget_state();
    pool.mount();
    wait_until("it is missed", || pool.disk_status(2)["note"] == "its file system is not mounted");
    assert_eq!(pool.disk_status(2)["file_system"], before["file_system"]);
    assert_says(&pool.run("disk list mnt"), &[before["device"].as_str().unwrap()]);

    fs::remove_file(pool.home.join("d2.img")).unwrap();
    drives.push(Loop::ext4(&pool.disk(2), 320));
    wait_until("it is seen", || pool.run("status mnt").contains("another file system is there"));
    let advice = pool.status()["advice"][0].as_str().unwrap().lines().next().unwrap().to_owned();
    assert!(!pool.run(advice.rsplit_once(": flexfs ").unwrap().1).contains("warning"));
    assert_ne!(pool.disk_status(2)["file_system"], before["file_system"]);
    pool.run("status mnt --check");
    pool.keep(drives);
}

#[test]
fn an_offline_disk_can_be_unmounted_and_checked_while_the_pool_is_written_to() {
    let mut pool = Pool::unmounted(4);
    let mut drives = drives(&pool, 4);
    pool.set_options("--repair-after 0s");
    pool.mount_with_events("");
    for number in [1, 2] {
        pool.fill(&format!("before{number}"));
        pool.run(&format!("disk offline mnt d{number}"));
        drives[number - 1].try_unmount().unwrap();
        pool.fill(&format!("meanwhile{number}"));
        pool.remount();
        drives[number - 1].check();
        drives[number - 1].mount();
        pool.run(&format!("disk online mnt d{number}"));
        pool.wait_until_settled();
    }
    assert_eq!(pool.total("lifetime_io_errors") + pool.total("outages"), 0);
    assert!(pool.events("disk-failed").is_empty() && pool.events("disk-given-up").is_empty());
    pool.unmount();
    drives.drain(2..).for_each(|drive| drive.try_unmount().unwrap());
    pool.set_options("--read-only");
    pool.mount();
    pool.assert_intact();
    pool.keep(drives);
}
