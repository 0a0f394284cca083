//! Checkpoints that cost what has changed.

use super::pool::{Pool, count_many, make_many, shard_names, status, store, work, written_bytes};
use crate::format::{Features, LABEL_FILE, LabelState, Root, SECTOR_BYTES};
use crate::jobs::JobName;
use crate::meta::CheckpointKind::{Cheapest, Full};
use crate::meta::{Access, Refusal};
use crate::sim::daemon::{Daemon, Process};
use crate::sim::drive::Rot;

/// Their rows take more than a checkpoint that is always a full one.
const FILES: usize = 5000;

/// It has a full checkpoint of `FILES`, and an increment of ten more.
fn with_an_increment(pool: &Pool) -> (Process, Daemon) {
    let (process, daemon) = pool.mount();
    make_many(&daemon, 0..FILES);
    daemon.fs.syncer.checkpoint(Full).unwrap();
    make_many(&daemon, FILES..FILES + 10);
    daemon.fs.syncer.checkpoint(Cheapest).unwrap();
    (process, daemon)
}

fn lengths(daemon: &Daemon) -> Vec<u64> {
    daemon.fs.meta.log.durable.checkpoints().iter().map(|it| it.length).collect()
}

fn first_sector(pool: &Pool, bay: usize, name: &str) -> Vec<u8> {
    let (drive, mut sector) = (&pool.machine.lock().bays[bay].drive, vec![0; SECTOR_BYTES]);
    drive.read(drive.find(name).unwrap(), 0, &mut sector).unwrap();
    sector
}

#[test]
fn a_checkpoint_writes_what_has_changed_and_a_full_one_comes_when_much_has() {
    let pool = Pool::new(5, "mds");
    let (process, daemon) = with_an_increment(&pool);
    assert!(matches!(lengths(&daemon)[..], [(1_000_000..), 0..4000]), "{:?}", lengths(&daemon));
    let (full, mut files) = (lengths(&daemon)[0], FILES + 10);
    while lengths(&daemon)[0] == full {
        make_many(&daemon, files..files + 100);
        files += 100;
        daemon.fs.syncer.checkpoint(Cheapest).unwrap();
        assert!(lengths(&daemon).len() <= 5 && files < 2 * FILES);
    }
    assert!(files > FILES * 3 / 2);

    make_many(&daemon, files..files + 1);
    daemon.fs.syncer.checkpoint(Cheapest).unwrap();
    drop((process, daemon));
    pool.machine.lock().state_folder.clear();
    pool.unplug([0, 1]);
    assert_eq!(count_many(&pool.mount().1, 0..2 * FILES), files + 1);
}

#[test]
fn an_unmount_takes_no_checkpoint_however_long_the_journal_is() {
    let pool = Pool::new(3, "mds");
    let (_process, daemon) = pool.mount();
    make_many(&daemon, 0..FILES);
    daemon.fs.syncer.sync().unwrap();
    let before = written_bytes(&daemon);
    daemon.fs.close().unwrap();
    let after = written_bytes(&daemon);
    assert!(after - before < 100_000, "{}", after - before);
}

#[test]
fn every_label_bears_the_feature_before_its_use_and_keeps_it_and_a_small_pool_has_none() {
    let pool = Pool::new(3, "mds");
    let has_it = |bay| match LabelState::decode(&first_sector(&pool, bay, LABEL_FILE)) {
        Some(LabelState::Labelled(label)) => label.features.has(Features::INCREMENTS),
        other => panic!("{other:?}"),
    };
    let (process, daemon) = pool.mount();
    store(&daemon, "small", 10);
    daemon.fs.syncer.checkpoint(Cheapest).unwrap();
    assert!(!(0..3).any(has_it));
    drop((process, daemon));

    drop(with_an_increment(&pool));
    let (_process, daemon) = pool.mount();
    pool.add_spare(&daemon);
    assert!((0..4).all(has_it));
    pool.rot(0, LABEL_FILE, Rot::Zeroed);
    work(&daemon, JobName::Scrub);
    assert!((0..4).all(has_it) && status(&daemon).mended == 1);
}

#[test]
fn a_root_with_an_unknown_feature_is_refused_by_name_whatever_the_labels_say() {
    let pool = Pool::new(3, "mds");
    let mut root = Root::decode(&first_sector(&pool, 0, "root.0"), None).unwrap();
    root.features = root.features.with("zstd");
    let drive = &mut pool.machine.lock().bays[0].drive.clone();
    drive.write(drive.find("root.0").unwrap(), 0, &root.encode(None), u64::MAX).unwrap();
    pool.machine.lock().bays[0].drive = drive.clone();
    let refusal = Process::start(&pool.machine).unwrap().mount(&pool.shape, Access::Write).err();
    assert!(matches!(refusal, Some(Refusal::Unsupported { what, .. }) if what.contains("zstd")));
}

#[test]
fn without_an_increment_a_mount_refuses_and_a_salvage_shows_the_state_before_it() {
    let pool = Pool::new(3, "mds");
    let (process, daemon) = with_an_increment(&pool);
    let increment = shard_names(&daemon.fs.meta.log.durable.checkpoints()[1]);
    // The second look returns only when the old journal is gone.
    (0..2).for_each(|_| daemon.pool.monitor.poll());
    drop((process, daemon));
    pool.machine.lock().state_folder.clear();
    for bay in &mut pool.machine.lock().bays {
        increment.iter().for_each(|name| bay.drive.delete(name));
    }
    let process = Process::start(&pool.machine).unwrap();
    assert!(matches!(process.mount(&pool.shape, Access::Write), Err(Refusal::MetadataLost(_))));
    drop(process);
    let process = Process::start(&pool.machine).unwrap();
    let daemon = process.mount(&pool.shape, Access::Salvage).unwrap();
    assert_eq!(count_many(&daemon, 0..2 * FILES), FILES);
}

#[test]
fn a_journal_that_has_rotted_everywhere_is_replaced_by_a_full_checkpoint() {
    let pool = Pool::new(3, "mds");
    let (process, daemon) = with_an_increment(&pool);
    make_many(&daemon, FILES + 10..FILES + 20);
    daemon.fs.syncer.sync().unwrap();
    for bay in &mut pool.machine.lock().bays {
        bay.drive
            .list("journal")
            .iter()
            .for_each(|it| bay.drive.cut_short(&format!("journal/{it}"), 0));
    }
    daemon.fs.syncer.checkpoint(Cheapest).unwrap();
    assert_eq!(lengths(&daemon).len(), 1);
    drop((process, daemon));
    pool.machine.lock().state_folder.clear();
    assert_eq!(count_many(&pool.mount().1, 0..2 * FILES), FILES + 20);
}

#[test]
fn users_leave_room_for_a_full_checkpoint_however_large_that_gets() {
    let pool = Pool::new(2, "mds");
    let (_process, daemon) = pool.mount();
    make_many(&daemon, 0..4 * FILES);
    daemon.fs.syncer.checkpoint(Full).unwrap();
    (0..2).for_each(|_| daemon.pool.monitor.poll());
    let free = pool.machine.lock().bays[0].free_bytes();
    let kept = free - daemon.fs.store.space.available_bytes();
    assert!(kept > 2 * lengths(&daemon)[0], "{kept}");
}
