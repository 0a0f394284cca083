//! What the pool will start unasked, when, and how to keep it from that.

use std::io;
use std::time::Duration;

use super::{Pool, Status, Upcoming};
use crate::format::{Member, Role, Time};
use crate::fs::Census;
use crate::jobs::{JobName, next_scrub};
use crate::text::{Bytes, quoted};

/// `out` are the voters that are missing, fail or are offline, and `point` is the mount point, quoted.
pub fn upcoming(
    pool: &Pool,
    status: &Status,
    census: &Census,
    out: &[&Member],
    point: &str,
) -> io::Result<Vec<Upcoming>> {
    let mut upcoming = Vec::new();
    if !pool.fs.syncer.is_writable() {
        return Ok(upcoming);
    }
    let job = |kind, wait: Option<Duration>, reason| Upcoming {
        kind,
        starts_at: wait.map(|wait| Time::now().seconds().saturating_add(wait.as_secs())),
        reason,
        stop_with: format!("flexfs job pause {point} {kind}"),
    };
    let is_awaited =
        |it: &&&Member| it.role == Role::Active && !pool.roster.records.is_offline(it.id);
    for member in out.iter().filter(is_awaited) {
        let (failover, path) = (&pool.monitor.failover, quoted(member.path()));
        let replacement = failover.replacement(member)?;
        let Some((replacement, after)) = replacement.zip(pool.monitor.repair_after()) else {
            continue;
        };
        let since = pool.roster.probed.lock().out_since.get(&member.id).copied();
        let waited = since.map_or(Duration::ZERO, |since| pool.fs.store.disks.clock.since(since));
        let reason = format!("{path} is rebuilt {}", replacement.place());
        upcoming.push(Upcoming {
            stop_with: format!("flexfs disk offline {point} {path}"),
            ..job(JobName::Repair, Some(after.saturating_sub(waited)), reason)
        });
    }
    let is_idle = |kind| status.jobs.iter().all(|job| job.kind != kind);
    if !out.is_empty() && is_idle(JobName::Convert) {
        let bytes = census.unconverted().iter().map(|it| it.length).sum();
        let reason =
            format!("{} is rewritten to the full width once all disks are back", Bytes(bytes));
        upcoming.extend((bytes > 0).then(|| job(JobName::Convert, None, reason)));
    }
    if let Some(every) = pool.control.settings().scrub_every.filter(|_| is_idle(JobName::Scrub)) {
        let wait = next_scrub(&pool.fs.maintenance, every)?;
        let what = if census.classes.buckets().is_empty() {
            "everything"
        } else {
            "all on the disks, and a sample of the buckets,"
        };
        upcoming.push(job(JobName::Scrub, Some(wait), format!("{what} is read and verified")));
    }
    Ok(upcoming)
}
