//! What is happening to a pool, and what its user can do about it, in words.

use std::io;
use std::path::Path;

use super::bucket_advice::bucket_advice;
use super::failover::Replacement;
use super::report::BLANK;
use super::status::Shedding;
use super::{DiskState, Pool, PoolState, Status};
use crate::format::{Member, Role};
use crate::fs::{Census, Fs, SNAPSHOTS_NAME};
use crate::jobs::{JobName, JobStatus};
use crate::text::{Bytes, counted, quoted};

/// Space is low once less than this part of the pool is free.
const LOW_SPACE_SHARE: u64 = 10;

/// `out` are the voters that are missing or fail, and `point` is the mount point, quoted.
pub fn advice(
    pool: &Pool,
    status: &Status,
    census: &Census,
    out: &[&Member],
    point: &str,
) -> io::Result<Vec<String>> {
    let (Fs { meta, store, syncer, .. }, mut advice) = (&*pool.fs, Vec::new());
    if !status.damaged_files.is_empty() {
        advice.extend(damage_advice(status, point));
    }
    if let Some(error) = &status.meta_error {
        advice.push(format!(
            "The working copy is out of its folder: {error}\n\
                 No data is at risk. It moves back once that folder works and has room."
        ));
    }
    advice.extend(bucket_advice(pool, status, census, point));
    let roster = meta.roster();
    let is_offline = |member: &&Member| pool.roster.records.is_offline(member.id);
    for member in roster.members.iter().filter(|it| is_offline(it) && !it.is_retired()) {
        let path = quoted(member.path());
        let how = match member.is_at_path {
            true => format!("Take it back with: flexfs disk online {point} {path}"),
            false => take_it_back(point),
        };
        advice.push(format!("{path} is offline, and is not repaired. {how}"));
    }
    if pool.control.is_paused(JobName::Repair) {
        advice.push(format!(
            "Repairs are paused, so no damage is mended. To go on: flexfs job resume {point} repair"
        ));
    }
    if !meta.is_writer()
        && store.disks.attached().is_empty()
        && !store.disks.attached_buckets().is_empty()
    {
        advice.push("This is the buckets' last checkpoint, and files on other disks give EIO. Copy the rest into a new pool.".into());
        return Ok(advice);
    } else if !meta.is_writer() {
        advice.push(match store.disks.has_majority() {
            true => "The pool is mounted read-only, and repairs nothing.".into(),
            false => "Too few disks were there to write, or to be sure that this is the newest state. \
                     Reconnect the others and mount again, or unmount and run: flexfs recover --disks …"
                .into(),
        });
        return Ok(advice);
    } else if !syncer.is_writable() {
        advice.push(
            "Too many disks are out. The pool is writable again as soon as they are back.\n\
                 If they are gone for good, unmount, and copy out what is left with \
                 `flexfs mount --salvage …`. Then shut them out for ever: flexfs recover --disks …"
                .into(),
        );
        return Ok(advice);
    }
    let is_blank = |member: &Member| {
        let mut disks = status.disks.iter().filter(|disk| member.path() == &disk.path);
        disks.any(|disk| disk.note.as_deref() == Some(BLANK))
    };
    let rebuild_on_it = |path: &str| {
        format!(
            "If the drive at {path} is its successor: flexfs disk replace {point} {path} {path}"
        )
    };
    for member in out.iter().filter(|member| !is_offline(member)) {
        let path = quoted(member.path());
        let disk = pool.roster.records.get(member.id).identity.describe(&path);
        let replacement = pool.monitor.failover.replacement(member)?;
        if !member.is_at_path {
            let rebuild = replacement.map_or(String::new(), |it| {
                format!("\nTo rebuild it {} instead: flexfs repair {point}", it.place())
            });
            advice.push(format!(
                "{disk} is out, and is not looked for at that path. {}\n\
                 For a new drive at some DIR: flexfs disk replace {point} {path} DIR{rebuild}",
                take_it_back(point)
            ));
            continue;
        }
        let replace = format!("{disk} is out. Reconnect it, or {}", replace_it(point, &path));
        advice.push(match replacement {
            _ if is_blank(member) => rebuild_on_it(&path),
            Some(Replacement::Parking) => format!(
                "{replace}\n\
                 To restore full protection on the other disks instead: flexfs repair {point}"
            ),
            Some(replacement) => format!(
                "{disk} is out. Reconnect it, or rebuild it {} now: flexfs repair {point}",
                replacement.place()
            ),
            None => match census.of_class(&census.classes.of(member.id)).bytes_over_the_limit().map(Bytes) {
                Some(bytes) => format!(
                    "{replace}\n\
                     Its share is not parked on the other disks, which would be over 85% full: delete {bytes}.\n\
                     To give it up for good, and park its share as long as that fits at all: \
                     flexfs disk remove {point} {path} --park"
                ),
                None => replace,
            },
        });
    }
    for member in
        roster.members.iter().filter(|it| it.role == Role::Away && it.is_at_path && !it.is_bucket())
    {
        let path = quoted(member.path());
        if is_blank(member) {
            advice.push(rebuild_on_it(&path));
            continue;
        }
        let class = census.of_class(&census.classes.of(member.id));
        let if_dead = match class.active.len() < class.spec().nodes() {
            true => replace_it(point, &path),
            false => format!("have it forgotten: flexfs disk remove {point} {path}"),
        };
        advice.push(format!(
            "The pool goes on without {path}, and takes it back if it returns. If it is dead, {if_dead}"
        ));
    }
    if status.space.parked_bytes > 0 && census.active_disks() < census.spec.nodes() {
        let awaits_one = roster.members.iter().any(|it| it.role == Role::Away && it.is_at_path);
        let how = match awaits_one {
            true => String::new(),
            false => {
                format!(" Mount a further drive at some DIR, and run: flexfs disk add {point} DIR")
            }
        };
        advice.push(format!(
            "The shares of absent disks are parked on the others. They take {} there until the pool \
             has {} disks again.{how}",
            Bytes(status.space.parked_bytes),
            census.spec.nodes()
        ));
    }
    let is_a_copy = pool.roster.probed.lock().count_unowned(&roster) > 0;
    let restores = |job: &&JobStatus| matches!(job.kind, JobName::Repair | JobName::Convert);
    let restoring = || status.jobs.iter().filter(restores);
    if status.state == PoolState::Degraded && status.disks_out == 0 && !is_a_copy {
        let is_working = restoring().any(|job| job.error.is_none() && !job.paused);
        advice.push(match restoring().find(|job| job.paused && job.total_bytes > 0) {
            _ if is_working => "Full protection is being restored.".into(),
            Some(JobStatus { kind, .. }) => format!(
                "Some data is not fully protected until the {kind} goes on: flexfs job resume {point} {kind}"
            ),
            None => format!(
                "Some data is not fully protected. If `flexfs repair {point}` finds no room \
                 for it, mount a further drive at some DIR, and run: flexfs disk add {point} DIR{}",
                class_flag(status)
            ),
        });
    }
    if let Err(error) = store.spans.failure() {
        advice.push(format!(
            "{} of written data wait in memory, and are not safe yet: {error}\n\
                 Delete files, in the pool or beside it on its disks, or add a disk.",
            Bytes(*store.space.backlog_bytes.lock())
        ));
    }
    if status.space.free_bytes < status.space.local_used_bytes() / 20 {
        advice.push(format!(
            "The pool is nearly full. Delete files or snapshots, or \
                 mount a further drive at some DIR, and run: flexfs disk add {point} DIR"
        ));
    }
    if status.space.free_bytes < status.space.total_bytes() / LOW_SPACE_SHARE && out.is_empty() {
        advice.extend(
            status
                .shedding
                .iter()
                .filter(|it| it.freed_bytes > 0)
                .map(|it| shed_it(census, it, point)),
        );
    }
    Ok(advice)
}

