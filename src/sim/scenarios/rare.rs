//! Chains of events that random runs meet too rarely to guard.

use std::cell::Cell;
use std::io;

use flexfs::code::Spec;

use super::pool::{Pool, delete, is_intact, write};
use crate::disk::Membership;
use crate::format::Address;
use crate::fs::Node;
use crate::jobs::JobName;
use crate::meta::Access;
use crate::meta::CheckpointKind::Full;
use crate::sim::Rng;
use crate::sim::daemon::Process;
use crate::sim::drive::Rot;
use crate::store::has_its_head;

#[test]
fn disks_that_return_are_not_barred_for_the_files_that_died_with_them() {
    let pool = Pool::new(4, "mds");
    let (_process, daemon) = pool.mount();
    write(&daemon, "before", 100_000);
    daemon.fs.store.spans.flush().unwrap();
    pool.unplug(0..4);
    pool.restore();
    daemon.pool.monitor.poll();
    write(&daemon, "after", 100_000);
    daemon.fs.store.spans.flush().unwrap();
    daemon.fs.syncer.sync().unwrap();
    assert_eq!(daemon.fs.store.disks.writable().len(), 4);
}

#[test]
fn a_checkpoint_does_without_a_disk_that_it_is_the_first_to_miss() {
    let pool = Pool::new(4, "mds");
    let (_process, daemon) = pool.mount();
    pool.unplug([0]);
    daemon.fs.syncer.checkpoint(Full).unwrap();
    assert_eq!(daemon.fs.meta.log.durable.checkpoints()[0].disks.len(), 3);
}

#[test]
fn a_flush_after_the_store_has_stopped_fails() {
    let pool = Pool::new(4, "mds");
    let (_process, daemon) = pool.mount();
    write(&daemon, "file", 10);
    daemon.fs.store.spans.stop();
    assert!(daemon.fs.store.appender.close_spans().is_err());
    assert!(daemon.fs.store.spans.flush().is_err());
}

#[test]
fn a_call_that_comes_after_the_unmount_fails_and_commits_nothing() {
    let pool = Pool::new(4, "mds");
    let (process, daemon) = pool.mount();
    let first = write(&daemon, "first", 10);
    daemon.fs.close().unwrap();
    assert!(daemon.fs.syncer.sync().is_err());
    assert!(daemon.fs.lookup(Node::ROOT, b"first").is_err());
    drop((process, daemon));
    let (_process, daemon) = pool.mount();
    write(&daemon, "second", 20);
    assert!(is_intact(&daemon, &first, 10));
}

#[test]
fn writes_go_on_when_the_open_stripe_is_longer_than_the_buffer() {
    let pool = Pool::new(12, "pmds");
    let (_process, daemon) = pool.mount();
    let store = &daemon.fs.store;
    store.configure(Spec::mds(12, 11).unwrap(), Membership::default());
    write(&daemon, "begins a span with short stripes", 10);
    store.configure(pool.shape.spec.clone(), Membership::default());
    write(&daemon, "fills the buffer", 100_000);
    assert!(is_intact(&daemon, &write(&daemon, "more", 10), 10));
}

#[test]
fn bytes_from_the_journal_go_after_every_segment_that_holds_some_of_them() {
    let pool = Pool::new(4, "mds");
    let (_process, daemon) = pool.mount();
    let store = &daemon.fs.store;
    let start = Address { span: store.allocator.new_id(), offset: 0 };
    for len in [100, 200, 300] {
        store.appender.adopt(&[(start, vec![7; len])], Default::default(), true).unwrap();
        store.spans.flush().unwrap();
    }
    let offsets: Vec<_> = store.catalog.all().iter().map(|it| it.offsets()).collect();
    assert_eq!(offsets, [0..100, 100..200, 200..300]);
}

/// That record makes `file`, and was never acknowledged. All disks are back.
fn pool_with_a_record_on_its_first_disk_alone() -> Pool {
    let pool = Pool::new(5, "mds");
    let (process, daemon) = pool.mount();
    pool.unplug(1..5);
    write(&daemon, "file", 10);
    assert!(daemon.fs.syncer.sync().is_err());
    drop((daemon, process));
    pool.restore();
    pool
}

#[test]
fn losing_a_record_that_was_never_acknowledged_is_no_rollback() {
    let pool = pool_with_a_record_on_its_first_disk_alone();
    // This mount reads the record from the one disk that took it, and stops at its first write.
    let process = Process::start(&pool.machine).unwrap();
    pool.machine.lock().set_fuse(Some(0));
    assert!(process.mount(&pool.shape, Access::Write).is_err());
    drop(process);

    pool.unplug([0]);
    assert!(pool.mount().1.fs.lookup(Node::ROOT, b"file").is_err());
}

