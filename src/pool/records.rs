//! What the pool remembers of each disk: its drive, its errors over the years, and whether it is
//! offline. Memory has the truth, so that it can change while the pool takes no writes.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::format::{DiskId, DiskRecord, DiskRow, ErrorCounts, Identity, Packed, Roster};
use crate::fs::{Event, EventKind, Fs};
use crate::text::printable;

/// A disk's errors are told when they reach this, and then each time they have doubled.
const FIRST_ALARMING_ERRORS: u64 = 10;

pub struct DiskRecords {
    fs: Arc<Fs>,
    entries: Mutex<HashMap<DiskId, Entry>>,
}

#[derive(Default)]
struct Entry {
    record: DiskRecord,
    /// The part of the disk's errors since the mount that `record` has taken in.
    counted: ErrorCounts,
    /// As the rows have it.
    saved: Option<DiskRecord>,
}

impl DiskRecords {
    pub fn load(fs: Arc<Fs>) -> io::Result<Self> {
        let entry = |DiskRow { id, record: Packed(record) }| {
            (DiskId(id), Entry { saved: Some(record.clone()), record, ..Entry::default() })
        };
        let entries = fs.meta.with(|rows| rows.all::<DiskRow>())?.into_iter().map(entry).collect();
        Ok(Self { fs, entries: Mutex::new(entries) })
    }

    pub fn get(&self, id: DiskId) -> DiskRecord {
        self.edit(id, |record| record.clone())
    }

    pub fn is_offline(&self, id: DiskId) -> bool {
        self.entries.lock().get(&id).is_some_and(|entry| entry.record.is_offline)
    }

    /// `edit` sees the record up to date.
    pub fn edit<T>(&self, id: DiskId, edit: impl FnOnce(&mut DiskRecord) -> T) -> T {
        let disks = &self.fs.store.disks;
        let (mut entries, disk, errors) = (self.entries.lock(), disks.get(id), disks.errors_of(id));
        let Entry { record, counted, .. } = entries.entry(id).or_default();
        let before = record.errors;
        record.errors = before.plus(errors.since(std::mem::replace(counted, errors)));
        if let Some(disk) = disk {
            record.identity = Some(disk.backing().identity)
                .filter(|it| *it != Identity::default())
                .unwrap_or_else(|| record.identity.clone());
            record.mount_depth = disk.fs_info().mount_depth;
        }
        let path = disks.get(id).map(|disk| disk.path().to_string_lossy().into_owned());
        if alarm_level(record.errors) > alarm_level(before) {
            let ErrorCounts { io, checksum } = record.errors;
            let message = format!(
                "the errors of {} have risen to {io} failed calls and {checksum} wrong sectors",
                record.identity.describe(path.as_deref().unwrap_or("a disk"))
            );
            log::warn!("{}", printable(&message));
            let event = Event { kind: EventKind::DiskErrors, message, disk: path };
            self.fs.maintenance.events.record(event);
        }
        edit(record)
    }

    /// Puts what has changed in the rows, for the next commit, and forgets the disks that have left.
    pub fn save(&self, roster: &Roster) -> io::Result<()> {
        roster.members.iter().for_each(|member| self.edit(member.id, |_| ()));
        let is_due = |id: &DiskId, entry: &Entry| {
            roster.member(*id).is_none() || entry.saved.as_ref() != Some(&entry.record)
        };
        if !self.entries.lock().iter().any(|(id, entry)| is_due(id, entry))
            || !self.fs.syncer.is_writable()
            || !self.fs.meta.takes_admin_rows()
            || !self.fs.meta.has_room_to_spare()
        {
            return Ok(());
        }
        self.fs.meta.with(|rows| {
            let mut entries = self.entries.lock();
            for (id, entry) in entries.iter().filter(|(id, entry)| is_due(id, entry)) {
                let row = DiskRow { id: id.0, record: Packed(entry.record.clone()) };
                match roster.member(*id) {
                    Some(_) => rows.put(row)?,
                    None if entry.saved.is_some() => rows.delete(&row)?,
                    None => {}
                }
            }
            entries.retain(|id, _| roster.member(*id).is_some());
            entries.values_mut().for_each(|entry| entry.saved = Some(entry.record.clone()));
            Ok(())
        })
    }
}

fn alarm_level(errors: ErrorCounts) -> Option<u32> {
    (errors.io.saturating_add(errors.checksum) / FIRST_ALARMING_ERRORS).checked_ilog2()
}
