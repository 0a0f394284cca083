//! Buckets: uploads through power cuts, outages, what they give back alone, and copies of a pool.

use std::path::PathBuf;
use std::time::Duration;

use super::pool::{Pool, delete, holds_noise, shard_names, status, store_noise, work, write};
use crate::format::ROOT_INO;
use crate::fs::settings::Key;
use crate::jobs::JobName;
use crate::meta::{Access, Refusal};
use crate::pool::{Departure, Occasion, PoolState};
use crate::sim::daemon::{Daemon, Process};
use crate::sim::object_store::Trouble;
use crate::store::Class;

const LEN: usize = 150_000;

fn cloud() -> Class {
    Class::named(b"cloud")
}

impl Pool {
    /// All of its data belongs in so many buckets.
    fn with_buckets(self, count: usize) -> Self {
        let (_process, daemon) = self.mount();
        for _ in 0..count {
            let url = self.machine.lock().add_bucket();
            daemon.pool.members.add_to(&cloud(), &url, false).unwrap();
        }
        set_class(&daemon, "cloud");
        drop(daemon);
        self
    }

    fn holding_a_file(buckets: usize) -> Self {
        let pool = Self::new(4, "mds").with_buckets(buckets);
        upload(&pool.mount().1, "file", LEN);
        pool
    }

    fn mount_with_buckets(&self) -> (Process, Daemon) {
        let (process, daemon) = self.mount();
        daemon.pool.buckets.poll(Occasion::Command);
        (process, daemon)
    }

    fn trouble(&self, buckets: impl IntoIterator<Item = usize>, trouble: Trouble) {
        buckets.into_iter().for_each(|at| self.machine.lock().buckets[at].trouble = trouble);
    }

    fn url(&self, bucket: usize) -> PathBuf {
        self.machine.lock().buckets[bucket].url.clone()
    }

    fn bucket_writes(&self) -> u64 {
        self.machine.lock().buckets.iter().map(|it| it.writes).sum()
    }

    fn bucket_bytes(&self) -> usize {
        self.machine
            .lock()
            .buckets
            .iter()
            .flat_map(|it| it.objects.values())
            .map(|it| it.0.len())
            .sum()
    }

    /// Whether these buckets alone give a file of `store_noise`.
    fn salvages(&self, buckets: impl IntoIterator<Item = usize>, name: &str, len: usize) -> bool {
        let (pool, urls) = (self.copy(), buckets.into_iter().map(|it| self.url(it)).collect());
        pool.cut_power();
        let process = Process::start_with(&pool.machine, urls).unwrap();
        process.mount(&pool.shape, Access::Salvage).is_ok_and(|daemon| {
            daemon.fs.lookup(crate::fs::Node::ROOT, name.as_bytes()).is_ok()
                && holds_noise(&daemon, name, len)
        })
    }
}

fn set_class(daemon: &Daemon, class: &str) {
    let folders = &daemon.pool.folders;
    folders
        .set(ROOT_INO, &folders.parse(ROOT_INO, &[(Key::Class, class.into())]).unwrap())
        .unwrap();
}

fn upload(daemon: &Daemon, name: &str, len: usize) {
    store_noise(daemon, name, len);
    work(daemon, JobName::Upload);
}

#[test]
fn a_power_cut_at_any_write_of_an_upload_loses_neither_data_nor_the_buckets() {
    let pool = Pool::holding_a_file(3);
    let (process, daemon) = pool.mount();
    delete(&daemon, "file");
    store_noise(&daemon, "new", LEN / 3);
    drop((daemon, process));
    let check = |pool: &Pool| {
        assert!(pool.salvages(0..3, "file", LEN) || pool.salvages(0..3, "new", LEN / 3));
        let (_process, daemon) = pool.mount();
        assert!(holds_noise(&daemon, "new", LEN / 3));
        work(&daemon, JobName::Upload);
        assert!(pool.salvages(1..3, "new", LEN / 3) && pool.shard_bytes() == 0);
    };
    assert!(pool.cut_at_each_write(|_, daemon| work(daemon, JobName::Upload), check) > 40);
}

