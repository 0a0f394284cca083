//! `--metrics` and `--on-event`.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::harness::watching::HOSTILE;
use crate::harness::*;

const METRICS: &str = "--metrics 127.0.0.1:0 --repair-after never";

#[test]
fn the_metrics_and_the_health_check_follow_the_pool() {
    let pool = Pool::with(4, METRICS);
    assert_eq!(pool.get("/healthz"), (200, "healthy, can lose any 2 disks\n".into()));
    pool.unplug(&[2]);
    wait_until("the check fails", || pool.get("/healthz").0 == 503);
    let missing = format!("flexfs_disk_state{{disk={:?},state=\"missing\"}} 1\n", pool.disk(2));
    wait_until("the disk is missing", || pool.get("/metrics").1.contains(&missing));
    assert!(pool.get("/metrics").1.contains("\nflexfs_can_lose_disks 1\n"));
    let address = pool.address();
    pool.unmount();
    assert!(TcpStream::connect(address).is_err());
}

#[test]
fn the_metrics_are_those_of_the_reference_and_the_alert_rules() {
    let metrics = Pool::with(2, METRICS).get("/metrics").1;
    let names = |text: &str| -> Vec<String> {
        let words = text.split(|it: char| !it.is_alphanumeric() && it != '_');
        words.filter(|word| word.starts_with("flexfs_")).map(String::from).collect()
    };
    let (served, listed) = (names(&metrics), names(include_str!("../../docs/reference.md")));
    for name in &served {
        assert!(listed.contains(name), "{name} is not in the reference");
    }
    for name in names(include_str!("../../config/alerts.yml")) {
        assert!(served.contains(&name), "{name} is not served");
    }
}

#[test]
fn the_server_refuses_what_is_wrong_or_large_and_drops_who_is_slow() {
    let pool = Pool::with(2, METRICS);
    let mut slow = pool.connect();
    slow.write_all(b"GET / HT").unwrap();
    assert_eq!(pool.get("/../d1").0, 404);
    assert_eq!(pool.request("POST / HTTP/1.1\r\nContent-Length: 99999999999").0, 405);
    assert_eq!(pool.request("nonsense").0, 400);
    assert_eq!(pool.request(&format!("GET / HTTP/1.1\r\nA: {}", "a".repeat(40 * KIB))).0, 431);
    assert_eq!(pool.request("HEAD / HTTP/1.1"), (200, String::new()));
    assert_eq!(slow.read_to_end(&mut Vec::new()).unwrap(), 0);
}

#[test]
fn a_taken_port_or_a_missing_program_is_refused_and_leaves_no_pool() {
    let (pool, taken) = (Pool::unmounted(3), TcpListener::bind("127.0.0.1:0").unwrap());
    let (mount, address) = (pool.mount_command(), taken.local_addr().unwrap().to_string());
    pool.refuses(&format!("{mount} --metrics {address}"), 1, &["cannot listen", &address]);
    pool.refuses(&format!("{mount} --on-event absent"), 1, &["absent", "not a program"]);
    assert!(pool.mount().contains("created a pool"));
    assert!(pool.status()["metrics"].is_null());
}

#[test]
fn a_failed_disk_and_its_repair_are_told_once_and_as_text() {
    let (mut pool, disk) = (Pool::unmounted(0), "$(false);`x`'\"");
    pool.disks = format!("d1..3,{disk}");
    pool.mount_with_events("");
    pool.write("file", MIB);
    pool.run("sync mnt");
    let disk = pool.home.join(disk);
    wait_until("the disk is deleted", || fs::remove_dir_all(&disk).is_ok());
    let told = pool.wait_for_event("disk-failed");
    assert!(told.contains(&format!("FLEXFS_DISK={};", disk.display())), "{told}");
    pool.run("repair mnt");
    wait_until("the repair is told", || {
        pool.events("repair-ended").iter().any(|told| told.contains("FLEXFS_STATE=healthy;"))
    });
    assert_eq!(pool.events("disk-failed").len(), 1);
    assert_eq!(pool.events("space-low").len() + pool.events("data-lost").len(), 0);
}

#[test]
fn damage_that_a_scrub_mends_is_told() {
    let mut pool = Pool::unmounted(3);
    pool.mount_with_events("exit 1");
    pool.write_and_damage("file", &[2]);
    assert!(pool.wait_for_event("damage-found").contains("FLEXFS_DAMAGED_FILES=0;"));
    let log = pool.status()["log"].as_str().unwrap().to_owned();
    wait_until("its failure is logged", || {
        fs::read_to_string(&log).unwrap().contains("hook\" failed: exit status: 1")
    });
}

#[test]
fn a_lost_file_is_told_and_its_name_stays_text_in_the_page() {
    let mut pool = Pool::unmounted(3);
    pool.set_options(METRICS);
    pool.mount_with_events("");
    pool.write_and_damage(HOSTILE, &[1, 2, 3]);
    assert!(pool.wait_for_event("data-lost").contains("FLEXFS_DAMAGED_FILES=1;"));
    wait_until("the page names it", || pool.get("/").1.contains("&lt;img src=x&gt;"));
    assert!(!pool.get("/").1.contains("<img"));
}

#[test]
fn an_event_program_that_hangs_holds_nothing_up() {
    let mut pool = Pool::unmounted(4);
    pool.mount_with_events(r#"while [ -e "$0" ]; do sleep 0.2; done"#);
    pool.unplug(&[1]);
    pool.wait_for_event("disk-failed");
    pool.write("file", MIB);
    pool.remount();
    pool.assert_intact();
    let log = fs::read_to_string(pool.status()["log"].as_str().unwrap()).unwrap();
    assert!(!log.contains("was killed"), "something has waited for it: {log}");
}
