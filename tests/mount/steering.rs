//! Pausing and cancelling jobs while they run, dry runs, and disks that are taken offline.

use std::process::Stdio;

use serde_json::json;

use crate::harness::*;

/// Its jobs take minutes.
fn slow_pool(disks: usize, options: &str) -> Pool {
    let mut pool = Pool::with(disks, &format!("--job-rate 1M {options}"));
    pool.write("file", 100 * MIB);
    pool.remount();
    pool
}

/// Runs a command that waits for a job, steers that once it has got going, and returns what the
/// command has failed with.
fn steer(pool: &Pool, command: &str, kind: &str, verb: &str) -> String {
    let waiting = pool.command(command).stderr(Stdio::piped()).spawn().unwrap();
    wait_until("the job has got going", || pool.job(kind)["done_bytes"].as_u64() > Some(0));
    pool.run(&format!("job {verb} mnt {kind}"));
    let output = waiting.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_paused_scrub_does_nothing_outlasts_a_remount_and_goes_on_at_its_own_rate() {
    let pool = slow_pool(4, "");
    assert_says(&steer(&pool, "scrub mnt", "scrub", "pause"), &["was paused", "/mnt scrub"]);
    pool.remount();
    pool.wait_until_idle();
    assert_eq!(pool.job("scrub")["done_bytes"], 0);
    assert_eq!(
        (&pool.job("scrub")["paused"], &pool.status()["scrubbed_at"]),
        (&json!(true), &json!(0))
    );
    assert!(!pool.log().contains("has ended"), "{}", pool.log());

    pool.run("job resume mnt scrub");
    pool.run("set mnt scrub_rate=100G");
    wait_until("the scrub has ended", || pool.history("job-ended").len() == 1);
    assert_ne!(pool.status()["scrubbed_at"], 0);
}

#[test]
fn a_scrub_that_an_unmount_breaks_off_has_not_ended() {
    let pool = slow_pool(4, "");
    pool.run("scrub mnt --background");
    wait_until("the job has got going", || pool.job("scrub")["done_bytes"].as_u64() > Some(0));
    pool.remount();
    assert!(!pool.log().contains("has ended"), "{}", pool.log());
    assert_eq!((pool.history("job-ended").len(), &pool.status()["scrubbed_at"]), (0, &json!(0)));
}

#[test]
fn a_cancelled_removal_keeps_the_disk_and_a_cancelled_conversion_the_code() {
    let mut pool = slow_pool(5, "--code mds:n=4,k=2");
    let holder = (1..=5).find(|it| pool.disk_status(*it)["stored_bytes"].as_u64() > Some(20 << 20));
    let remove = format!("disk remove mnt d{}", holder.unwrap());
    assert_says(&steer(&pool, &remove, "drain", "cancel"), &["was cancelled"]);
    assert_says(
        &steer(&pool, "convert mnt --code mds:k=4", "convert", "cancel"),
        &["was cancelled"],
    );
    pool.refuses("job cancel mnt convert", 1, &["no convert"]);
    pool.run("set mnt job_rate=none");
    pool.wait_until_settled();
    assert!((1..=5).all(|disk| pool.disk_status(disk)["state"] == "online"));
    assert_eq!(pool.status()["code"], "mds:n=4,k=2");
    pool.assert_survives(&[1, 2]);
}

#[test]
fn a_dry_run_changes_nothing_and_is_close_to_what_then_happens() {
    let mut pool = Pool::with(6, "--code mds:n=5,k=3");
    (0..6).for_each(|number| {
        pool.write(&number.to_string(), 20 * MIB);
        pool.remount();
    });
    pool.run("disk add mnt d7");
    let stored = || pool.total("stored_bytes") as i64;
    let commands = [
        "rebalance mnt",
        "disk replace mnt d2 d8",
        "disk remove mnt d3",
        "convert mnt --code mds:k=5",
    ];
    for command in commands {
        pool.wait_until_settled();
        let shape = || {
            (
                pool.status()["code"].clone(),
                [2, 3, 8].map(|it| pool.disk_status(it)["state"].clone()),
            )
        };
        let (before, stored_before) = (shape(), stored());
        let estimate = pool.json(&format!("{command} --dry-run"));
        assert_eq!(
            (shape(), stored(), &pool.status()["jobs"]),
            (before, stored_before, &json!([]))
        );
        assert_eq!(pool.disk(8).exists(), !pool.disk_status(8).is_null());

        let written =
            || (1..=8).map(|it| pool.disk_status(it)["written_bytes"].as_i64()).collect::<Vec<_>>();
        let written_before = written();
        pool.run(command);
        let gained = written()
            .into_iter()
            .zip(written_before)
            .filter_map(|(now, then)| Some(now? - then.unwrap_or(0)));
        let figure = |name: &str| estimate[name].as_i64().unwrap();
        let is_close =
            |found: i64, name| (found - figure(name)).abs() < figure(name) / 10 + 4 * MIB as i64;
        let gained = gained.sum();
        assert!(
            figure("written_bytes") > 8 * MIB as i64 && is_close(gained, "written_bytes"),
            "{command}: {gained} {estimate}"
        );
        assert!(is_close(stored_before - stored(), "freed_bytes"), "{command}: {estimate}");
        assert_eq!(pool.status()["can_lose"], estimate["can_lose"]);
    }
    pool.refuses("convert mnt --code mds:n=9,k=3 --dry-run", 2, &[]);
}

#[test]
fn status_announces_a_rebuild_and_the_command_that_it_names_stops_it() {
    let mut pool = Pool::unmounted(4);
    pool.set_options("--spare d5 --repair-after 1h");
    pool.mount_with_events("");
    pool.write("file", MIB);
    pool.unplug(&[2]);
    wait_until("it is announced", || pool.run("status mnt").contains("next   repair in 59m"));
    let upcoming = pool.status()["upcoming"].clone();
    assert_eq!(
        [&upcoming[0]["kind"], &upcoming.as_array().unwrap().last().unwrap()["kind"]],
        ["repair", "scrub"]
    );
    pool.run(upcoming[0]["stop_with"].as_str().unwrap().strip_prefix("flexfs ").unwrap());
    pool.run("set mnt repair_after=0s");
    pool.refuses("repair mnt", 1, &["d2 is offline", "disk online"]);
    assert_eq!(
        [&pool.disk_status(2)["state"], &pool.disk_status(5)["state"]],
        ["offline", "spare"]
    );
    assert!(pool.events("repair-ended").is_empty(), "{}", pool.all_events());

    pool.refuses("disk online mnt d2", 1, &["cannot take", "label is not there"]);
    pool.plug_in(&[2]);
    pool.run("disk online mnt d2");
    pool.wait_until_settled();
    pool.assert_survives(&[1, 3]);
}
