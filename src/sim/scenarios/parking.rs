//! Columns that are parked for lack of a disk, and go home again.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;

use super::pool::{
    Pool, delete, holds_noise, shard_names, status, store_noise, work, written_bytes,
};
use crate::fs::{Handle, Node, SetAttr};
use crate::jobs::JobName::{Drain, Repair, Scrub};
use crate::pool::{Departure, PoolState};
use crate::sim::daemon::Daemon;
use crate::sim::faults::Dropout;
use crate::store::Segment;

const LEN: usize = 1_500_000;

fn filled(disks: usize, code: &str) -> Pool {
    let mut pool = Pool::new(disks, code);
    pool.shape.tuning.stripe_sectors = 32;
    store_noise(&pool.mount().1, "file", LEN);
    pool
}

/// With the first disk gone and parked.
fn parked(disks: usize, code: &str) -> Pool {
    let pool = filled(disks, code);
    pool.unplug([0]);
    work(&pool.mount().1, Repair);
    pool
}

fn largest(daemon: &Daemon) -> Arc<Segment> {
    daemon.fs.store.catalog.select(|_| true).into_iter().max_by_key(|it| it.length).unwrap()
}

fn path(pool: &Pool, bay: usize) -> PathBuf {
    pool.machine.lock().bays[bay].path.clone()
}

#[test]
fn under_every_family_a_pool_with_parked_columns_bears_any_f_further_losses() {
    for (disks, code, lost) in [
        (6, "mds", 2),
        (6, "lrc", 1),
        (6, "pmds", 1),
        (6, "msr:k=4", 2),
        (5, "pmds-gabidulin:k=4/3,s=1", 1),
        (5, "msr-diagonal:k=3", 1),
    ] {
        let pool = filled(disks, code);
        pool.unplug(0..lost);
        let (_process, daemon) = pool.mount();
        let (id, tolerance) = (largest(&daemon).id, pool.shape.spec.tolerance());
        work(&daemon, Repair);
        assert_eq!((largest(&daemon).id, largest(&daemon).parked.len()), (id, lost), "{code}");
        assert_eq!(
            (status(&daemon).state, status(&daemon).can_lose),
            (PoolState::Healthy, tolerance)
        );
        for further in (lost..disks).combinations(tolerance) {
            assert!(pool.survives(further.clone(), "file", LEN), "{code} without {further:?}");
        }
    }
}

#[test]
fn parking_starts_unasked_unless_the_pool_would_be_over_85_percent_full() {
    for is_roomy in [true, false] {
        let mut pool = Pool::new(6, "mds");
        pool.shape.repair_after = Some(Duration::from_secs(3));
        let (_process, daemon) = pool.mount();
        store_noise(&daemon, "file", 6_000_000);
        for bay in pool.machine.lock().bays.iter_mut().filter(|_| !is_roomy) {
            // The disks' reserves are 3 MiB.
            bay.room_bytes = bay.drive.used_bytes() + (3 << 20) + 600_000;
        }
        pool.unplug([0]);
        daemon.run_timers(12);
        while daemon.pool.jobs.step() {}
        let status = status(&daemon);
        assert_eq!(
            (status.can_lose, status.space.parked_bytes > 0),
            (1 + usize::from(is_roomy), is_roomy)
        );
        assert_eq!(status.advice.iter().any(|it| it.contains("85%")), !is_roomy);
    }
}

#[test]
fn a_carrier_that_loses_a_disk_is_written_anew_and_nothing_nests() {
    let pool = parked(7, "mds");
    pool.unplug([1]);
    let (_process, daemon) = pool.mount();
    let old = largest(&daemon).parked[0].carrier.id;
    assert_eq!(status(&daemon).can_lose, 1);
    work(&daemon, Repair);
    let carriers = largest(&daemon)
        .carriers()
        .map(|it| (it.id == old, it.disks.len(), it.parked.len()))
        .collect_vec();
    assert_eq!(carriers, [(false, 5, 0); 2]);
    assert!((2..7).combinations(2).all(|lost| pool.survives(lost, "file", LEN)));
}

#[test]
fn a_disk_that_returns_whole_is_not_written_again_and_one_that_has_rotted_is() {
    for is_rotten in [false, true] {
        let pool = filled(6, "mds");
        let before = pool.shard_bytes();
        pool.unplug([0]);
        let (_process, daemon) = pool.mount();
        work(&daemon, Repair);
        let segment = largest(&daemon);
        let names = segment.parts(segment.parked[0].column);
        names.iter().skip(1).filter(|_| is_rotten).for_each(|part| pool.flip(&part.name, 1));
        let shard_bytes = segment.shard_bytes();
        drop(segment);
        pool.restore();
        assert!(daemon.await_disks());
        let written = written_bytes(&daemon);
        while daemon.pool.jobs.step() {}
        daemon.fs.store.probe(true);
        assert_eq!((status(&daemon).space.parked_bytes, pool.shard_bytes()), (0, before));
        assert_eq!(written_bytes(&daemon) - written > shard_bytes, is_rotten);
        assert!((1..6).combinations(2).all(|lost| pool.survives(lost, "file", LEN)));
    }
}

#[test]
fn a_disk_that_is_back_but_cannot_be_read_costs_no_carrier() {
    let pool = parked(6, "mds");
    let (_process, daemon) = pool.mount();
    pool.restore();
    assert!(daemon.await_disks());
    pool.drop_out([0], Dropout::GivesEio);
    while daemon.pool.jobs.step() {}
    assert_eq!(largest(&daemon).parked.len(), 1);
}

