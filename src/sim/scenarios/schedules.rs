//! Scheduled snapshots, under a clock that the test sets.

use std::time::Duration;

use itertools::Itertools;

use super::pool::{Pool, is_intact, store, write, written_bytes};
use crate::format::stream::Place;
use crate::fs::snapshots::Schedule;
use crate::sim::daemon::Daemon;
use crate::sim::snapshots::send;

const HOUR: u64 = 3600;
/// 5 January 2026, at midnight.
const START: u64 = 1_767_571_200;

fn tick(Daemon { fs, .. }: &Daemon, schedule: &mut Schedule, keep: &str, now: u64) {
    if schedule.is_due(fs, Duration::from_secs(HOUR), now).unwrap() {
        schedule.run(fs, &keep.parse().unwrap(), now).unwrap();
    }
}

fn names(daemon: &Daemon) -> String {
    let all = daemon.fs.snapshots().unwrap();
    all.iter().map(|it| String::from_utf8_lossy(&it.name).replace("@GMT-2026.01.", "")).join(" ")
}

#[test]
fn missed_hours_give_one_snapshot_and_a_clock_that_is_put_back_does_not_stop_them() {
    let pool = Pool::new(2, "mds");
    let ((_process, daemon), mut schedule) = (pool.mount(), Schedule::default());
    let times = [1, 60, HOUR, HOUR - 5, HOUR + 1, 9 * HOUR + 70, 9 * HOUR + 99, 3 * HOUR, 4 * HOUR];
    for time in times {
        write(&daemon, &time.to_string(), 1);
        tick(&daemon, &mut schedule, "last=99", START + time);
    }
    assert_eq!(names(&daemon), "05-00.00.01 05-01.00.00 05-09.01.10 05-03.00.00 05-04.00.00");
}

#[test]
fn a_pool_that_was_only_read_gets_no_snapshot_and_its_disks_no_write() {
    let mut pool = Pool::new(2, "mds");
    pool.shape.keeps_atime = true;
    let ((_process, daemon), mut schedule) = (pool.mount(), Schedule::default());
    let file = store(&daemon, "file", 9);
    tick(&daemon, &mut schedule, "last=1", START);
    let (written, accessed) = (written_bytes(&daemon), daemon.fs.attr(file.node).unwrap().atime);
    assert!(is_intact(&daemon, &file, 9) && daemon.fs.attr(file.node).unwrap().atime > accessed);
    (1..4).for_each(|hour| tick(&daemon, &mut schedule, "last=1", START + hour * HOUR));
    assert_eq!((names(&daemon), written_bytes(&daemon)), ("05-00.00.00".into(), written));
    daemon.fs.write(&file, 0, b"x", false).unwrap();
    tick(&daemon, &mut schedule, "last=1", START + 4 * HOUR);
    assert_eq!(names(&daemon), "05-04.00.00");
}

#[test]
fn pruning_spares_what_a_person_named_what_is_in_use_and_what_was_last_sent() {
    let pool = Pool::new(2, "mds");
    let ((_process, daemon), mut schedule) = (pool.mount(), Schedule::default());
    let (fs, mut holds) = (&daemon.fs, Vec::new());
    fs.create_snapshot(b"@GMT-2026.01.01-00.00.00").unwrap();
    for hour in 0..7 {
        write(&daemon, &hour.to_string(), 1);
        tick(&daemon, &mut schedule, "last=1", START + hour * HOUR);
        let name = format!("@GMT-2026.01.05-0{hour}.00.00");
        match hour {
            0 => holds.push(fs.hold_snapshot(name.as_bytes(), "mounted").unwrap()),
            1..4 => drop(send(fs, &name, None, "", Place::default()).unwrap()),
            _ => {}
        }
    }
    assert_eq!(names(&daemon), "01-00.00.00 05-00.00.00 05-02.00.00 05-03.00.00 05-06.00.00");
}
