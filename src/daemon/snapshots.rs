//! What the daemon does for the commands on snapshots, and on its schedule.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use itertools::Itertools;
use serde_json::{Value, to_value};
use uuid::Uuid;

use super::protocol::{SnapshotInfo, SnapshotListing, SnapshotRequest, TransferInfo};
use super::{Daemon, paths};
use crate::format::{Destination, Purpose, Snapshot, Time, Transfer, View, encode, sector};
use crate::fs::snapshots::{self, Restored, Schedule, TIMED, Transfers, shown, sources_of};
use crate::fs::{self, EventKind};
use crate::fuse::{self, Mounted};
use crate::text::{quoted, timestamp};

/// A snapshot's mount, or a stream of it, lets go a moment after its command has returned.
const LETS_GO_WITHIN: Duration = Duration::from_secs(2);

pub(super) fn answer(daemon: &Daemon, request: SnapshotRequest) -> Result<Value> {
    let fs = &daemon.pool.fs;
    let _running = daemon.commands.begin(None)?;
    Ok(match request {
        SnapshotRequest::CreateTimed(destination) => {
            daemon.collect_mapped_pages();
            let prefix =
                destination.as_ref().map_or(TIMED.into(), |it| prefix_for(fs.meta.pool, &it.0));
            let purpose = destination.map(|(to, target)| Purpose::Replication { to, target });
            fs.create_timed_snapshot(&prefix, Time::now().seconds(), purpose)?.into()
        }
        SnapshotRequest::Delete(names) => to_value(delete(daemon, &names)?)?,
        SnapshotRequest::List => to_value(list(daemon)?)?,
        SnapshotRequest::RollBack { name, path } => {
            daemon.collect_mapped_pages();
            conclude(daemon, snapshots::roll_back(fs, name.as_bytes(), path.as_bytes()))?;
            let what = if path.is_empty() { "the pool".into() } else { shown(path.as_bytes()) };
            let news = format!("rolled {what} back to the snapshot {name:?}");
            fs.maintenance.events.announce(EventKind::RolledBack, news.clone());
            news.into()
        }
        SnapshotRequest::Find { name, path } => {
            to_value(snapshots::require_in_snapshot(fs, name.as_bytes(), path.as_bytes())?)?
        }
        SnapshotRequest::Mount { name, point } => to_value(mount(daemon, &name, point.as_ref())?)?,
        SnapshotRequest::Sources(folder) => {
            let sources = |(it, why)| Ok((sources_of(fs, &it, folder.as_bytes())?, why));
            let all = fs.snapshots_with_purposes()?.into_iter().map(sources);
            to_value(all.collect::<fs::Result<Vec<_>>>()?)?
        }
        SnapshotRequest::FolderState(folder) => {
            to_value(patiently(|| Transfers(fs).state(folder.as_bytes()))?)?
        }
        SnapshotRequest::Abort(folder) => {
            patiently(|| Transfers(fs).abort(folder.as_bytes()))?.into()
        }
        SnapshotRequest::Replicated(Ok(news)) => {
            to_value(fs.maintenance.events.announce(EventKind::Replicated, news))?
        }
        SnapshotRequest::Replicated(Err(message)) => {
            to_value(fs.maintenance.events.announce(EventKind::ReplicationFailed, message))?
        }
    })
}

/// Snapshots that come to one pool from several have different names.
fn prefix_for(pool: Uuid, destination: &Destination) -> String {
    format!("replica-{:08x}-", sector::hash(0, &encode(&(pool, destination))) as u32)
}

/// Tells the kernel what a restore has changed.
pub(super) fn conclude(
    daemon: &Daemon,
    Restored { outdated, outcome }: Restored,
) -> fs::Result<()> {
    if let Some(link) = daemon.link.get() {
        link.forget_outdated(&outdated);
    }
    outcome
}

/// Tries again for a while, if what `work` needs is in use.
pub(super) fn patiently<T>(mut work: impl FnMut() -> fs::Result<T>) -> fs::Result<T> {
    let began = Instant::now();
    loop {
        match work() {
            Err(fs::Error::InUse(_)) if began.elapsed() < LETS_GO_WITHIN => {
                std::thread::sleep(Duration::from_millis(10));
            }
            outcome => return outcome,
        }
    }
}

pub(super) fn create(daemon: &Daemon, name: &OsStr) -> Result<()> {
    daemon.collect_mapped_pages();
    daemon.pool.fs.create_snapshot(name.as_bytes()).map_err(|error| match error {
        fs::Error::Exists => {
            anyhow!("there is a snapshot {name:?} already\n  Delete it, or choose another name.")
        }
        fs::Error::Invalid => anyhow!(
            "{name:?} cannot name a snapshot\n  \
             A name is that of a folder: 1 to 255 bytes with no slash, and not `.` or `..`."
        ),
        error => error.into(),
    })
}

