//! The pool's history: its last events, kept in its rows.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;

use crate::format::{EventRow, Time, View};
use crate::fs::Syncer;
use crate::meta::Meta;
use crate::text::{name_of, printable};

const MAX_EVENTS: usize = 1000;
const MAX_MESSAGE_CHARS: usize = 1000;

/// `docs/reference.md` says when each happens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum EventKind {
    DiskFailed,
    DiskErrors,
    DiskGivenUp,
    SpareUsed,
    PoolStopped,
    RepairEnded,
    DamageFound,
    DataLost,
    SpaceLow,
    ClassFull,
    WorkingCopyFailed,
    ReplicationFailed,
    Created,
    Mounted,
    CrashRecovered,
    Unmounted,
    DiskAdded,
    DiskRetired,
    DiskLeft,
    DiskReturned,
    DiskOffline,
    DiskOnline,
    DiskCleared,
    JobOrdered,
    JobPaused,
    JobResumed,
    JobCancelled,
    JobEnded,
    SettingsChanged,
    RolledBack,
    Received,
    Replicated,
    KeyAdded,
    KeyRemoved,
}

impl EventKind {
    fn may_name_files(self) -> bool {
        use EventKind::*;
        matches!(self, SettingsChanged | RolledBack | Received | Replicated | ReplicationFailed)
    }

    /// Whether the event program is told of it.
    fn is_alert(self) -> bool {
        use EventKind::*;
        matches!(
            self,
            DiskFailed
                | DiskErrors
                | DiskGivenUp
                | SpareUsed
                | PoolStopped
                | RepairEnded
                | DamageFound
                | DataLost
                | SpaceLow
                | ClassFull
                | WorkingCopyFailed
                | ReplicationFailed
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub kind: EventKind,
    pub message: String,
    /// The path of the disk that it is about.
    pub disk: Option<String>,
}

pub struct EventLog {
    meta: Arc<Meta>,
    syncer: Arc<Syncer>,
    /// They have no serial numbers yet.
    unsaved: Mutex<VecDeque<EventRow>>,
    untold: Mutex<VecDeque<Event>>,
}

impl EventLog {
    pub(super) fn new(meta: Arc<Meta>, syncer: Arc<Syncer>) -> Self {
        Self { meta, syncer, unsaved: Mutex::default(), untold: Mutex::default() }
    }

    /// Never waits.
    pub fn record(&self, event: Event) {
        let message: String = printable(&event.message).chars().take(MAX_MESSAGE_CHARS).collect();
        let (kind, message) =
            (name_of(event.kind).into_bytes().into(), message.into_bytes().into());
        push(&self.unsaved, EventRow { serial: 0, time: Time::now(), kind, message });
        if event.kind.is_alert() {
            push(&self.untold, event);
        }
    }

    /// Records an event that is about no one disk, and logs it.
    pub fn announce(&self, kind: EventKind, message: String) {
        let level = if kind.is_alert() { log::Level::Warn } else { log::Level::Info };
        if kind.may_name_files() && self.meta.store.key().is_some() {
            log::log!(level, "{}: see `flexfs history`", name_of(kind));
        } else {
            log::log!(level, "{}", printable(&message));
        }
        self.record(Event { kind, message, disk: None });
    }

    /// The alerts since the last call.
    pub fn take_alerts(&self) -> VecDeque<Event> {
        std::mem::take(&mut self.untold.lock())
    }

    /// Puts what has been recorded in the rows, for the next commit. While the disks are out or
    /// full it waits in memory, so that it does not keep the pool from being unmounted.
    pub fn save(&self) -> io::Result<()> {
        if self.unsaved.lock().is_empty()
            || !self.syncer.is_writable()
            || !self.meta.takes_admin_rows()
            || !self.meta.has_room_to_spare()
        {
            return Ok(());
        }
        self.meta.with(|rows| {
            let mut unsaved = self.unsaved.lock();
            let first = rows.last_event()?.map_or(0, |last| last.serial + 1);
            for (serial, event) in (first..).zip(unsaved.iter()) {
                rows.put(EventRow { serial, ..event.clone() })?;
                if let Some(oldest) = serial.checked_sub(MAX_EVENTS as u64)
                    && let Some(oldest) = rows.get::<EventRow>(View::LIVE, &(oldest,))?
                {
                    rows.delete(&oldest)?;
                }
            }
            unsaved.clear();
            Ok(())
        })
    }

    /// Oldest first.
    pub fn all(&self) -> io::Result<Vec<EventRow>> {
        self.meta.with(|rows| {
            let mut events = rows.all::<EventRow>()?;
            events.extend(self.unsaved.lock().iter().cloned());
            Ok(events.split_off(events.len().saturating_sub(MAX_EVENTS)))
        })
    }
}

fn push<T>(queue: &Mutex<VecDeque<T>>, item: T) {
    let mut queue = queue.lock();
    if queue.len() == MAX_EVENTS {
        queue.pop_front();
    }
    queue.push_back(item);
}
