//! Metadata: rows in a SQLite working copy, whose truth is checkpoints and a journal on the disks.
//!
//! `docs/design.md` argues why a crash at any point is safe; `docs/format.md` gives the bytes.

mod db;
mod fsck;
mod log;
mod mount;

use std::collections::HashSet;
use std::fmt::Display;
use std::io;
use std::sync::Arc;

use uuid::Uuid;

pub use db::{AddressCursor, DbFile, FileExtents, Tables, Usage, VersionCursor, Versioned};
pub use log::{
    CheckpointKind, Durable, KeyChange, MAX_ROOT_BYTES, Publish, ROOT_SLOTS, add_key,
    adopt_features, checkpoint, export_checkpoint, found_room, is_savepoint_due, keyring,
    recall_damage, record_features, remove_key, save,
};
pub use mount::{
    Access, Discovery, Encryption, Locked, OpenOptions, PathState, Recovery, Refusal, Unlocking,
    add_member, create, destroy, examine_bucket, open, path_probe,
};

use crate::format::{Features, Roster};
use crate::store::Store;
use db::WorkingCopy;
use log::{Log, rebuild_if_damaged};

/// How often one call rebuilds the working copy. The second time, it avoids the state folder.
const MAX_REBUILDS: usize = 2;

pub struct Meta {
    pub pool: Uuid,
    pub store: Arc<Store>,
    pub copy: Arc<WorkingCopy>,
    pub log: Log,
    /// What the mount found wrong in the rows, and put right.
    pub mended: Vec<String>,
    /// Why the mount had to rebuild the working copy, if it had to.
    pub rebuilt_because: Option<&'static str>,
    /// A disk whose root has a later epoch than this has been used by another mount since.
    newest_epoch: u32,
}

impl Meta {
    /// Whether this mount may write at all, whatever the disks' state is at present.
    pub fn is_writer(&self) -> bool {
        self.log.epoch != 0
    }

    /// Whether the labels let it store events, disks' records, reservations and flags.
    pub fn takes_admin_rows(&self) -> bool {
        self.is_writer() && self.log.durable.features().has(Features::ADMIN_ROWS)
    }

    /// Whether a commit would spend none of the reserves that deletes need on full disks. What is
    /// only for the record waits until then.
    pub fn has_room_to_spare(&self) -> bool {
        const AMPLE_BYTES: u64 = 1 << 20;
        let disks = self.store.disks.writable();
        let roomy = disks.iter().filter(|(_, disk)| disk.fs_info().free_bytes >= AMPLE_BYTES);
        roomy.count() >= self.store.disks.quorum().copies().min(disks.len())
    }

    /// Text that may have names from within the pool, as the log may show it. That is not encrypted.
    pub fn for_log(&self, text: impl Display) -> String {
        if self.store.key().is_some() {
            "(details are kept out of the log)".into()
        } else {
            text.to_string()
        }
    }

    /// The roster as of the last commit.
    pub fn roster(&self) -> Roster {
        self.log.durable.roster()
    }

    /// Runs `work` on the rows, alone. Its changes reach the journal together, or not at all. If the
    /// working copy turns out to be damaged, it is rebuilt and `work` runs again, so `work` must
    /// change anything else last.
    pub fn with<T, E: From<io::Error>>(
        &self,
        mut work: impl FnMut(&mut Tables) -> Result<T, E>,
    ) -> Result<T, E> {
        for _ in 0..MAX_REBUILDS {
            let mut tables = self.copy.tables.lock();
            match tables.atomically(&mut work) {
                Err(_) if tables.is_damaged() => drop(tables),
                result => return result,
            }
            rebuild_if_damaged(&self.log)?;
        }
        self.copy.tables.lock().atomically(work)
    }

    /// Runs `work` again if it has failed and the working copy was damaged, whoever has rebuilt it.
    pub fn retry_after_rebuild(&self, work: impl Fn() -> io::Result<()>) -> io::Result<()> {
        for _ in 0..MAX_REBUILDS {
            let failures = self.copy.health().failures;
            match work() {
                Err(_) if self.copy.is_damaged() => rebuild_if_damaged(&self.log)?,
                Err(_) if self.copy.health().failures != failures => {}
                outcome => return outcome,
            }
        }
        work()
    }

    /// Shows the totals that are kept beside the rows. It never waits for a disk.
    pub fn totals<T>(&self, read: impl FnOnce(&Tables) -> T) -> T {
        read(&self.copy.tables.lock())
    }

    /// The spans whose usage has changed since the last call.
    pub fn take_changed_spans(&self) -> HashSet<u64> {
        std::mem::take(self.copy.tables.lock().changed_spans())
    }

    pub fn check_working_copy(&self) -> io::Result<()> {
        rebuild_if_damaged(&self.log).and_then(|()| self.copy.check_file())
    }

    /// Marks the last commit on every disk, and saves the working copy if it shows that commit.
    pub fn close(&self) -> io::Result<()> {
        if !self.is_writer() {
            return Ok(());
        }
        let (_saving, mut writer) = (self.log.saving.lock(), self.log.writer.lock());
        let marked =
            if writer.roots.is_behind(writer.head) { writer.spread_root(None) } else { Ok(()) };
        // No timer will, and other programs may fill the disks before the next mount.
        self.log.reserve().replenish();
        self.copy.close(self.pool, writer.unwritten.is_none().then_some(writer.head))?;
        marked
    }

    /// Lets go of the disks and the working copy, for another mount to take.
    pub fn release(&self) {
        self.store.spans.stop();
        self.copy.unlock();
        self.store.disks.release();
    }
}

/// SQLite's cache would hide what the simulator does to the file of so small a pool.
#[cfg(test)]
impl Meta {
    pub fn drop_page_cache(&self) {
        let _ = self.copy.tables.lock().db.execute_batch("COMMIT; PRAGMA shrink_memory; BEGIN");
    }

    /// What `work` has asked of the rows.
    pub fn metered(&self, work: impl FnOnce()) -> db::Meter {
        self.copy.tables.lock().meter.take();
        work();
        self.copy.tables.lock().meter.take()
    }

    /// Reads every page, as a pool does sooner or later.
    pub fn read_all_pages(&self) -> io::Result<()> {
        self.with(|tables| {
            let read = tables.pages.file().verify(usize::MAX);
            read.map_err(|error| tables.damaged(error))
        })
    }
}