/// For the class that can lose the fewest disks, unless the default one can lose as few.
fn class_flag(status: &Status) -> String {
    let weakest = status
        .classes
        .iter()
        .enumerate()
        .filter(|(_, class)| !class.is_buckets)
        .min_by_key(|(_, class)| class.can_lose);
    weakest.filter(|(at, _)| *at > 0).map_or(String::new(), |it| format!(" --class {}", it.1.name))
}

fn shed_it(
    census: &Census,
    Shedding { code, freed_bytes, can_lose }: &Shedding,
    point: &str,
) -> String {
    format!(
        "Space is low. Shedding a layer would free {} on the disks at once, and the pool's code could then \
         lose any {} instead of {}: flexfs convert {point} --code {code}",
        Bytes(*freed_bytes),
        counted(*can_lose, "disk"),
        census.spec.tolerance()
    )
}

/// For a disk whose old path may be that of another copy of the pool.
fn take_it_back(point: &str) -> String {
    format!("To take it back, mount it at some DIR, and run: flexfs disk online {point} DIR")
}

/// Typed as it stands, it is refused until a new file system is there.
fn replace_it(point: &str, path: &str) -> String {
    format!("mount a new drive at its path, and run: flexfs disk replace {point} {path} {path}")
}

fn damage_advice(status: &Status, point: &str) -> Vec<String> {
    use DiskState::{Draining, Failed, Missing};
    let holding = |states: &'static [DiskState]| {
        let disks =
            status.disks.iter().filter(|it| it.stored_bytes > 0 && states.contains(&it.state));
        disks.map(|disk| quoted(Path::new(&disk.path)))
    };
    let absent = holding(&[Missing, Failed, DiskState::Offline]).map(|path| {
        format!("If {path} can still be read, reconnect it first: it may hold lost bytes.")
    });
    let mut advice: Vec<String> = absent.collect();
    advice.push(
        "The damaged files give EIO where bytes are lost. Restore them from a backup, or delete them."
            .into(),
    );
    let snapshots = [SNAPSHOTS_NAME, b"/"].concat();
    if status.damaged_files.iter().any(|path| path.as_bytes().starts_with(&snapshots)) {
        advice.push(format!("Those in a snapshot go with it: flexfs snapshot delete {point} NAME"));
    }
    advice.extend(holding(&[Draining]).map(|path| format!("{path} leaves once they are gone.")));
    advice
}
