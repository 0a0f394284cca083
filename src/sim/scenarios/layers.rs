//! Lower layers that are shed, added and exchanged while the data stays where it is.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use itertools::Itertools;

use super::pool::{Pool, holds_noise, shard_names, status, store_noise, work, written_bytes};
use crate::format::{SECTOR_BYTES, sector};
use crate::jobs::JobName::{Convert, Repair, Scrub};
use crate::pool::{PoolState, check};
use crate::sim::daemon::Daemon;
use crate::store::{Sectors, Segment};

const LEN: usize = 1_500_000;

fn filled(disks: usize, code: &str) -> Pool {
    let mut pool = Pool::new(disks, code);
    pool.shape.tuning.stripe_sectors = 100;
    store_noise(&pool.mount().1, "file", LEN);
    pool
}

fn convert(daemon: &Daemon, code: &str) {
    // A power cut may fall in it.
    drop(daemon.pool.converter.convert(code));
    while daemon.pool.jobs.step() {}
}

fn segments(daemon: &Daemon) -> Vec<Arc<Segment>> {
    daemon.fs.store.catalog.select(|_| true).into_iter().sorted_by_key(|it| it.id).collect()
}

fn ids(daemon: &Daemon) -> Vec<u64> {
    segments(daemon).iter().map(|it| it.id).collect()
}

#[test]
fn any_lower_layers_take_each_others_place_and_protect_as_their_code_says() {
    for (disks, codes) in [
        (6, &["mds:k=4", "mds:k=4/3", "mds:k=4/3/2", "mds:k=4/3", "mds:k=4/2", "mds:k=4"][..]),
        (8, &["mds:k=7", "mds:k=7/6", "mds:k=7"]),
        (6, &["lrc:n=6,k=4,r=2", "lrc:n=6,k=4/3,r=2", "lrc:n=6,k=4,r=2"]),
    ] {
        let pool = filled(disks, codes[0]);
        let (_process, daemon) = pool.mount();
        let (before, mut was_shortened) = (ids(&daemon), false);
        for code in &codes[1..] {
            let estimate = daemon.pool.converter.estimate_conversion(code).unwrap();
            let expected = pool.shard_bytes() + estimate.added_bytes - estimate.freed_bytes;
            convert(&daemon, code);
            let tolerance = daemon.fs.store.spec().tolerance();
            assert_eq!(
                (ids(&daemon), status(&daemon).can_lose),
                (before.clone(), tolerance),
                "{code}"
            );
            assert_eq!((pool.shard_bytes(), estimate.rewritten_segments), (expected, 0), "{code}");
            assert!(check(&daemon.fs.meta, &|_| ()).unwrap().is_clean(), "{code}");
            let mut losses = (0..disks).combinations(tolerance);
            assert!(losses.all(|lost| pool.survives(lost, "file", LEN)), "{code}");
            was_shortened |= segments(&daemon).iter().any(|it| it.code.contains("shortened"));
        }
        assert!(was_shortened, "{codes:?}");
    }
}

#[test]
fn a_shortened_segment_is_mended_rebuilt_and_parked_like_any_other() {
    let pool = filled(8, "mds:k=7");
    let (_process, daemon) = pool.mount();
    convert(&daemon, "mds:k=7/6");
    let (before, segment) = (ids(&daemon), segments(&daemon).remove(0));
    assert!(segment.code.contains("shortened"));
    segment.parts(1).iter().for_each(|part| pool.flip(&part.name, 2));
    pool.flip(&segment.parts(2)[1].name, 0);
    drop(segment);
    work(&daemon, Scrub);
    assert_eq!(status(&daemon).mended, 3);
    pool.unplug([0]);
    work(&daemon, Repair);
    assert_eq!((ids(&daemon), status(&daemon).can_lose), (before, 2));
    assert!((1..8).combinations(2).all(|lost| pool.survives(lost, "file", LEN)));
}

#[test]
fn shards_of_one_file_and_stripes_too_short_for_a_layer_take_the_slow_way() {
    for (code, stripe_sectors, new) in [("mds:k=4/3", 100, "mds:k=4"), ("mds:k=5", 1, "mds:k=5/4")]
    {
        let mut pool = Pool::new(6, code);
        pool.shape.tuning.stripe_sectors = stripe_sectors;
        let (_process, daemon) = pool.mount();
        daemon.fs.store.allocator.splits_shards.store(false, SeqCst);
        store_noise(&daemon, "file", LEN);
        let (before, estimate) =
            (ids(&daemon), daemon.pool.converter.estimate_conversion(new).unwrap());
        assert_eq!(estimate.rewritten_segments, before.len() as u64);
        convert(&daemon, new);
        assert!(
            ids(&daemon).iter().all(|id| !before.contains(id)) && holds_noise(&daemon, "file", LEN)
        );
    }
}

