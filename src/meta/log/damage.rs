//! Keeps the log of damage across mounts, column by column.

use std::io;

use crate::format::{Address, JobRow, Time, View};
use crate::meta::{Meta, Tables};
use crate::store::Store;

/// Turns a batch of the log's changes into rows. Returns whether none is left.
pub fn record_damage(store: &Store, tables: &mut Tables) -> io::Result<bool> {
    store
        .damage
        .drain_changes(store.tuning.batch_rows, |start, columns| put(tables, start, columns))
}

fn put(tables: &mut Tables, start: Address, columns: u64) -> io::Result<()> {
    let name = JobRow::damaged(start).into();
    match tables.get::<JobRow>(View::LIVE, &(name,))? {
        Some(row) if columns == 0 => tables.delete(&row),
        row if row.as_ref().map_or(0, |it| it.cursor) == columns => Ok(()),
        _ => tables.put(JobRow {
            name: JobRow::damaged(start).into(),
            cursor: columns,
            finished: Time(0),
        }),
    }
}

/// Has the columns rebuilt that an earlier mount has not got round to mending.
pub fn recall_damage(meta: &Meta) -> io::Result<()> {
    let Store { catalog, damage, .. } = &*meta.store;
    for row in meta.with(|rows| rows.jobs_named_like(JobRow::DAMAGED, usize::MAX))? {
        let Some(start) = row.damaged_segment() else { continue };
        match catalog.find(start) {
            Some(segment) => (0..segment.disks.len())
                .filter(|column| row.cursor >> column & 1 == 1)
                .for_each(|column| damage.report_column(&segment, column)),
            None if meta.is_writer() => meta.with(|rows| put(rows, start, 0))?,
            None => {}
        }
    }
    Ok(())
}
