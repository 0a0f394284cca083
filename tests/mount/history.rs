//! The history, the events and the log tell what has happened, and nothing else.

use rustix::process::Signal;

use crate::harness::*;

#[test]
fn a_crash_is_told_and_an_unmount_is_none_even_on_a_new_machine() {
    let pool = Pool::new(3);
    pool.unmount();
    pool.forget_state();
    pool.mount();
    assert!(!pool.log().contains("crash"));
    pool.end_daemon(Signal::KILL);
    pool.mount();
    assert_says(&pool.log(), &["recovered after a crash"]);
    let history = pool.json("history mnt");
    let kinds: Vec<_> =
        history["events"].as_array().unwrap().iter().map(|it| &it["kind"]).collect();
    assert_eq!(kinds, ["created", "mounted", "unmounted", "mounted", "crash-recovered", "mounted"]);
}

#[test]
fn a_failure_is_followed_by_one_spare_and_only_then_by_the_end_of_the_repair() {
    let mut pool = Pool::unmounted(4);
    pool.set_options("--spare d5 --repair-after never");
    pool.mount_with_events("");
    pool.fill("tree");
    pool.run("sync mnt");
    // With something else in its folder, it cannot be rebuilt in place.
    pool.unplug(&[2]);
    std::fs::write(pool.disk(2), "").unwrap();
    pool.wait_for_event("disk-failed");
    pool.wait_until_idle();
    assert_eq!(pool.all_events().lines().count(), 1, "{}", pool.all_events());
    pool.run("set mnt repair_after=0s");
    assert_says(&pool.wait_for_event("repair-ended"), &["FLEXFS_STATE=healthy;"]);
    assert_says(&pool.events("spare-used").concat(), &["/d2;", "on the spare"]);
    assert_eq!(pool.all_events().lines().count(), 3, "{}", pool.all_events());
}

#[test]
fn damage_names_its_disk_and_counts_against_it_for_life() {
    let mut pool = Pool::unmounted(4);
    pool.set_options("--metrics 127.0.0.1:0");
    pool.mount_with_events("");
    pool.write_and_damage("file", &[3]);
    assert_says(&pool.wait_for_event("damage-found"), &["/d3;", "was found on"]);
    assert_says(&pool.log(), &[&format!("found damage on {:?}", pool.disk(3))]);
    pool.unmount();
    pool.forget_state();
    pool.mount();
    let errors = |name: &str| {
        let listing = pool.json("disk list mnt");
        Vec::from_iter(listing["disks"].as_array().unwrap().iter().map(|it| it[name] != 0))
    };
    assert_eq!(errors("lifetime_checksum_errors"), [false, false, true, false]);
    assert_eq!([errors("checksum_errors"), errors("lifetime_io_errors")], [[false; 4]; 2]);
    assert_says(
        &pool.get("/metrics").1,
        &["flexfs_disk_lifetime_checksum_errors{", "flexfs_disk_info{"],
    );
    assert_says(&pool.get("/").1, &["Warning: ", "Next: scrub in 30 days"]);
    pool.run("disk clear mnt d3");
    pool.remount();
    assert_eq!(errors("lifetime_checksum_errors"), [false; 4]);
}

#[test]
fn the_pools_own_searches_and_rebuilds_are_no_errors() {
    let mut pool = Pool::new(4);
    pool.fill("tree");
    pool.run("compact mnt");
    pool.destroy(&[2]);
    pool.remount();
    pool.run("repair mnt");
    pool.run("disk replace mnt d1 d5");
    pool.run("scrub mnt");
    let counters =
        ["io_errors", "checksum_errors", "lifetime_io_errors", "lifetime_checksum_errors"];
    assert_eq!(counters.map(|name| pool.total(name)), [0; 4]);
    assert_eq!(pool.history("disk-given-up").len(), 1);
}
