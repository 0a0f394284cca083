//! Works out the pool's status.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use itertools::Itertools;

use super::advice::advice;
use super::bucket_advice::bucket_warnings;
use super::classes::{self, Protection};
use super::status::Shedding;
use super::upcoming::upcoming;
use super::{DiskState, DiskStatus, Pool, PoolState, Status};
use crate::disk::{FsInfo, IoCounters};
use crate::format::{DiskRecord, JobRow, Loss, Member, Role, Time};
use crate::fs::settings::SettingsEditor;
use crate::fs::{Census, Fs, damaged_files};
use crate::meta::PathState;
use crate::store::{Policy, Segment, Store};
use crate::text::{Bytes, natural_order, quoted};

pub const BLANK: &str = "another file system is there, with nothing of the pool on it";

pub fn status(pool: &Pool, point: &Path) -> io::Result<Status> {
    let Fs { meta, store, .. } = &*pool.fs;
    let census = pool.fs.maintenance.usage.census()?;
    let (losses, jobs) = (meta.with(|rows| rows.all::<Loss>())?, pool.jobs.status());
    let is_repairing = census.has_columns_to_move();
    let members = &census.roster.members;
    // One that has a successor in its place is no longer of interest.
    let is_listed = |member: &&Member| {
        !member.is_retired()
            || members.iter().all(|it| it.id == member.id || it.path() != member.path())
    };
    let listed = members.iter().filter(is_listed).sorted_by_key(|it| natural_order(it.path()));
    let disks = listed.map(|member| disk_status(pool, member, &census, is_repairing)).collect();

    let damaged_files = damaged_files(meta, &losses)?;
    let used = SettingsEditor(&pool.fs).policies()?;
    let policies = used.iter().map(|it| it.0.clone());
    let by_class =
        classes::protection(&pool.fs, &census, &policies.chain([Policy::DEFAULT]).collect_vec());
    let protection = by_class
        .iter()
        .filter(|it| !census.classes.is_lone_bucket(it.0))
        .map(|it| *it.1)
        .reduce(Protection::and)
        .expect("there is the default");
    let metadata = meta.log.durable.metadata_can_lose();
    let can_lose =
        if losses.is_empty() { protection.can_lose.min(metadata).max(0) as usize } else { 0 };
    let out: Vec<&Member> =
        census.roster.voters().filter(|it| !store.disks.is_present(it.id)).collect();
    let buckets_out = census
        .roster
        .buckets()
        .filter(|it| it.is_in_service() && !store.disks.is_present(it.id))
        .count();
    // A bucket that does not answer has lost nothing.
    let probed = pool.roster.probed.lock().clone();
    let awaited = census.roster.buckets().filter(|it| it.is_at_path && !probed.is_emptied(it));
    let at_hand = store
        .disks
        .attached_ids()
        .into_iter()
        .chain(awaited.map(|it| it.id))
        .unique()
        .collect_vec();
    let is_in_use =
        |it: Arc<Segment>| census.needed_spans([it.start.span]).iter().any(|it| it.used > 0);
    let state = if !damaged_files.is_empty() || store.catalog.unreadable_on(&at_hand).any(is_in_use)
    {
        PoolState::Failed
    } else if !pool.fs.syncer.is_writable() {
        PoolState::ReadOnly
    } else if out.len() + buckets_out + probed.count_unowned(&census.roster) > 0
        || can_lose < protection.full
        || !protection.is_full
    {
        PoolState::Degraded
    } else {
        PoolState::Healthy
    };

    let mut space = pool.fs.maintenance.usage.totals();
    space.parity_bytes =
        census.shares.values().sum::<u64>().saturating_sub(store.catalog.payload_bytes());
    let (copy, scrubbed) = (
        meta.copy.health(),
        pool.fs.maintenance.cursors.row(JobRow::SCRUB)?.map_or(Time(0), |it| it.finished),
    );
    let mut status = Status {
        pool: meta.pool,
        state,
        code: census.spec.to_string(),
        encrypted: store.key().is_some(),
        cipher: store.key().map(|key| key.cipher),
        can_lose,
        full_can_lose: protection.full,
        classes: classes::statuses(&pool.fs, &census, &by_class)?,
        weakest: classes::weakest(&pool.fs, &census, &used, point)?,
        disks_out: out.len() + buckets_out,
        disks,
        jobs,
        damaged_files,
        space,
        mended: store.damage.mended_count.load(Relaxed),
        decoded: store.stripes.decoded.load(Relaxed),
        scrubbed_at: scrubbed.seconds(),
        meta_error: copy.error,
        meta_failures: copy.failures,
        shedding: shedding(store, &census),
        ..Status::default()
    };
    let drives = status.drive_map(None);
    status.can_lose_drives = drives.can_lose_drives(can_lose);
    status.warnings = drives.of_shared_drives(can_lose);
    status.warnings.extend(drives.on_the_system_disk().map(quoted).map(|path| {
        format!(
            "{path} is on the system disk; to move it, mount a drive at another DIR, and run: \
             flexfs disk replace {} {path} DIR",
            quoted(point)
        )
    }));
    for spare in
        status.disks.iter().filter(|disk| disk.state == DiskState::Spare && !disk.is_bucket)
    {
        status.warnings.extend(drives.warnings_beside(Path::new(&spare.path), &spare.backing()));
    }
    for class in status.classes.iter().filter(|class| class.spilled_bytes > 0) {
        status.warnings.push(format!(
            "{} have spilled over from the class {name}, and go back once it has room; to give it \
             more: flexfs disk add {} DIR --class {name}",
            Bytes(class.spilled_bytes),
            quoted(point),
            name = class.name
        ));
    }
    status.warnings.extend(bucket_warnings(pool, &census, &quoted(point)));
    status.upcoming = upcoming(pool, &status, &census, &out, &quoted(point))?;
    status.advice = advice(pool, &status, &census, &out, &quoted(point))?;
    Ok(status)
}