#[test]
fn any_two_of_six_buckets_can_be_emptied_and_are_rebuilt() {
    let whole = Pool::holding_a_file(6);
    for [one, other] in itertools::Itertools::array_combinations(0..6) {
        let pool = whole.copy();
        [one, other].iter().for_each(|&at| pool.machine.lock().buckets[at].objects.clear());
        let (_process, daemon) = pool.mount();
        assert!(holds_noise(&daemon, "file", LEN));
        daemon.run_timers(20);
        assert_eq!(status(&daemon).state, PoolState::Healthy);
        let others = (0..6).filter(|it| ![one, other].contains(it)).take(2);
        assert!(pool.salvages(others.chain([one, other]), "file", LEN));
    }
}

#[test]
fn an_outage_of_days_stops_no_write_and_loses_nothing() {
    let pool = Pool::holding_a_file(6);
    pool.trouble(0..6, Trouble::Unreachable);
    let (_process, daemon) = pool.mount();
    store_noise(&daemon, "new", LEN + 1);
    [JobName::Upload, JobName::Scrub, JobName::Repair]
        .into_iter()
        .for_each(|job| work(&daemon, job));
    daemon.run_timers(3 * 24 * 3600);
    assert!(holds_noise(&daemon, "new", LEN + 1) && !holds_noise(&daemon, "file", LEN));
    let during = status(&daemon);
    assert_eq!(
        (during.state, during.disks_out, during.damaged_files.len()),
        (PoolState::Degraded, 6, 0)
    );

    pool.trouble(0..6, Trouble::None);
    daemon.run_timers(60);
    assert_eq!((status(&daemon).state, pool.shard_bytes()), (PoolState::Healthy, 0));
    assert!(holds_noise(&daemon, "file", LEN) && pool.salvages(0..4, "new", LEN + 1));
}

#[test]
fn a_bucket_that_is_out_for_an_hour_is_not_given_up_on() {
    let mut pool = Pool::holding_a_file(6);
    pool.shape.repair_after = Some(Duration::from_secs(8));
    let (_process, daemon) = pool.mount_with_buckets();
    pool.trouble([0], Trouble::Unreachable);
    daemon.run_timers(3600);
    assert_eq!(status(&daemon).disks_out, 1);
    daemon.run_timers(2 * 24 * 3600);
    assert_eq!(status(&daemon).disks_out, 0);
    assert!(pool.salvages(3..6, "file", LEN));
}

#[test]
fn what_a_checkpoint_names_stays_until_the_next() {
    let pool = Pool::holding_a_file(1);
    let (_process, daemon) = pool.mount_with_buckets();
    delete(&daemon, "file");
    [JobName::Compact, JobName::Repair].into_iter().for_each(|job| work(&daemon, job));
    assert!(pool.salvages([0], "file", LEN) && pool.bucket_bytes() > LEN);
    work(&daemon, JobName::Upload);
    assert!(!pool.salvages([0], "file", LEN) && pool.bucket_bytes() < LEN / 3);
}

#[test]
fn an_ordered_upload_includes_what_a_compaction_copies_meanwhile() {
    let pool = Pool::holding_a_file(1);
    let (_process, daemon) = pool.mount_with_buckets();
    (0..20).for_each(|at| store_noise(&daemon, &at.to_string(), 1000 + at));
    work(&daemon, JobName::Upload);
    assert!(pool.shard_bytes() == 0 && pool.salvages([0], "7", 1007));
}

#[test]
fn files_that_wait_beside_a_damaged_one_are_uploaded() {
    let pool = Pool::new(4, "mds").with_buckets(1);
    let (process, daemon) = pool.mount();
    write(&daemon, "bad", 50_000);
    store_noise(&daemon, "good", 5000);
    daemon.fs.close().unwrap();
    let segments = daemon.fs.store.catalog.of_kinds(|it| it.policy.class == cloud());
    assert!(segments.iter().all(|it| it.start.span == segments[0].start.span));
    shard_names(segments.iter().min_by_key(|it| it.start).unwrap())
        .iter()
        .for_each(|name| pool.flip(name, 1));
    drop((segments, daemon, process));

    let (_process, daemon) = pool.mount_with_buckets();
    [JobName::Scrub, JobName::Upload].into_iter().for_each(|job| work(&daemon, job));
    assert_eq!(status(&daemon).state, PoolState::Failed);
    assert!(pool.salvages([0], "good", 5000));
}