#[test]
fn a_layer_is_shed_on_disks_that_other_programs_have_filled() {
    let pool = filled(6, "mds:k=5/4");
    let (_process, daemon) = pool.mount();
    super::pool::write(&daemon, "waiting", 30_000);
    pool.fill_disks();
    let (before, promised) = (pool.shard_bytes(), status(&daemon).shedding.unwrap().freed_bytes);
    daemon.pool.converter.convert("mds:k=5").unwrap();
    daemon.pool.steering.finish(Convert).unwrap();
    assert!(promised > before / 6 && segments(&daemon).iter().all(|it| it.lower_bytes() == 0));
    assert!(pool.shard_bytes() < before - promised + 100_000 && holds_noise(&daemon, "file", LEN));
}

#[test]
fn no_layer_is_shed_while_it_makes_up_for_shards_that_are_gone() {
    let pool = filled(6, "mds:k=5/3");
    let (_process, daemon) = pool.mount();
    work(&daemon, Repair);
    for name in shard_names(&segments(&daemon)[0]).iter().take(3) {
        let bay = pool.bay_of(name);
        pool.machine.lock().bays[bay].drive.delete(name);
    }
    daemon.pool.steering.pause(Repair).unwrap();
    convert(&daemon, "mds:k=5");
    assert!(daemon.pool.converter.unconverted_bytes().unwrap() > 0);
    work(&daemon, Repair);
    assert_eq!(daemon.pool.converter.unconverted_bytes().unwrap(), 0);
    assert!((0..6).all(|lost| pool.survives([lost], "file", LEN)));
}

#[test]
fn no_layer_is_shed_from_shards_that_are_short() {
    let pool = filled(6, "mds:k=5/3");
    let (_process, daemon) = pool.mount();
    work(&daemon, Repair);
    for name in shard_names(&segments(&daemon)[0]).iter().take(3) {
        let bay = pool.bay_of(name);
        pool.machine.lock().bays[bay].drive.cut_short(name, 2);
    }
    daemon.pool.converter.convert("mds:k=5").unwrap();
    daemon.pool.steering.finish(Convert).unwrap();
    assert_eq!(daemon.pool.converter.unconverted_bytes().unwrap(), 0);
    assert!((0..6).all(|lost| pool.survives([lost], "file", LEN)));
}

#[test]
fn short_carriers_and_short_parity_are_mended_before_any_layer_goes() {
    for (is_parked, old, new) in [(true, "mds:k=5/4", "mds:k=5"), (false, "mds:k=4/2", "mds:k=4/3")]
    {
        let pool = filled(6, old);
        pool.unplug(is_parked.then_some(0));
        let (_process, daemon) = pool.mount();
        work(&daemon, Repair);
        let segment = segments(&daemon).remove(0);
        for name in shard_names(segment.carriers().next().unwrap_or(&segment)).iter().rev().take(2)
        {
            let bay = pool.bay_of(name);
            pool.machine.lock().bays[bay].drive.cut_short(name, 2);
        }
        convert(&daemon, new);
        let tolerance = daemon.fs.store.spec().tolerance();
        assert_eq!(status(&daemon).can_lose, tolerance);
        assert!(
            (1..6).combinations(tolerance).all(|lost| pool.survives(lost, "file", LEN)),
            "{new}"
        );
    }
}

#[test]
fn a_sector_that_is_wrong_under_a_right_checksum_is_mended_by_the_next_mount_too() {
    let pool = filled(6, "mds:k=5/4");
    let (process, daemon) = pool.mount();
    daemon.pool.steering.pause(Repair).unwrap();
    let part = segments(&daemon)[0].parts(5).remove(0);
    let (bay, mut wrong) = (pool.bay_of(&part.name), vec![1; SECTOR_BYTES]);
    sector::set_checksum(&mut wrong, part.seed(1));
    {
        let drive = &mut pool.machine.lock().bays[bay].drive;
        drive.write(drive.find(&part.name).unwrap(), SECTOR_BYTES as u64, &wrong, 0).unwrap();
    }
    work(&daemon, Scrub);
    drop((daemon, process));
    let (_process, daemon) = pool.mount();
    work(&daemon, Repair);
    assert!(check(&daemon.fs.meta, &|_| ()).unwrap().is_clean());
}

