//! `set` and `reload`.

use std::fs;
use std::net::{TcpListener, TcpStream};

use serde_json::json;

use crate::harness::*;

#[test]
fn set_changes_all_of_its_settings_or_none() {
    let (mut pool, taken) = (Pool::new(3), TcpListener::bind("127.0.0.1:0").unwrap());
    let before = pool.status()["settings"].clone();
    for (setting, status, why) in [
        ("scrub_rat=1M", 2, "`scrub_rate`"),
        ("cache=1K", 2, "from 16 MiB"),
        ("meta=x", 2, "cannot change"),
        ("job_rate=3M", 2, "given twice"),
        ("on_event=absent", 1, "not a program"),
        ("options=allow_other", 1, "cannot be changed"),
        (&format!("metrics={}", taken.local_addr().unwrap()), 1, "cannot listen"),
    ] {
        pool.refuses(&format!("set mnt job_rate=2M {setting}"), status, &[why]);
    }
    assert_eq!(pool.status()["settings"], before);

    pool.run(
        "set mnt cache=16M read-policy=EAGER scrub_every=1s repair_after=90m metrics=127.0.0.1:0",
    );
    let settings = pool.status()["settings"].clone();
    let values = ["cache", "read_policy", "repair_after"].map(|key| settings[key].clone());
    assert_eq!(values, [json!(16 << 20), json!("eager"), json!("90m")]);
    pool.write("file", 40 * MIB);
    wait_until("a scrub has come by itself", || pool.status()["scrubbed_at"] != 0);
    pool.assert_intact();
    assert_eq!(pool.get("/healthz").0, 200);
    let address = pool.address();
    pool.run("set mnt metrics=none");
    wait_until("the port is closed", || TcpStream::connect(&address).is_err());
    assert_eq!(pool.history("settings-changed").len(), 2);
}

#[test]
fn an_event_program_can_be_taken_away_and_given_back() {
    let mut pool = Pool::unmounted(6);
    pool.mount_with_events("");
    pool.run("set mnt on_event=none");
    pool.unplug(&[1]);
    wait_until("it is in the history", || pool.history("disk-failed").len() == 1);
    pool.run("set mnt on_event=hook");
    pool.unplug(&[2]);
    assert_says(&pool.wait_for_event("disk-failed"), &["/d2;"]);
}

#[test]
fn reload_gives_what_a_new_mount_would() {
    let pool = Pool::unmounted(3);
    let write = |rest: &str| {
        fs::write(pool.home.join("p.toml"), format!("mount = 'mnt'\ndisks = 'd1..3'\n{rest}"))
            .unwrap()
    };
    write("job_rate = '5M'\ncache = '32M'");
    pool.mount_by(&mut pool.command("mount p.toml --cache 64M"));
    pool.run("set mnt scrub_every=1d");
    write("scrub_rate = '7M'\ncache = '48M'\nspare = 'd4'");
    assert_says(&pool.run("reload p.toml"), &["`cache` was given as a flag"]);
    let settings = pool.status()["settings"].clone();
    let values =
        ["job_rate", "scrub_rate", "cache", "scrub_every"].map(|key| settings[key].clone());
    assert_eq!(values, [json!(null), json!(7 << 20), json!(64 << 20), json!("30d")]);
    assert_eq!(pool.disk_status(4)["state"], "spare");

    write("scrub_rate = '9M'\njob_rate = 'fast'");
    pool.refuses("reload mnt", 2, &["line 4"]);
    assert_eq!(pool.status()["settings"], settings);
    pool.remount();
    pool.refuses("reload mnt", 1, &["no config file", "flexfs set"]);
}

#[test]
fn a_pool_is_mounted_though_its_port_is_taken_and_serves_once_that_is_free() {
    let (pool, taken) = (Pool::new(2), TcpListener::bind("127.0.0.1:0").unwrap());
    pool.unmount();
    let address = taken.local_addr().unwrap();
    let mount =
        format!("{} --no-create --metrics {address} --on-event absent", pool.mount_command());
    assert_says(&pool.mount_by(&mut pool.command(&mount)), &["cannot listen", "not a program"]);
    assert_says(&pool.status()["warnings"].to_string(), &["are not served until", "cannot be run"]);
    drop(taken);
    wait_until("it has the port", || pool.status()["metrics"] == address.to_string());
    assert!(!pool.status()["warnings"].to_string().contains("not served"));
}