#[test]
fn a_checkpoint_that_names_waiting_bytes_is_followed_by_one_that_does_not() {
    let pool = Pool::holding_a_file(1);
    let (_process, daemon) = pool.mount_with_buckets();
    crate::jobs::order_upload(&daemon.fs.store, &daemon.fs.maintenance, &cloud()).unwrap();
    store_noise(&daemon, "new", 5000);
    daemon.run_timers(2);
    assert!(!pool.salvages([0], "new", 5000));
    daemon.run_timers(60);
    assert!(pool.salvages([0], "new", 5000));
    let writes = pool.bucket_writes();
    daemon.run_timers(60);
    assert_eq!(pool.bucket_writes(), writes);
}

#[test]
fn an_upload_gives_way_when_a_local_disk_needs_a_repair() {
    let pool = Pool::holding_a_file(1);
    let (_process, daemon) = pool.mount_with_buckets();
    let uplink = &daemon.fs.store.disks.uplink;
    daemon.run_timers(1);
    assert!(uplink.require_wanted().is_ok());
    pool.unplug([0]);
    daemon.pool.monitor.poll();
    assert!(uplink.require_wanted().is_err());
    upload(&daemon, "new", LEN / 2);
    assert!(pool.salvages([0], "new", LEN / 2));
}

#[test]
fn a_root_that_arrives_late_does_not_replace_a_later_one() {
    let pool = Pool::holding_a_file(1);
    let (_process, daemon) = pool.mount_with_buckets();
    let late = pool.machine.lock().buckets[0].last_root.clone().unwrap();
    upload(&daemon, "new", LEN / 2);
    pool.machine.lock().buckets[0].deliver(late);
    assert!(pool.salvages([0], "new", LEN / 2));
}

#[test]
fn a_checkpoint_is_taken_daily_if_the_pool_has_changed() {
    let pool = Pool::holding_a_file(1);
    let (_process, daemon) = pool.mount_with_buckets();
    store_noise(&daemon, "new", LEN / 2);
    daemon.run_timers(60);
    assert!(pool.shard_bytes() == 0 && !pool.salvages([0], "new", LEN / 2));
    let (cursors, name) = (&daemon.fs.maintenance.cursors, b"checkpoint in cloud");
    let row = cursors.row(name).unwrap().unwrap();
    cursors
        .put(name, row.cursor, crate::format::Time(row.finished.0 - 86_400_000_000_000))
        .unwrap();
    daemon.run_timers(5);
    assert!(pool.salvages([0], "new", LEN / 2));
}

#[test]
fn a_replaced_bucket_is_emptied_only_once_the_checkpoint_does_without_it() {
    let pool = Pool::holding_a_file(1);
    let new = pool.machine.lock().add_bucket();
    let replace = |pool: &Pool, daemon: &Daemon| {
        daemon.pool.buckets.poll(Occasion::Command);
        let _ = daemon.pool.members.retire(&pool.url(0), Departure::Replace(&new));
        while daemon.pool.jobs.step() {}
    };
    pool.cut_at_each_write(replace, |pool| {
        assert!(pool.salvages(0..2, "file", LEN));
        replace(pool, &pool.mount().1);
        assert!(pool.machine.lock().buckets[0].objects.keys().all(|name| name == "label"));
    });
    replace(&pool, &pool.mount().1);
    assert!(pool.machine.lock().buckets[0].objects.is_empty() && pool.salvages([1], "file", LEN));
}

