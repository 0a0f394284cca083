//! Jobs that are paused and cancelled, disks that are taken offline, and what the pool remembers.

use std::path::PathBuf;
use std::time::Duration;

use super::pool::{Pool, is_intact, status, store, work, written_bytes};
use crate::format::Role;
use crate::fs::EventKind;
use crate::jobs::JobName::{self, Convert, Drain, Repair, Scrub};
use crate::meta::Access;
use crate::pool::{Departure, DiskState, DiskStatus, PoolState};
use crate::sim::daemon::{Daemon, Process};
use crate::sim::faults::Dropout;

const LEN: usize = 100_000;

fn path(pool: &Pool, bay: usize) -> PathBuf {
    pool.machine.lock().bays[bay].path.clone()
}

fn disk(pool: &Pool, daemon: &Daemon, bay: usize) -> DiskStatus {
    status(daemon).disks.into_iter().find(|disk| disk.path == path(pool, bay)).unwrap()
}

fn history(daemon: &Daemon) -> Vec<String> {
    let events = daemon.fs.maintenance.events.all().unwrap();
    events.iter().map(|event| String::from_utf8_lossy(&event.kind).into()).collect()
}

fn jobs(daemon: &Daemon) -> Vec<(JobName, bool)> {
    while daemon.pool.jobs.step() {}
    status(daemon).jobs.iter().map(|job| (job.kind, job.paused)).collect()
}

#[test]
fn a_paused_scrub_waits_through_a_power_cut_and_has_not_ended() {
    let pool = Pool::new(4, "mds");
    let (process, daemon) = pool.mount();
    store(&daemon, "file", LEN);
    daemon.pool.steering.order(Scrub).unwrap();
    daemon.pool.steering.pause(Scrub).unwrap();
    pool.cut_power();
    drop((daemon, process));
    let (_process, daemon) = pool.mount();
    assert_eq!((jobs(&daemon), status(&daemon).scrubbed_at), (vec![(Scrub, true)], 0));
    daemon.pool.steering.resume(Scrub).unwrap();
    assert_eq!(jobs(&daemon), []);
    assert_ne!(status(&daemon).scrubbed_at, 0);
    assert!(
        history(&daemon).ends_with(&["job-paused", "job-resumed", "job-ended"].map(String::from))
    );
}

#[test]
fn a_cancelled_scrub_has_not_ended_and_does_not_start_again_at_once() {
    let pool = Pool::new(4, "mds");
    let (_process, daemon) = pool.mount();
    store(&daemon, "file", LEN);
    daemon.pool.control.configure(|it| it.scrub_every = Some(Duration::from_secs(3600)));
    daemon.pool.steering.order(Scrub).unwrap();
    daemon.pool.steering.cancel(Scrub).unwrap();
    assert_eq!((jobs(&daemon), status(&daemon).scrubbed_at), (vec![], 0));
    assert!(!history(&daemon).contains(&"job-ended".into()));
    assert!(daemon.pool.steering.cancel(Scrub).is_err());
}

#[test]
fn a_removal_or_a_conversion_that_is_cancelled_at_any_task_leaves_the_pool_as_it_was() {
    for (job, tasks) in
        [Drain, Convert].into_iter().flat_map(|job| (0..12).map(move |it| (job, it)))
    {
        let pool = Pool::new(5, "mds:n=4,k=2");
        let (_process, daemon) = pool.mount();
        let files = [0, 1, 2, 3].map(|number| store(&daemon, &format!("file{number}"), LEN));
        assert_eq!(jobs(&daemon), []);
        let before = daemon.fs.meta.roster();
        match job {
            Drain => drop(daemon.pool.members.retire(&path(&pool, 0), Departure::Rewrite).unwrap()),
            _ => daemon.pool.converter.convert("mds:n=5,k=3").unwrap(),
        }
        (0..tasks).for_each(|_| _ = daemon.pool.jobs.step());
        if daemon.pool.steering.cancel(job).is_err() {
            assert!(tasks > 2, "the {job} cannot be cancelled after {tasks} tasks");
            continue;
        }
        assert_eq!((jobs(&daemon), daemon.fs.meta.roster()), (vec![], before));
        assert_eq!(daemon.pool.converter.unconverted_bytes().unwrap(), 0);
        assert_eq!(status(&daemon).can_lose, 2);
        assert!(files.iter().all(|file| is_intact(&daemon, file, LEN)));
    }
}

