//! Work that follows the change and not the pool, counted in rows and bytes.

use itertools::Itertools;

use super::pool::{
    Pool, delete, is_intact, long_name, make_many, shard_names, status, store, work, write,
    written_bytes,
};
use crate::disk::Lane;
use crate::fs::{Allocate, Fs, Handle, Node, Seek, SetAttr};
use crate::jobs::JobName;
use crate::meta::CheckpointKind::Full;
use crate::sim::Rng;
use crate::sim::daemon::Daemon;
use crate::sim::drive::Rot;
use crate::store::Tuning;

const EXTENTS: u64 = 8000;

/// A file of one-byte extents, with a hole after each.
fn scatter(fs: &Fs, file: &Handle) {
    (0..EXTENTS).for_each(|at| _ = fs.write(file, 2 * at, b"x", false).unwrap());
    fs.syncer.sync().unwrap();
}

fn finish_jobs(daemon: &Daemon) {
    while daemon.pool.jobs.step() {}
}

#[test]
fn large_operations_take_short_steps_and_linear_time_with_and_without_snapshots() {
    for has_snapshots in [false, true] {
        let pool = Pool::new(2, "mds");
        let (_process, daemon) = pool.mount();
        let fs = &daemon.fs;
        let [a, b, c, d] = ["a", "b", "c", "d"].map(|name| write(&daemon, name, 1));
        let snapshot =
            |name: &str| has_snapshots.then(|| fs.create_snapshot(name.as_bytes()).unwrap());
        let clone = |to: &Handle| fs.clone_range(a.node, 0, to.node, 0, 2 * EXTENTS).unwrap();
        let hole = Allocate { clear: true, extend: false, keep_room: false };
        let operations: [(&str, &dyn Fn()); 10] = [
            ("publish", &|| scatter(fs, &a)),
            ("store the tails", &|| fs.store.appender.close_spans().unwrap()),
            ("clone", &|| assert_eq!([&b, &c, &d].map(clone), [2 * EXTENTS - 1; 3])),
            ("snapshot", &|| _ = snapshot("s")),
            ("truncate", &|| {
                fs.set_attr(a.node, &SetAttr { size: Some(0), ..SetAttr::default() }).unwrap();
            }),
            ("punch", &|| fs.allocate(b.node, 0, 2 * EXTENTS, hole).unwrap()),
            ("overwrite", &|| _ = fs.write(&c, 0, &[7; 2 * EXTENTS as usize], false).unwrap()),
            ("unlink", &|| delete(&daemon, "d")),
            ("compact", &|| work(&daemon, JobName::Compact)),
            ("purge", &|| {
                has_snapshots.then(|| fs.delete_snapshot(b"s").unwrap());
                finish_jobs(&daemon);
            }),
        ];
        for (name, operation) in operations {
            let meter = fs.meta.metered(|| {
                operation();
                fs.syncer.sync().unwrap();
            });
            let is_bounded = meter.most_in_a_step < 1500 && meter.rows_read < 40 * EXTENTS as usize;
            assert!(is_bounded, "{name}, snapshots: {has_snapshots}, {meter:?}");
        }
        assert!(is_intact(&daemon, &c, 2 * EXTENTS as usize));
        assert_eq!(status(&daemon).space.used_bytes(), 2 * EXTENTS);
    }
}

#[test]
fn a_read_or_a_listing_does_not_step_over_the_rows_of_other_generations() {
    let pool = Pool::new(2, "mds");
    let (_process, daemon) = pool.mount();
    let (fs, file) = (&daemon.fs, store(&daemon, "file", 2 * EXTENTS as usize));
    fs.create_snapshot(b"whole").unwrap();
    scatter(fs, &file);
    make_many(&daemon, 0..2000);
    fs.create_snapshot(b"scattered").unwrap();
    fs.write(&file, 0, &[7; 2 * EXTENTS as usize], false).unwrap();
    (0..2000).for_each(|it| fs.remove(Node::ROOT, &long_name(it), false).unwrap());
    fs.syncer.sync().unwrap();

    let top = fs.lookup(Node::SNAPSHOTS, b"whole").unwrap().node;
    let old = Handle::new(fs.lookup(top, b"file").unwrap().node);
    let meter = fs.meta.metered(|| {
        [&old, &file].iter().for_each(|it| assert_eq!(*fs.read(it, 100, 10).unwrap(), [7; 10]));
        assert_eq!(fs.seek(file.node, 0, Seek::Data).unwrap(), 0);
        fs.list(Node::ROOT, 0, false, |_| true).unwrap();
    });
    assert!(meter.rows_read < 50, "{meter:?}");
}

