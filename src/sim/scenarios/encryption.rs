//! Encrypted pools: forged sectors, keys that come and go, and copies that share a key.

use std::sync::atomic::Ordering::Relaxed;

use itertools::Itertools;

use super::pool::*;
use crate::crypto::{KeyKind, Secret, WrappingKey};
use crate::disk::Lane;
use crate::format::{Position, SECTOR_BYTES, encode, pool_seed, sector};
use crate::fs::{Handle, Node};
use crate::jobs::JobName::{Repair, Scrub};
use crate::meta::{self, Access, Discovery, ROOT_SLOTS, Refusal, Unlocking};
use crate::pool::check;
use crate::sim::daemon::{Daemon, Process};
use crate::sim::keys::{Keys, forge_sector, new_key};
use crate::sim::machine::{Machine, StateFolder};
use crate::store::Sectors;

const LEN: usize = 150_000;

fn filled(disks: usize, code: &str) -> Pool {
    let pool = Pool::encrypted(disks, code);
    let (_process, daemon) = pool.mount();
    store_noise(&daemon, "file", LEN);
    daemon.fs.close().unwrap();
    pool
}

fn keys(pool: &Pool) -> Keys {
    pool.machine.lock().keys.clone().unwrap()
}

/// Every sector of the files whose names start so.
fn forge(pool: &Pool, bays: impl IntoIterator<Item = usize>, prefix: &str) {
    let seed = pool_seed(keys(pool).key.pool);
    let Machine { bays: all, rng, .. } = &mut *pool.machine.lock();
    for bay in bays {
        let drive = &mut all[bay].drive;
        let files = drive.files().filter(|(name, _)| name.starts_with(prefix));
        for (name, sectors) in Vec::from_iter(files.map(|(name, len)| (name.to_owned(), len))) {
            (0..sectors).for_each(|at| _ = forge_sector(drive, (&name, at), seed, rng));
        }
    }
}

fn wrong_sectors(daemon: &Daemon) -> u64 {
    status(daemon).disks.iter().map(|disk| disk.checksum_errors).sum()
}

fn unlock(pool: &Pool, secret: &Secret) -> Result<(), Refusal> {
    let process = Process::start(&pool.machine).unwrap();
    match Discovery::run(&process.disks, &Unlocking::None) {
        Err(Refusal::Locked(locked)) => locked.unlock(&process.disks, secret).map(drop),
        other => panic!("it is not locked: {:?}", other.err()),
    }
}

#[test]
fn forged_sectors_on_any_f_disks_are_decoded_around_counted_and_mended() {
    for (disks, code) in [(6, "mds:k=5/4"), (6, "lrc"), (5, "pmds"), (4, "msr")] {
        let sound = filled(disks, code);
        let tolerance = sound.shape.spec.tolerance();
        for bays in (0..disks).combinations(tolerance) {
            let pool = sound.copy();
            let (_process, daemon) = pool.mount();
            let counted = wrong_sectors(&daemon);
            forge(&pool, bays.clone(), "shards");
            assert!(holds_noise(&daemon, "file", LEN), "{code} {bays:?}");
            work(&daemon, Scrub);
            assert!(wrong_sectors(&daemon) > counted && status(&daemon).mended > 0);
            assert!(check(&daemon.fs.meta, &|_| ()).unwrap().is_clean(), "{code} {bays:?}");
            assert_eq!(keys(&pool).nonces.reused(), 0);
        }
    }
}

#[test]
fn a_read_alone_counts_a_forged_sector_and_has_it_mended() {
    let pool = filled(6, "mds:k=5/4");
    let (_process, daemon) = pool.mount();
    let segment = daemon.fs.store.catalog.all().remove(0);
    let name = &shard_names(&segment)[0];
    forge(&pool, [pool.bay_of(name)], name);
    assert!(holds_noise(&daemon, "file", LEN));
    assert!(wrong_sectors(&daemon) > 0 && daemon.fs.store.stripes.decoded.load(Relaxed) > 0);
    while daemon.pool.jobs.step() {}
    let (counted, first) = (wrong_sectors(&daemon), vec![0..1, 1..2]);
    assert!(daemon.fs.store.stripes.read(Sectors::new(&segment, 0), first).has(0));
    assert_eq!(wrong_sectors(&daemon), counted);
}

