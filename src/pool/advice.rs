//! What is happening to a pool, and what its user can do about it, in words.

use std::io;
use std::path::Path;

use super::failover::Replacement;
use super::{DiskState, Pool, PoolState, Status};
use crate::format::{Member, Role};
use crate::fs::{Fs, SNAPSHOTS_NAME};
use crate::jobs::JobName;
use crate::text::{Bytes, quoted};

/// `out` are the voters that are missing or fail, and `point` is the mount point, quoted.
pub fn advice(
    pool: &Pool,
    status: &Status,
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
    if !meta.is_writer() {
        advice.push(match store.disks.has_majority() {
            true => "The pool is mounted read-only, and repairs nothing.".into(),
            false => "Too few disks were there to write. Reconnect the others and mount again, \
                     or unmount and run: flexfs recover --disks …"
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
    for member in out {
        let path = quoted(member.path());
        let soon = |place| match pool.monitor.repair_after.map(humantime::format_duration) {
            Some(wait) => format!(
                "{path} is out. Reconnect it, or it is rebuilt {place} after {wait}; \
                     at once with: flexfs repair {point}"
            ),
            None => {
                format!("{path} is out. Reconnect it, or rebuild it {place}: flexfs repair {point}")
            }
        };
        let replace = format!(
            "{path} is out. Reconnect it, or put another in its place, at any path: \
                 flexfs disk replace {point} {path} NEW"
        );
        advice.push(match pool.monitor.failover.replacement(member)? {
            Some(Replacement::InPlace(_)) => soon("in place"),
            Some(Replacement::Spare(_)) => soon("on a spare"),
            Some(Replacement::Others) => soon("on the other disks"),
            Some(Replacement::Narrower) => format!(
                "{replace}\n\
                     To restore full protection on the other disks instead: flexfs repair {point}"
            ),
            None => replace,
        });
    }
    let roster = meta.roster();
    for member in roster.members.iter().filter(|it| it.role == Role::Away && it.is_at_path) {
        let path = quoted(member.path());
        advice.push(format!(
            "The pool goes on without {path}, and takes it back if it returns. \
                 If it is dead: flexfs disk replace {point} {path} NEW"
        ));
    }
    let mut working = status.jobs.iter().filter(|job| job.error.is_none());
    let is_working = working.any(|job| matches!(job.kind, JobName::Repair | JobName::Convert));
    if status.state == PoolState::Degraded && out.is_empty() {
        advice.push(match is_working {
            true => "Full protection is being restored.".into(),
            false => format!(
                "Some data is not fully protected. If `flexfs repair {point}` finds no room \
                     for it, add a disk: flexfs disk add {point} NEW"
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
    if status.space.free_bytes < status.space.used_bytes() / 20 {
        advice.push(format!(
            "The pool is nearly full. Delete files or snapshots, or \
                 add a disk: flexfs disk add {point} NEW"
        ));
    }
    Ok(advice)
}

fn damage_advice(status: &Status, point: &str) -> Vec<String> {
    use DiskState::{Draining, Failed, Missing};
    let holding = |states: &'static [DiskState]| {
        let disks =
            status.disks.iter().filter(|it| it.stored_bytes > 0 && states.contains(&it.state));
        disks.map(|disk| quoted(Path::new(&disk.path)))
    };
    let absent = holding(&[Missing, Failed]).map(|path| {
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