#[test]
fn deleting_a_snapshot_idling_and_naming_a_damaged_file_look_at_no_other_files() {
    let pool = Pool::new(2, "mds");
    let (_process, daemon) = pool.mount();
    let (fs, file) = (&daemon.fs, store(&daemon, "file", 1000));
    make_many(&daemon, 0..2000);
    for name in ["one", "two", "three"] {
        fs.create_snapshot(name.as_bytes()).unwrap();
        fs.write(&file, 0, &[7; 10], false).unwrap();
    }
    let names = shard_names(&fs.store.catalog.all()[0]);
    for bay in &mut pool.machine.lock().bays {
        let name = names.iter().find(|it| bay.drive.find(it).is_ok());
        bay.drive.rot(name.unwrap(), 1, Rot::Zeroed, &mut Rng::with_seed(0));
    }
    work(&daemon, JobName::Scrub);

    let held = status(&daemon).space.snapshot_bytes;
    let meter = fs.meta.metered(|| {
        fs.delete_snapshot(b"two").unwrap();
        finish_jobs(&daemon);
        let status = status(&daemon);
        assert_eq!(status.damaged_files, [".snapshots/one/file", ".snapshots/three/file", "file"]);
        assert_eq!(status.space.snapshot_bytes, held - 10);
    });
    assert!(meter.rows_read < 200, "{meter:?}");
}

#[test]
fn a_slow_appender_costs_less_than_four_bytes_for_each() {
    let mut pool = Pool::new(12, "mds");
    pool.shape.tuning = Tuning::default();
    pool.machine.lock().bays.iter_mut().for_each(|bay| bay.size_bytes = 4 << 30);
    pool.restore();
    let (_process, daemon) = pool.mount();
    let (file, before) = (write(&daemon, "log", 1), written_bytes(&daemon));
    for at in 0..12 {
        daemon.fs.write(&file, at * 500_000, &[7; 500_000], false).unwrap();
        daemon.run_timers(5);
    }
    let ratio = (written_bytes(&daemon) - before) as f64 / 6e6;
    assert!(ratio < 4.0 && is_intact(&daemon, &file, 6_000_000), "{ratio}");
}

#[test]
fn a_mark_goes_to_some_of_a_wide_pool_and_no_commit_waits_for_it() {
    let pool = Pool::new(40, "mds");
    let (_process, daemon) = pool.mount();
    let fs = &daemon.fs;
    make_many(&daemon, 0..1);
    fs.syncer.sync().unwrap();
    let before = written_bytes(&daemon);
    fs.meta.log.mark().unwrap();
    assert_eq!(written_bytes(&daemon) - before, 16 * 4096);

    // No disk gets past its lock, so the roots stay under way.
    make_many(&daemon, 1..2);
    fs.syncer.sync().unwrap();
    let disks_stand_still = pool.machine.lock();
    std::thread::scope(|scope| {
        let marking = scope.spawn(|| fs.meta.log.mark());
        while fs.store.disks.all().iter().all(|disk| disk.queued(Lane::Commit) == 0) {
            std::thread::yield_now();
        }
        fs.syncer.commit().unwrap();
        assert!(!marking.is_finished());
        drop(disks_stand_still);
    });
}

#[test]
fn lost_columns_are_rebuilt_side_by_side_and_before_the_checkpoint() {
    let mut pool = Pool::new(6, "mds:n=6,k=4");
    pool.shape.tuning =
        Tuning { max_shard_bytes: 16 << 10, cheap_plan_size: 0, ..pool.shape.tuning };
    let (_process, daemon) = pool.mount();
    let (fs, file) = (&daemon.fs, store(&daemon, "file", 2_000_000));
    pool.add_spare(&daemon);
    fs.syncer.checkpoint(Full).unwrap();
    finish_jobs(&daemon);
    let lost = fs.store.disks.at(&pool.machine.lock().bays[0].path).id().unwrap();
    pool.unplug([0]);
    daemon.pool.steering.order(JobName::Repair).unwrap();

    let mut left = Vec::new();
    while fs.meta.log.durable.checkpoints()[0].disks.contains(&lost) {
        left.push(fs.store.catalog.all().iter().filter(|it| it.disks.contains(&lost)).count());
        assert!(daemon.pool.jobs.step());
    }
    assert!(left[0] > 30 && left.last() == Some(&0), "{left:?}");
    assert!(left.iter().tuple_windows().any(|(before, after)| before - after == 4), "{left:?}");
    pool.unplug([1, 2]);
    assert!(is_intact(&daemon, &file, 2_000_000));
}