#[test]
fn a_rebuild_puts_no_forged_sector_into_new_parity() {
    let pool = filled(6, "mds:k=4");
    let (_process, daemon) = pool.mount();
    let names = shard_names(&daemon.fs.store.catalog.all()[0]);
    let [data, other, parity] = [0, 1, 5].map(|column| pool.bay_of(&names[column]));
    forge(&pool, [data], &names[0]);
    pool.machine.lock().bays[parity].drive.delete(&names[5]);
    daemon.pool.monitor.repair_now().unwrap();
    work(&daemon, Repair);
    daemon.fs.syncer.sync().unwrap();
    assert!(pool.survives([data, other], "file", LEN));
}

#[test]
fn more_forged_sectors_than_the_code_bears_give_an_error() {
    let pool = filled(4, "mds:k=3");
    let (_process, daemon) = pool.mount();
    let names = shard_names(&daemon.fs.store.catalog.all()[0]);
    names[..2].iter().for_each(|name| forge(&pool, [pool.bay_of(name)], name));
    let file = daemon.fs.lookup(Node::ROOT, b"file").unwrap().node;
    assert!(daemon.fs.read(&Handle::new(file), 0, 10).is_err());
}

#[test]
fn forged_roots_and_records_on_f_disks_count_for_nothing() {
    for first in 0..6 {
        let pool = filled(6, "mds:k=4");
        forge(&pool, [first, (first + 1) % 6], "root");
        forge(&pool, [first, (first + 1) % 6], "journal");
        assert!(pool.survives([], "file", LEN));
    }
    for files in ["root", "journal"] {
        let pool = filled(6, "mds:k=4");
        forge(&pool, 0..2, files);
        assert!(wrong_sectors(&pool.mount().1) > 0, "{files}");
    }
}

#[test]
fn commits_go_on_while_a_change_of_keys_waits_for_a_disk() {
    let pool = filled(6, "mds:k=4");
    let (_process, daemon) = pool.mount();
    let (meta, (release, released)) = (&daemon.fs.meta, crossbeam::channel::bounded::<()>(0));
    let disk = meta.store.disks.attached().remove(0);
    disk.submit(Lane::Commit, move |_| _ = released.recv());
    std::thread::scope(|scope| {
        let adding = scope.spawn(|| meta::add_key(&meta.log, new_key().1));
        while disk.queued(Lane::Commit) < 2 {
            std::thread::yield_now();
        }
        store(&daemon, "other", 10);
        assert!(!adding.is_finished());
        drop(release);
        assert_eq!(adding.join().unwrap().unwrap().behind, []);
    });
}

#[test]
fn a_wrong_key_writes_nothing() {
    let pool = filled(4, "mds");
    let changes = pool.machine.lock().changes;
    assert!(matches!(unlock(&pool, &Secret::recovery_key()), Err(Refusal::WrongKey)));
    assert_eq!(pool.machine.lock().changes, changes);
}

#[test]
fn a_power_cut_while_one_key_takes_the_place_of_another_leaves_one_that_opens_the_pool() {
    let pool = filled(4, "mds:k=2");
    let (old, new) = (keys(&pool).secret(), new_key().0);
    let replace = |_: &Pool, daemon: &Daemon| {
        let wrapping = WrappingKey::new(&new, KeyKind::Recovery);
        let log = &daemon.fs.meta.log;
        drop(meta::add_key(log, wrapping.unwrap()).and_then(|_| meta::remove_key(log, 1)));
    };
    let cuts = pool.cut_at_each_write(replace, |pool| {
        for lost in [[0, 1], [2, 3], [1, 2]] {
            let pool = pool.copy();
            pool.unplug(lost);
            let secret = [&old, &new].into_iter().find(|it| unlock(&pool, it).is_ok()).unwrap();
            pool.machine.lock().keys.as_mut().unwrap().added = [(0, secret.clone())].into();
            assert!(pool.survives([], "file", LEN));
        }
    });
    assert!(cuts > 16, "{cuts}");
}

/// Whether the bytes of a slot are anywhere in a disk's roots.
fn holds(pool: &Pool, bay: usize, slot: &[u8]) -> bool {
    let drive = &pool.machine.lock().bays[bay].drive;
    ROOT_SLOTS.iter().any(|name| {
        let mut bytes = vec![0; 8 * SECTOR_BYTES];
        drive.read(drive.find(name).unwrap(), 0, &mut bytes).unwrap();
        bytes.windows(slot.len()).any(|it| it == slot)
    })
}