#[test]
fn an_offline_disk_is_never_given_up_on_and_stays_offline_through_a_power_cut() {
    let mut pool = Pool::new(4, "mds");
    pool.shape.repair_after = Some(Duration::from_secs(3));
    let (process, daemon) = pool.mount();
    pool.add_spare(&daemon);
    let old = store(&daemon, "old", LEN);
    daemon.pool.offliner.take_offline(&path(&pool, 1)).unwrap();
    let new = store(&daemon, "new", LEN);
    pool.cut_power();
    drop((daemon, process));
    let (_process, daemon) = pool.mount();
    daemon.run_timers(60);
    work(&daemon, Repair);
    assert_eq!(disk(&pool, &daemon, 1).written_bytes, 0);
    assert_eq!(disk(&pool, &daemon, 1).state, DiskState::Offline);
    assert_eq!(daemon.fs.meta.roster().ids_with(Role::Spare).len(), 1);

    daemon.pool.offliner.bring_online(&path(&pool, 1)).unwrap();
    daemon.run_timers(5);
    let status = status(&daemon);
    assert_eq!((status.state, status.can_lose), (PoolState::Healthy, 2));
    assert!(is_intact(&daemon, &old, LEN) && is_intact(&daemon, &new, LEN));
}

#[test]
fn a_disk_that_the_pool_needs_is_not_taken_offline_nor_left_so_by_a_mount() {
    let pool = Pool::new(5, "mds:k=3");
    let (process, daemon) = pool.mount();
    let file = store(&daemon, "file", LEN);
    let offline = [0, 1, 2].map(|bay| daemon.pool.offliner.take_offline(&path(&pool, bay)).is_ok());
    assert_eq!(offline, [true, true, false]);
    drop((daemon, process));
    pool.unplug([4]);
    let (_process, daemon) = pool.mount();
    assert!(daemon.fs.syncer.is_writable() && is_intact(&daemon, &file, LEN));
    assert_eq!(status(&daemon).disks.iter().filter(|it| it.state == DiskState::Offline).count(), 1);
}

#[test]
fn an_offline_disk_can_be_taken_back_by_a_pool_that_has_stopped_for_lack_of_it() {
    let pool = Pool::new(5, "mds:k=3");
    let (_process, daemon) = pool.mount();
    let file = store(&daemon, "file", LEN);
    daemon.pool.offliner.take_offline(&path(&pool, 0)).unwrap();
    pool.unplug([3, 4]);
    daemon.run_timers(1);
    assert!(!daemon.fs.syncer.is_writable());
    daemon.pool.offliner.bring_online(&path(&pool, 0)).unwrap();
    daemon.run_timers(1);
    assert!(daemon.fs.syncer.is_writable() && is_intact(&daemon, &file, LEN));
}

#[test]
fn a_repair_is_announced_waits_while_it_is_paused_and_tells_of_its_spare_once() {
    let mut pool = Pool::new(4, "mds");
    pool.shape.repair_after = Some(Duration::from_secs(30));
    let (_process, daemon) = pool.mount();
    pool.add_spare(&daemon);
    store(&daemon, "file", LEN);
    pool.unplug([2]);
    daemon.run_timers(1);
    let next = status(&daemon).upcoming.remove(0);
    assert!(next.kind == Repair && next.reason.contains("on a spare"), "{next:?}");
    assert_eq!(disk(&pool, &daemon, 2).identity.device.unwrap(), "drive 2");

    daemon.pool.steering.pause(Repair).unwrap();
    daemon.run_timers(60);
    assert!(
        status(&daemon).upcoming.is_empty() && !history(&daemon).contains(&"spare-used".into())
    );
    daemon.pool.steering.resume(Repair).unwrap();
    daemon.run_timers(60);
    let alerts = daemon.fs.maintenance.events.take_alerts();
    assert_eq!(Vec::from_iter(alerts.iter().map(|event| event.kind)), [EventKind::SpareUsed]);
    assert_eq!(status(&daemon).state, PoolState::Healthy);
}