#[test]
fn a_scrub_mends_a_carrier_and_parks_a_column_anew_that_is_beyond_mending() {
    for (harmed, is_kept) in [(2, true), (5, false)] {
        let pool = parked(6, "mds");
        let (_process, daemon) = pool.mount();
        let carrier = largest(&daemon).parked[0].carrier.clone();
        shard_names(&carrier).iter().take(harmed).for_each(|name| pool.flip(name, 1));
        work(&daemon, Scrub);
        let status = status(&daemon);
        assert_eq!((status.state, status.can_lose), (PoolState::Healthy, 2));
        assert_eq!(largest(&daemon).parked[0].carrier.id == carrier.id, is_kept);
        assert!((1..6).combinations(2).all(|lost| pool.survives(lost, "file", LEN)));
    }
}

#[test]
fn a_scrub_notices_a_carrier_that_is_sound_and_holds_the_wrong_bytes() {
    let pool = parked(6, "mds");
    let (_process, daemon) = pool.mount();
    let (segment, store) = (largest(&daemon), &daemon.fs.store);
    let other = (segment.parked[0].column + 1) % 6;
    let mut wrong =
        crate::store::park_columns(store, &segment, &[other], &|_| Ok(())).unwrap().unwrap();
    wrong[0].column = segment.parked[0].column;
    let id = wrong[0].carrier.id;
    store.catalog.install(segment.with_parked(wrong));
    work(&daemon, Scrub);
    assert_ne!(largest(&daemon).parked[0].carrier.id, id);
    assert!(holds_noise(&daemon, "file", LEN));
    assert!((1..6).combinations(2).all(|lost| pool.survives(lost, "file", LEN)));
}

#[test]
fn an_outage_of_a_carriers_disks_is_no_loss() {
    let pool = parked(6, "mds");
    let (_process, daemon) = pool.mount();
    let carrier = largest(&daemon).parked[0].carrier.id;
    pool.drop_out(1..4, Dropout::GivesEio);
    assert!(!holds_noise(&daemon, "file", LEN));
    work(&daemon, Scrub);
    pool.restore();
    pool.unplug([0]);
    assert!(daemon.await_disks());
    work(&daemon, Scrub);
    assert_eq!((status(&daemon).can_lose, largest(&daemon).parked[0].carrier.id), (2, carrier));
}

#[test]
fn carriers_go_with_their_segments() {
    let pool = parked(6, "mds");
    let (_process, daemon) = pool.mount();
    delete(&daemon, "file");
    while daemon.pool.jobs.step() {}
    assert_eq!((status(&daemon).space.parked_bytes, pool.shard_bytes()), (0, 0));
}

#[test]
fn a_span_that_is_nearly_all_dead_is_rewritten_since_that_writes_less() {
    let pool = Pool::new(6, "mds");
    let (_process, daemon) = pool.mount();
    store_noise(&daemon, "file", 3_000_000);
    let file = Handle::new(daemon.fs.lookup(Node::ROOT, b"file").unwrap().node);
    daemon.fs.set_attr(file.node, &SetAttr { size: Some(50_000), ..SetAttr::default() }).unwrap();
    daemon.fs.syncer.sync().unwrap();
    pool.unplug([0]);
    work(&daemon, Repair);
    assert!(!daemon.fs.meta.log.durable.features().has(crate::format::Features::PARKED_COLUMNS));
    assert_eq!((status(&daemon).can_lose, largest(&daemon).disks.len()), (2, 5));
}

#[test]
fn a_removal_parks_only_when_asked_and_remembers_which_through_a_power_cut() {
    for (parks, is_there) in [false, true].into_iter().cartesian_product([false, true]) {
        let pool = filled(6, "mds");
        pool.unplug((!is_there).then_some(0));
        let (process, daemon) = pool.mount();
        let (members, how) = (&daemon.pool.members, Departure::new(None, parks));
        let estimate = members.estimate_retirement(&path(&pool, 0), how).unwrap();
        assert_eq!(estimate.rewritten_segments == 0, parks);
        members.retire(&path(&pool, 0), how).unwrap();
        pool.cut_power();
        drop((daemon, process));
        let (_process, daemon) = pool.mount();
        work(&daemon, Drain);
        assert_eq!(daemon.fs.meta.roster().members.len(), 5);
        let parked_bytes = status(&daemon).space.parked_bytes;
        assert_eq!(parked_bytes, if parks { estimate.written_bytes } else { 0 });
        assert!((1..6).combinations(2).all(|lost| pool.survives(lost, "file", LEN)));
    }
}

#[test]
fn a_power_cut_at_any_write_leaves_what_the_status_then_promises() {
    let check = |pool: &Pool| {
        let before = pool.copy();
        let (_process, daemon) = pool.mount();
        let can_lose = status(&daemon).can_lose;
        assert!(can_lose >= 1 && before.survives([1], "file", LEN));
        assert!(pool.survives(1..=can_lose, "file", LEN));
        work(&daemon, Repair);
        daemon.fs.store.probe(true);
        assert_eq!(
            pool.shard_bytes(),
            status(&daemon).disks.iter().map(|it| it.stored_bytes).sum::<u64>()
        );
        assert!(pool.survives([2, 3], "file", LEN));
    };
    let pool = filled(5, "mds");
    pool.unplug([0]);
    assert!(pool.cut_at_each_write(|_, daemon| work(daemon, Repair), check) > 50);
    let add_a_disk = |pool: &Pool, daemon: &Daemon| {
        let new = pool.machine.lock().add_bay();
        drop(daemon.pool.members.add(&new, false));
        work(daemon, Repair);
    };
    assert!(parked(5, "mds").cut_at_each_write(add_a_disk, check) > 50);
}