#[test]
fn a_removed_key_is_left_only_on_a_disk_that_was_away_until_that_is_back() {
    let pool = filled(4, "mds:k=2");
    let ((process, daemon), (secret, wrapping)) = (pool.mount(), new_key());
    let log = &daemon.fs.meta.log;
    let slot = meta::add_key(log, wrapping).unwrap().slot;
    let holders = || (0..4).map(|bay| holds(&pool, bay, &encode(&slot)));
    assert!(holders().all(|it| it));

    pool.unplug([3]);
    daemon.pool.monitor.poll();
    assert_eq!(meta::remove_key(log, slot.id).unwrap().behind.len(), 1);
    assert!(holders().eq([false, false, false, true]));
    let with_it = pool.copy();
    with_it.restore();
    assert!(matches!(unlock(&with_it, &secret), Err(Refusal::RemovedKey)));

    pool.restore();
    daemon.run_timers(6);
    assert!(holders().all(|it| !it));
    drop(process);
}

#[test]
fn a_key_that_only_slow_disks_have_opens_the_pool() {
    let pool = filled(5, "mds:k=2");
    let ((process, daemon), (secret, wrapping)) = (pool.mount(), new_key());
    let before = pool.copy();
    meta::add_key(&daemon.fs.meta.log, wrapping).unwrap();
    drop((daemon, process));
    pool.machine.lock().bays[..4].clone_from_slice(&before.machine.lock().bays[..4]);
    pool.spin_down(4, 10);
    // The others' roots are older, and it is the straggler's that counts.
    assert!(!matches!(unlock(&pool, &secret), Err(Refusal::WrongKey)));
}

#[test]
fn copies_of_a_pool_that_go_on_or_are_recovered_apart_share_no_nonce() {
    let original = filled(4, "mds:k=2");
    let used = keys(&original).nonces.used();
    for (len, recovers) in [(LEN + 1, false), (LEN + 2, false), (LEN + 3, true), (LEN + 4, true)] {
        let pool = original.copy();
        if recovers {
            Process::start(&pool.machine).unwrap().recover(&pool.shape).unwrap();
        }
        let process = Process::start(&pool.machine).unwrap();
        store_noise(&process.mount(&pool.shape, Access::Write).unwrap(), "other", len);
    }
    let nonces = keys(&original).nonces;
    assert!(nonces.used() > used + 4 * (LEN / SECTOR_BYTES) as u64 && nonces.reused() == 0);
}

#[test]
fn genuine_pages_of_an_earlier_working_copy_cannot_be_slipped_in_with_their_hashes() {
    let pool = filled(4, "mds");
    let earlier = pool.machine.lock().state_folder.clone();
    let (process, daemon) = pool.mount();
    delete(&daemon, "file");
    daemon.fs.close().unwrap();
    drop((daemon, process));
    let file =
        |files: &StateFolder, name: &str| files.iter().find(|it| it.0 == name).unwrap().1.to_vec();
    let sum = |hashes: &[u8]| {
        let words = hashes[SECTOR_BYTES..].as_chunks().0.iter();
        words.fold(0u64, |sum, word| sum.wrapping_add(u64::from_le_bytes(*word)))
    };
    // The newer header goes over the older pages, and gets the sum that a plain copy would have.
    let (mut hashes, now) =
        (file(&earlier, "meta.db.hashes"), pool.machine.lock().state_folder.clone());
    type Header = (Position, usize, u64, usize, usize);
    let (shows, pages, claimed, log, logged): Header =
        postcard::from_bytes(&file(&now, "meta.db.hashes")).unwrap();
    let claimed =
        claimed.wrapping_sub(sum(&file(&now, "meta.db.hashes"))).wrapping_add(sum(&hashes));
    let mut header = encode(&(shows, pages, claimed, log, logged));
    header.resize(128, 0);
    sector::set_checksum(&mut header, 1);
    hashes[..128].copy_from_slice(&header);
    let mut forged = earlier;
    forged.iter_mut().find(|it| it.0 == "meta.db.hashes").unwrap().1 = hashes.into();
    pool.machine.lock().state_folder = forged;

    let (_process, daemon) = pool.mount();
    assert!(daemon.fs.lookup(Node::ROOT, b"file").is_err());
}