fn delete(daemon: &Daemon, names: &[OsString]) -> Result<()> {
    let (fs, names) = (&daemon.pool.fs, names.iter().map(|it| it.as_bytes()).collect_vec());
    // For the refusal that names one which does not exist.
    names.iter().try_for_each(|name| fs.hold_snapshot(name, "being deleted").map(drop))?;
    Ok(patiently(|| fs.delete_snapshots(&names))?)
}

pub(super) fn list(daemon: &Daemon) -> Result<SnapshotListing> {
    let fs = &daemon.pool.fs;
    // What a write replaces counts as live until that is published.
    if fs.maintenance.usage.has_unpublished() && fs.syncer.is_writable() {
        let _ = fs.syncer.sync();
    }
    let used = snapshots::used_bytes(&fs.meta)?;
    let used_by = |generation| used.get(&generation).copied().unwrap_or(0);
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let snapshot = |(Snapshot { name, generation, taken }, purpose)| SnapshotInfo {
        name: text(&name),
        taken: timestamp(taken.seconds()),
        used_bytes: used_by(generation),
        kind: String::from(match purpose {
            None => "manual",
            Some(Purpose::Scheduled { .. }) => "scheduled",
            Some(Purpose::Replication { .. }) => "replication",
            Some(Purpose::Received { .. }) => "received",
        }),
        target: match purpose {
            Some(Purpose::Replication { target, .. }) => Some(target),
            _ => None,
        },
    };
    let transfer = |(generation, Transfer { folder, name, reached, .. })| TransferInfo {
        folder: text(&folder),
        name: text(&name),
        used_bytes: used_by(generation),
        resume: reached.to_string(),
    };
    Ok(SnapshotListing {
        snapshots: fs.snapshots_with_purposes()?.into_iter().map(snapshot).collect(),
        unfinished: Transfers(fs).unfinished()?.into_iter().map(transfer).collect(),
    })
}

/// One for each transfer that waits to be resumed.
pub(super) fn warnings(daemon: &Daemon) -> Vec<String> {
    let warning = |folder: Vec<u8>| {
        let folder = quoted(&daemon.point.join(OsStr::from_bytes(&folder)));
        format!(
            "an interrupted transfer to {folder} holds space; resume it, or give it up with: \
             flexfs receive --abort {folder}"
        )
    };
    Transfers(&daemon.pool.fs).interrupted().into_iter().map(warning).collect()
}

fn mount(daemon: &Daemon, name: &OsStr, point: &Path) -> Result<()> {
    let fs = &daemon.pool.fs;
    let user = format!("mounted\n  End that with: flexfs unmount {}", quoted(point));
    let (snapshot, hold) = fs.hold_snapshot(name.as_bytes(), &user)?;
    let roster = fs.meta.roster();
    let mut ours = roster.members.iter().map(|it| it.path()).chain([&*daemon.point]);
    if let Some(path) = ours.find(|it| it.starts_with(point) || point.starts_with(it)) {
        bail!(
            "a mount at {point:?} would overlap {path:?}, which the pool uses\n  Name another folder."
        );
    }
    while let Some(mounted) = Mounted::snapshot_at(point)? {
        ensure!(
            mounted.is_dead(),
            "a snapshot is mounted at {point:?} already\n  End that with: flexfs unmount {}",
            quoted(point)
        );
        fuse::unmount(point, true).with_context(|| format!("cannot clear {point:?}"))?;
    }
    ensure!(!point.is_file(), "{point:?} is a file\n  Name an empty or a new folder.");
    let made = paths::prepare_mount_point(point)?;
    ensure!(!paths::has_entries(point), "{point:?} is not empty\n  Name an empty or a new folder.");
    let (held, flags) = ((View(snapshot.generation), hold), daemon.flags.lock().clone());
    let mounted = fuse::mount_snapshot(fs, held, point, &daemon.source, flags);
    mounted.inspect_err(|_| made.undo()).with_context(|| format!("cannot mount at {point:?}"))
}

/// Unless it is `lazy`, it fails at one that is busy.
pub(super) fn unmount_all(daemon: &Daemon, lazy: bool) -> Result<()> {
    for it in Mounted::snapshots()?.iter().rev().filter(|it| it.source == daemon.source) {
        if it.is_on_top() {
            fuse::unmount(&it.point, lazy)
                .with_context(|| format!("cannot unmount the snapshot at {:?}", it.point))?;
        }
    }
    Ok(())
}

/// The timer's work.
pub(super) fn keep_schedule(daemon: &Daemon, schedule: &mut Schedule) -> fs::Result<()> {
    let (fs, settings, now) =
        (&daemon.pool.fs, daemon.pool.control.settings(), Time::now().seconds());
    snapshots::retry(fs).map_or(Ok(()), |restored| conclude(daemon, restored))?;
    if let Some(every) = settings.snapshot_every
        && schedule.is_due(fs, every, now)?
    {
        daemon.collect_mapped_pages();
        schedule.run(fs, &settings.snapshot_keep, now)?;
    }
    Ok(())
}