/// Does all that could make a pool write to its buckets.
fn stir(daemon: &Daemon) {
    daemon.pool.buckets.poll(Occasion::Command);
    delete(daemon, "file");
    upload(daemon, "other", LEN);
    [JobName::Scrub, JobName::Repair, JobName::Compact]
        .into_iter()
        .for_each(|job| work(daemon, job));
    daemon.run_timers(60);
}

#[test]
fn a_copy_on_another_machine_reads_the_buckets_and_changes_nothing_until_it_claims_them() {
    let pool = Pool::holding_a_file(3);
    pool.machine.lock().id += 1;
    let ((_process, daemon), writes) = (pool.mount(), pool.bucket_writes());
    assert!(holds_noise(&daemon, "file", LEN));
    pool.machine.lock().buckets[0].objects.clear();
    stir(&daemon);
    assert_eq!(pool.bucket_writes(), writes);
    assert!(status(&daemon).warnings.iter().any(|it| it.contains("disk claim")));
    daemon.pool.buckets.claim().unwrap();
    work(&daemon, JobName::Upload);
    assert!(pool.salvages(0..2, "other", LEN));
}

#[test]
fn a_pool_that_is_put_back_from_a_backup_changes_nothing_in_its_buckets() {
    let pool = Pool::holding_a_file(1);
    let (process, daemon) = pool.mount_with_buckets();
    let backup = pool.copy();
    upload(&daemon, "new", LEN / 2);
    drop((daemon, process));
    backup.machine.lock().buckets.clone_from(&pool.machine.lock().buckets);
    backup.cut_power();
    stir(&backup.mount().1);
    assert_eq!(backup.bucket_writes(), pool.bucket_writes());
}

#[test]
fn copies_that_claim_a_bucket_checkpoint_it_under_names_of_their_own() {
    let original = Pool::holding_a_file(1);
    let names =
        |pool: &Pool| Vec::from_iter(pool.machine.lock().buckets[0].objects.keys().cloned());
    let [one, other] = [1, 2].map(|moved| {
        let pool = original.copy();
        pool.cut_power();
        pool.machine.lock().id += moved;
        let (_process, daemon) = pool.mount_with_buckets();
        store_noise(&daemon, "new", 5000);
        daemon.pool.buckets.claim().unwrap();
        daemon.run_timers(3);
        assert!(pool.salvages([0], "new", 5000));
        names(&pool)
    });
    assert!(one.iter().all(|name| !other.contains(name) || names(&original).contains(name)));
}

#[test]
fn a_leaving_bucket_is_emptied_only_once_other_classes_do_without_it() {
    let pool = Pool::holding_a_file(1);
    let ((_process, daemon), far) = (pool.mount_with_buckets(), pool.machine.lock().add_bucket());
    daemon.pool.members.add_to(&Class::named(b"far"), &far, false).unwrap();
    daemon.pool.buckets.poll(Occasion::Command);
    work(&daemon, JobName::Upload);
    set_class(&daemon, "far");
    daemon.run_timers(60);
    assert!(!pool.salvages([1], "file", LEN));
    daemon.pool.members.retire(&pool.url(0), Departure::Park).unwrap();
    while daemon.pool.jobs.step() {}
    assert!(pool.machine.lock().buckets[0].objects.is_empty() && pool.salvages([1], "file", LEN));
}

#[test]
fn a_mount_whose_buckets_a_clone_has_taken_keeps_its_data_on_its_own_disks() {
    let pool = Pool::holding_a_file(1);
    let (_process, daemon) = pool.mount_with_buckets();
    let clone = pool.copy();
    clone.cut_power();
    drop(clone.mount_with_buckets());
    pool.machine.lock().buckets.clone_from(&clone.machine.lock().buckets);
    store_noise(&daemon, "new", LEN / 2);
    daemon.pool.jobs.order(JobName::Upload).unwrap();
    while daemon.pool.jobs.step() {}
    pool.machine.lock().buckets[0].objects.retain(|name, _| !name.starts_with("shards"));
    assert!(holds_noise(&daemon, "new", LEN / 2));
}

