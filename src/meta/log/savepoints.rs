//! Makes savepoints of the working copy, each of just one durable commit. A mount after a crash
//! replays the records since the last.

use std::io;
use std::time::{Duration, Instant};

use super::{Log, LogWriter, Publish};
use crate::meta::Tables;

/// One is due after this time, or after so much of the journal.
const SAVE_AFTER: Duration = Duration::from_secs(5);
const SAVE_AFTER_BYTES: u64 = 2 << 20;

pub struct LastSavepoint {
    /// A copy that was rebuilt, or has moved, has none.
    copy_changes: (u64, bool),
    recorded_bytes: u64,
    at: Instant,
}

pub fn is_savepoint_due(log: &Log) -> bool {
    log.saving.lock().as_ref().is_none_or(|last| {
        let unsaved = log.durable.recorded_bytes() - last.recorded_bytes;
        last.copy_changes != copy_changes(log)
            || unsaved >= SAVE_AFTER_BYTES
            || (unsaved > 0 && log.store.disks.clock.since(last.at) >= SAVE_AFTER)
    })
}

pub fn save(log: &Log, publish: Publish) -> io::Result<()> {
    commit_and_save(log, publish, |_| Ok(()), |_, ()| ()).map(drop)
}

/// Commits, and makes that commit a savepoint. `at_cut` sees the rows as it leaves them, and `then`
/// the writer just after it. None if the disks are so full that it became a checkpoint.
pub fn commit_and_save<T, U>(
    log: &Log,
    publish: Publish,
    at_cut: impl FnOnce(&Tables) -> io::Result<T>,
    then: impl FnOnce(&mut LogWriter, T) -> U,
) -> io::Result<Option<U>> {
    let mut last = log.saving.lock();
    // One may be left from a commit that failed at first, or from before a crash.
    let durable = log.writer.lock().head;
    log.copy.write_savepoint(durable);

    let (copy_changes, mut writer) = (copy_changes(log), log.writer.lock());
    let confirmed = writer.head;
    let seen = log.commit_in(&mut writer, publish, |tables, position| {
        tables.flush(log.pool, confirmed)?;
        tables.pages.file().cut(position);
        at_cut(tables)
    })?;
    let outcome = seen.map(|seen| then(&mut writer, seen));
    let (durable, recorded_bytes) = (writer.head, log.durable.recorded_bytes());
    drop(writer);
    log.copy.write_savepoint(durable);
    let at = log.store.disks.clock.now();
    *last = outcome.is_some().then_some(LastSavepoint { copy_changes, recorded_bytes, at });
    Ok(outcome)
}

fn copy_changes(log: &Log) -> (u64, bool) {
    let health = log.copy.health();
    (health.failures, health.error.is_some())
}
