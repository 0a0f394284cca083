//! Notes each mount and unmount in the pool, so that the next mount knows of a crash.

use std::io;
use std::path::Path;

use crate::format::JobRow;
use crate::fs::{Event, EventKind};
use crate::pool::Pool;

/// A pool is made in the epoch before.
const FIRST_MOUNTS_EPOCH: u32 = 2;

pub fn note_mount(pool: &Pool, point: &Path) -> io::Result<()> {
    let (meta, rows) = (&pool.fs.meta, &pool.fs.maintenance);
    if !pool.fs.syncer.is_writable() {
        return Ok(());
    }
    let record = |kind, message| rows.events.record(Event { kind, message, disk: None });
    if meta.log.epoch == FIRST_MOUNTS_EPOCH {
        let (disks, code) = (meta.roster().voters().count(), meta.store.spec());
        record(EventKind::Created, format!("a new pool on {disks} disks, with the code {code}"));
    }
    if rows.cursors.get(JobRow::MOUNT)? > 0 {
        let news =
            "recovered after a crash: the pool had not been unmounted, and has all that was synced";
        rows.events.announce(EventKind::CrashRecovered, news.into());
    }
    record(
        EventKind::Mounted,
        format!("mounted at {point:?} by flexfs {}", env!("CARGO_PKG_VERSION")),
    );
    rows.cursors.set(JobRow::MOUNT, 1)?;
    pool.save_records()
}

/// All that programs have written must be durable.
pub fn note_unmount(pool: &Pool) -> io::Result<()> {
    if !pool.fs.syncer.is_writable() {
        return Ok(());
    }
    let rows = &pool.fs.maintenance;
    rows.events.record(Event {
        kind: EventKind::Unmounted,
        message: "unmounted".into(),
        disk: None,
    });
    rows.cursors.remove(JobRow::MOUNT)?;
    pool.save_records()
}