#[test]
fn a_record_that_only_a_flaky_disk_took_never_stops_a_mount() {
    let pool = pool_with_a_record_on_its_first_disk_alone();
    pool.machine.lock().bays[0].flakiness.reads = 0.3;
    for seed in 0..200 {
        let pool = pool.copy();
        pool.machine.lock().rng = Rng::with_seed(seed);
        assert!(pool.mount().1.fs.meta.is_writer());
    }
}

#[test]
fn a_commit_is_tried_again_when_another_thread_has_rebuilt_the_working_copy_since_it_failed() {
    let pool = Pool::new(2, "mds");
    let (process, daemon) = pool.mount();
    let (meta, tries) = (&daemon.fs.meta, Cell::new(0));
    let commit = || {
        if tries.replace(tries.get() + 1) > 0 {
            return Ok(());
        }
        meta.drop_page_cache();
        std::fs::write(process.working_copy(), [])?;
        meta.read_all_pages()?;
        Err(io::Error::other("the working copy is unusable"))
    };
    meta.retry_after_rebuild(commit).unwrap();
    assert_eq!((tries.get(), meta.copy.health().failures), (2, 1));
}

#[test]
fn a_disk_whose_roots_cannot_be_read_gets_new_ones() {
    let pool = Pool::new(2, "mds");
    drop(pool.mount());
    pool.rot(0, "root.0", Rot::Unreadable);
    pool.rot(0, "root.1", Rot::Unreadable);
    let (process, daemon) = pool.mount();
    let file = write(&daemon, "file", 10);
    daemon.fs.close().unwrap();
    drop((daemon, process));
    pool.unplug([1]);
    assert!(is_intact(&pool.mount().1, &file, 10));
}

#[test]
fn a_damaged_shard_head_is_noticed_and_harms_no_read() {
    for how in [Rot::FlippedBit, Rot::Zeroed, Rot::Unreadable] {
        let pool = Pool::new(2, "mds");
        let (_process, daemon) = pool.mount();
        let (file, store) = (write(&daemon, "file", 1000), &daemon.fs.store);
        store.appender.close_spans().unwrap();
        let stored = &store.catalog.all()[0];
        assert_eq!(has_its_head(&store.disks, stored, 0), Some(true));
        let name = stored.parts(0).remove(0).name;
        let bay = pool.machine.lock().bays.iter().position(|bay| bay.drive.find(&name).is_ok());
        pool.rot(bay.unwrap(), &name, how);
        assert_eq!(has_its_head(&store.disks, stored, 0), Some(false));
        assert!(is_intact(&daemon, &file, 1000));
    }
}

#[test]
fn compaction_waits_while_too_few_disks_could_protect_the_copy() {
    let pool = Pool::new(4, "mds");
    let (_process, daemon) = pool.mount();
    let fs = &daemon.fs;
    write(&daemon, "kept", 10_000);
    write(&daemon, "deleted", 500_000);
    fs.store.appender.close_spans().unwrap();
    delete(&daemon, "deleted");
    pool.unplug([0, 1]);
    daemon.pool.monitor.poll();
    daemon.pool.steering.order(JobName::Compact).unwrap();
    while daemon.pool.jobs.step() {}
    let tolerances = fs.store.catalog.all().iter().map(|it| it.spec().tolerance()).min();
    assert_eq!(tolerances, Some(2));
}

#[test]
fn a_delete_commits_and_frees_its_space_when_other_programs_have_filled_every_disk() {
    let pool = Pool::new(4, "mds");
    let (_process, daemon) = pool.mount();
    let fs = &daemon.fs;
    write(&daemon, "large", 10 << 20);
    fs.store.appender.close_spans().unwrap();
    fs.syncer.checkpoint(Full).unwrap();
    // The second look returns only when the reserves that the first began are written.
    daemon.pool.monitor.poll();
    daemon.pool.monitor.poll();
    pool.machine.lock().bays.iter_mut().for_each(|bay| bay.room_bytes = bay.drive.used_bytes());
    daemon.pool.monitor.poll();
    assert_eq!(fs.store.space.available_bytes(), 0);

    delete(&daemon, "large");
    let file = write(&daemon, "next", 1 << 20);
    fs.store.appender.close_spans().unwrap();
    fs.syncer.sync().unwrap();
    assert!(is_intact(&daemon, &file, 1 << 20));
}

#[test]
fn a_wiped_disk_gets_one_successor_however_often_the_commit_fails() {
    let pool = Pool::new(2, "mds");
    let (_process, daemon) = pool.mount();
    let watch = || (0..6).for_each(|_| daemon.pool.monitor.poll());
    // The next record needs a new journal file, and so room on the disk.
    daemon.fs.syncer.checkpoint(Full).unwrap();
    pool.machine.lock().bays[0].drive.delete_all();
    pool.machine.lock().bays[1].room_bytes = 0;
    watch();
    assert!(daemon.fs.syncer.commit().is_err());
    pool.restore();
    watch();
    daemon.fs.syncer.commit().unwrap();
    assert_eq!(daemon.fs.meta.roster().voters().count(), 2);
}