#[test]
fn errors_last_across_mounts_follow_their_disk_and_are_told_as_they_double() {
    let pool = Pool::new(4, "mds");
    let (process, daemon) = pool.mount();
    store(&daemon, "file", LEN);
    work(&daemon, Scrub);
    assert!(status(&daemon).disks.iter().all(|disk| disk.lifetime_errors() == 0));
    pool.drop_out([1], Dropout::FailsWrites);
    store(&daemon, "more", LEN);
    while disk(&pool, &daemon, 1).lifetime_io_errors < 10 {
        daemon.run_timers(600);
    }
    daemon.pool.save_records().unwrap();
    let errors = disk(&pool, &daemon, 1).lifetime_io_errors;
    assert_eq!(
        history(&daemon).iter().filter(|it| *it == "disk-errors").count() as u32,
        1 + (errors / 10).ilog2()
    );
    drop((daemon, process));

    pool.restore();
    let paths = [1, 3].map(|bay| path(&pool, bay));
    let mut machine = pool.machine.lock();
    [machine.bays[3].path, machine.bays[1].path] = paths;
    machine.state_folder.clear();
    drop(machine);
    let (_process, daemon) = pool.mount();
    let counts =
        [1, 3].map(|bay| disk(&pool, &daemon, bay)).map(|it| (it.io_errors, it.lifetime_io_errors));
    assert_eq!(counts, [(0, errors), (0, 0)]);
    daemon.pool.members.clear_errors(&path(&pool, 1)).unwrap();
    assert_eq!(disk(&pool, &daemon, 1).lifetime_errors(), 0);
}

#[test]
fn the_history_keeps_its_last_thousand_events_and_is_written_only_when_it_grows() {
    let pool = Pool::new(3, "mds");
    let (process, daemon) = pool.mount();
    for number in 0..1500 {
        daemon.fs.maintenance.events.announce(EventKind::JobOrdered, number.to_string());
        if number % 400 == 0 {
            daemon.run_timers(5);
        }
    }
    daemon.run_timers(30);
    let written = written_bytes(&daemon);
    daemon.run_timers(30);
    assert_eq!(written_bytes(&daemon), written);
    drop((daemon, process));
    let (_process, daemon) = pool.mount();
    let rows = daemon.fs.meta.with(|rows| rows.all::<crate::format::EventRow>()).unwrap();
    assert_eq!((rows.len(), &rows[0].message[..]), (1000, &b"500"[..]));
}

#[test]
fn a_destruction_that_is_cut_short_can_be_run_again() {
    let pool = Pool::new(4, "mds");
    let (process, daemon) = pool.mount();
    store(&daemon, "file", LEN);
    drop((daemon, process));
    for calls in 0..10 {
        let pool = pool.copy();
        let process = Process::start(&pool.machine).unwrap();
        pool.machine.lock().set_fuse(Some(calls));
        assert!(process.destroy().is_err() || !process.is_running());
        drop(process);
        pool.machine.lock().set_fuse(None);
        Process::start(&pool.machine).unwrap().destroy().unwrap();
        assert!(
            pool.machine.lock().bays.iter().all(|bay| bay.drive.files().next().is_none()),
            "{calls}"
        );
        assert!(
            Process::start(&pool.machine).unwrap().mount(&pool.shape, Access::Salvage).is_err()
        );
    }
}

#[test]
fn no_other_job_does_the_work_of_a_paused_removal() {
    let pool = Pool::new(5, "mds");
    let (_process, daemon) = pool.mount();
    store(&daemon, "file", LEN);
    daemon.pool.members.retire(&path(&pool, 0), Departure::Rewrite).unwrap();
    daemon.pool.steering.pause(Drain).unwrap();
    let share = disk(&pool, &daemon, 0).stored_bytes;
    assert_eq!(jobs(&daemon), [(Drain, true)]);
    assert!(share > 0 && disk(&pool, &daemon, 0).stored_bytes == share);
}

#[test]
fn a_mount_turns_to_an_offline_disk_if_too_few_others_take_writes() {
    let pool = Pool::new(4, "mds");
    let (process, daemon) = pool.mount();
    let file = store(&daemon, "file", LEN);
    daemon.pool.offliner.take_offline(&path(&pool, 0)).unwrap();
    drop((daemon, process));
    pool.drop_out([3], Dropout::FailsWrites);
    let (_process, daemon) = pool.mount();
    assert!(daemon.fs.syncer.is_writable() && is_intact(&daemon, &file, LEN));
}