#[test]
fn another_pool_is_refused_a_bucket() {
    let (first, second) = (Pool::holding_a_file(1), Pool::new(4, "mds"));
    second.machine.lock().buckets.clone_from(&first.machine.lock().buckets);
    let (_process, daemon) = second.mount();
    let add =
        || daemon.pool.members.add_to(&cloud(), &second.url(0), false).unwrap_err().to_string();
    assert!(add().contains("another pool"));
    second.machine.lock().buckets[0].objects.remove("label");
    assert!(add().contains("files of flexfs"));
    assert_eq!(second.bucket_writes(), first.bucket_writes());
}

#[test]
fn objects_that_a_store_denies_for_a_while_are_not_overwritten() {
    let pool = Pool::holding_a_file(1);
    let (_process, daemon) = pool.mount_with_buckets();
    let hidden = Vec::from_iter(
        pool.machine.lock().buckets[0].objects.extract_if(.., |name, _| name.ends_with("/2")),
    );
    work(&daemon, JobName::Repair);
    assert_eq!(status(&daemon).damaged_files, ["file"]);
    let all = pool.machine.lock().buckets[0].objects.clone();
    assert!(hidden.iter().all(|it| !all.contains_key(&it.0)));
    pool.machine.lock().buckets[0].objects.extend(hidden);
    work(&daemon, JobName::Scrub);
    assert!(holds_noise(&daemon, "file", LEN) && status(&daemon).damaged_files.is_empty());
}

#[test]
fn a_routine_scrub_reads_little_and_a_full_one_finds_every_flipped_bit() {
    let pool = Pool::new(4, "mds").with_buckets(3);
    let (_process, daemon) = pool.mount();
    upload(&daemon, "file", 20 * LEN);
    let read_bytes = || pool.machine.lock().buckets.iter().map(|it| it.read_bytes).sum::<u64>();
    let sound = pool.machine.lock().buckets[0].objects.clone();
    let before = read_bytes();
    let name = sound.keys().find(|it| it.ends_with("/30")).unwrap();
    work(&daemon, JobName::Scrub);
    assert!(read_bytes() - before < 5 * LEN as u64);

    let flipped = Vec::from_iter(sound[name].0.iter().map(|byte| byte ^ 1));
    pool.machine.lock().buckets[0].objects.get_mut(name).unwrap().0 = flipped.into();
    daemon.pool.steering.order_full_scrub().unwrap();
    while daemon.pool.jobs.step() {}
    assert_eq!(pool.machine.lock().buckets[0].objects[name].0, sound[name].0);

    pool.machine.lock().buckets[0].objects.remove(name);
    work(&daemon, JobName::Scrub);
    assert_eq!(pool.machine.lock().buckets[0].objects[name].0, sound[name].0);
}

#[test]
fn more_than_the_disks_hold_can_be_written_to_buckets() {
    let pool = Pool::new(4, "mds").with_buckets(1);
    pool.machine
        .lock()
        .bays
        .iter_mut()
        .for_each(|bay| (bay.size_bytes, bay.room_bytes) = (6 << 20, 6 << 20));
    let (_process, daemon) = pool.mount_with_buckets();
    (0..30).for_each(|at| store_noise(&daemon, &at.to_string(), (1 << 20) + at));
    assert!(pool.bucket_bytes() > 24 << 20 && holds_noise(&daemon, "0", 1 << 20));
}

#[test]
fn buckets_alone_are_only_salvaged_and_can_be_destroyed() {
    let pool = Pool::encrypted(4, "mds").with_buckets(2);
    upload(&pool.mount().1, "file", LEN);
    assert!(pool.salvages([1], "file", LEN));
    let process = || Process::start_with(&pool.machine, vec![pool.url(0), pool.url(1)]).unwrap();
    assert!(matches!(process().mount(&pool.shape, Access::Write), Err(Refusal::OnlyBuckets)));
    assert!(matches!(process().recover(&pool.shape), Err(Refusal::OnlyBuckets)));
    pool.machine.lock().buckets[0].objects.insert("shards/notes".into(), ("mine".into(), 0));
    process().destroy().unwrap();
    assert_eq!(pool.bucket_bytes(), "mine".len());
}