fn shedding(store: &Store, census: &Census) -> Option<Shedding> {
    let is_wide = store.catalog.parked_bytes() > 0;
    let spec = census.spec.narrowed(if is_wide { usize::MAX } else { census.active_disks() });
    let top = spec.top_layer().filter(|top| *top != spec && top.tolerance() > 0)?;
    let (freed_bytes, can_lose) = (store.catalog.bytes_below(&top), top.tolerance());
    Some(Shedding { code: top.to_string(), freed_bytes, can_lose })
}

fn disk_status(pool: &Pool, member: &Member, census: &Census, is_repairing: bool) -> DiskStatus {
    let store = &pool.fs.store;
    let (attached, results) = (store.disks.get(member.id), pool.roster.probed.lock().clone());
    let fault = attached.as_ref().and_then(|disk| disk.fault());
    let mut note = fault.as_ref().map(|fault| format!("it {fault}"));
    let (record, errors) = (pool.roster.records.get(member.id), store.disks.errors_of(member.id));
    let class = census.classes.of(member.id);
    let state = match (&attached, member.role) {
        (None, _) if record.is_offline => DiskState::Offline,
        (None, _) if store.disks.is_present(member.id) => {
            note = Some("it has not answered since the mount".into());
            DiskState::Slow
        }
        (None, _) => {
            let found = results
                .paths
                .get(member.path())
                .map(|(found, _)| found)
                .or(results.buckets.get(member.path()));
            note = found.map(|it| {
                why_missing(it, store.disks.at(member.path()).fs_info(), member, &record)
            });
            DiskState::Missing
        }
        _ if fault.is_some_and(|it| it.is_out()) => DiskState::Failed,
        (_, Role::Draining) => DiskState::Draining,
        (_, Role::Spare) => DiskState::Spare,
        (Some(disk), _) if disk.is_late() || (disk.has_stalled() && !disk.may_be_asleep()) => {
            DiskState::Slow
        }
        _ if is_repairing && results.replacements.contains(&member.id) => DiskState::Rebuilding,
        (Some(disk), _) if store.disks.is_slow(disk, |id| census.classes.of(id) == class) => {
            DiskState::Slow
        }
        _ => DiskState::Online,
    };
    let watched = || store.disks.all().into_iter().find(|it| it.path() == member.path());
    let disk = attached.clone().or_else(watched);
    let count = |pick: fn(&IoCounters) -> &AtomicU64| {
        disk.as_ref().map_or(0, |disk| pick(&disk.counters).load(Relaxed))
    };
    if results.unowned.contains(&member.id) && note.is_none() {
        note = Some("it is only read".into());
    }
    let backing = attached.as_ref().map(|disk| disk.backing()).unwrap_or_default();
    DiskStatus {
        path: member.path().to_string_lossy().into(),
        state,
        class: class.to_string(),
        is_bucket: member.is_bucket(),
        note,
        identity: record.identity,
        drives: backing.drives,
        on_system_disk: backing.is_system,
        stored_bytes: census.share(member.id),
        free_bytes: attached
            .as_ref()
            .filter(|it| !it.is_bucket())
            .map_or(0, |disk| disk.fs_info().free_bytes),
        read_bytes: count(|it| &it.read_bytes),
        written_bytes: count(|it| &it.written_bytes),
        io_errors: errors.io,
        checksum_errors: errors.checksum,
        lifetime_io_errors: record.errors.io,
        lifetime_checksum_errors: record.errors.checksum,
        damage_found: store.damage.found_on(member.id),
        outages: disk.as_ref().map_or(0, |disk| disk.outages()),
        seeks: disk.as_ref().is_some_and(|disk| disk.seeks()),
        latency_us: disk.as_ref().map(|disk| disk.latency_report()).unwrap_or_default(),
        queue_depth: disk.as_ref().map_or(0, |disk| disk.queue_depth()),
        stalled_ms: disk.as_ref().map_or(0, |disk| disk.longest_stall().as_millis() as u64),
    }
}

fn why_missing(found: &PathState, there: FsInfo, member: &Member, record: &DiskRecord) -> String {
    match found {
        PathState::Foreign(why) => why,
        _ if there.is(member.file_system) => "the pool's files are gone from it",
        _ if there.is_system || there.mount_depth < record.mount_depth => {
            "its file system is not mounted"
        }
        _ => BLANK,
    }
    .into()
}
