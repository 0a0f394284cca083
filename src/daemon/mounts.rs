//! Notes each mount and unmount in the pool, so that the next mount knows of a crash.

use std::io;
use std::path::Path;

use crate::format::JobRow;
use crate::fs::{Event, EventKind};
use crate::pool::Pool;

/// A pool is made in the epoch before.
const FIRST_MOUNTS_EPOCH: u32 = 2;

/// Returns the lines for the log, which may not be open yet.
pub fn note_mount(pool: &Pool, point: &Path) -> Vec<String> {
    let (meta, rows, mut lines) = (&pool.fs.meta, &pool.fs.maintenance, Vec::new());
    let mut record = |kind, message: String| {
        lines.push(message.clone());
        rows.events.record(Event { kind, message, disk: None });
    };
    if meta.log.epoch == FIRST_MOUNTS_EPOCH {
        let (disks, code) = (meta.roster().voters().count(), meta.store.spec());
        record(EventKind::Created, format!("a new pool on {disks} disks, with the code {code}"));
    }
    if rows.cursors.get(JobRow::MOUNT).is_ok_and(|cursor| cursor > 0) {
        let news =
            "recovered after a crash: the pool had not been unmounted, and has all that was synced";
        record(EventKind::CrashRecovered, news.into());
    }
    let version = env!("CARGO_PKG_VERSION");
    record(EventKind::Mounted, format!("mounted at {point:?} by flexfs {version}"));
    if pool.fs.syncer.is_writable()
        && meta.has_room_to_spare()
        && let Err(error) = rows.cursors.set(JobRow::MOUNT, 1).and_then(|()| pool.save_records())
    {
        lines.push(format!("cannot note the mount in the pool's history: {error}"));
    }
    lines
}

/// All that programs have written must be durable.
pub fn note_unmount(pool: &Pool) -> io::Result<()> {
    let rows = &pool.fs.maintenance;
    rows.events.announce(EventKind::Unmounted, "unmounted".into());
    if !pool.fs.syncer.is_writable() {
        return Ok(());
    }
    rows.cursors.remove(JobRow::MOUNT)?;
    pool.save_records()
}