#[test]
fn damage_that_was_found_is_remembered_through_a_power_cut_and_keeps_the_layer() {
    let pool = filled(6, "mds:k=5/3");
    let (process, daemon) = pool.mount();
    daemon.pool.steering.pause(Repair).unwrap();
    shard_names(&segments(&daemon)[0]).iter().take(3).for_each(|name| pool.flip(name, 1));
    work(&daemon, Scrub);
    pool.cut_power();
    drop((daemon, process));
    let (process, daemon) = pool.mount();
    assert_eq!(status(&daemon).can_lose, 0);
    convert(&daemon, "mds:k=5");
    work(&daemon, Repair);
    assert!((0..6).all(|lost| pool.survives([lost], "file", LEN)));
    daemon.fs.close().unwrap();
    drop((daemon, process));
    assert_eq!(status(&pool.mount().1).can_lose, 1);
}

#[test]
fn a_read_that_began_before_the_layer_was_shed_reports_no_damage() {
    let pool = filled(6, "mds:k=5/4");
    let (_process, daemon) = pool.mount();
    let (old, store) = (segments(&daemon).remove(0), &daemon.fs.store);
    convert(&daemon, "mds:k=5");
    store.stripes.read(Sectors::new(&old, 0), old.layout.runs(0..old.layout.sectors()));
    assert_eq!((store.damage.of(old.id), status(&daemon).state), (vec![], PoolState::Healthy));
}

#[test]
fn a_pool_with_parked_columns_sheds_and_adds_layers_and_takes_its_old_disk_back() {
    for codes in [["mds:k=5/4", "mds:k=5"], ["mds:k=5", "mds:k=5/3"]] {
        let pool = filled(7, codes[0]);
        pool.unplug([0]);
        let (_process, daemon) = pool.mount();
        work(&daemon, Repair);
        let before = ids(&daemon);
        convert(&daemon, codes[1]);
        let (spec, written) = (daemon.fs.store.spec(), written_bytes(&daemon));
        assert_eq!(
            (spec.nodes(), ids(&daemon), status(&daemon).can_lose),
            (7, before, spec.tolerance())
        );
        assert!((1..7).combinations(spec.tolerance()).all(|lost| pool.survives(lost, "file", LEN)));
        pool.restore();
        assert!(daemon.await_disks());
        work(&daemon, Repair);
        assert!(
            status(&daemon).space.parked_bytes == 0
                && written_bytes(&daemon) - written < LEN as u64
        );
        assert!((1..7).combinations(spec.tolerance()).all(|lost| pool.survives(lost, "file", LEN)));
    }
}

#[test]
fn a_cancelled_shedding_gets_its_layer_back() {
    let pool = filled(6, "mds:k=5/4");
    let (_process, daemon) = pool.mount();
    let before = (ids(&daemon), pool.shard_bytes());
    daemon.pool.converter.convert("mds:k=5").unwrap();
    while daemon.pool.converter.unconverted_bytes().unwrap() > 0 && daemon.pool.jobs.step() {}
    daemon.pool.steering.cancel(Convert).unwrap();
    assert_eq!(status(&daemon).can_lose, 1);
    while daemon.pool.jobs.step() {}
    assert_eq!(((ids(&daemon), pool.shard_bytes()), status(&daemon).can_lose), (before, 2));
}

#[test]
fn a_power_cut_at_any_write_leaves_what_the_status_then_promises() {
    for (old, new) in
        [("mds:k=4/3", "mds:k=4"), ("mds:k=4", "mds:k=4/2"), ("mds:k=4/3", "mds:k=4/2")]
    {
        let check = |pool: &Pool| {
            let (_process, daemon) = pool.mount();
            let can_lose = status(&daemon).can_lose;
            assert!(can_lose >= 1 && pool.survives(0..can_lose, "file", LEN), "{old} to {new}");
            while daemon.pool.jobs.step() {}
            let (status, tolerance) = (status(&daemon), daemon.fs.store.spec().tolerance());
            assert_eq!(
                pool.shard_bytes(),
                status.disks.iter().map(|it| it.stored_bytes).sum::<u64>()
            );
            assert!(status.can_lose == tolerance && pool.survives(0..tolerance, "file", LEN));
        };
        assert!(filled(5, old).cut_at_each_write(|_, daemon| convert(daemon, new), check) > 50);
    }
}
