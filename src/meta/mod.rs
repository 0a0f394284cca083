//! Metadata: rows in a SQLite working copy, whose truth is a checkpoint and a journal on the disks.
//!
//! `docs/design.md` argues why a crash at any point is safe; `docs/format.md` gives the bytes.

mod arrival;
mod checkpoint;
mod column;
mod commit;
mod copy_file;
mod found;
mod history;
mod journal;
mod load;
mod open;
mod queries;
mod recent;
mod record;
mod refusal;
mod root;
mod roster;
mod schema;
mod stamp;
mod survey;
mod table;
mod tables;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use uuid::Uuid;

pub use arrival::Arrival;
pub use column::Time;
pub use commit::Publish;
pub use found::{Recovery, create, enrol};
pub use open::{Access, OpenOptions};
pub use refusal::Refusal;
pub use roster::{Member, Role, Roster};
pub use schema::{Chore, Entry, Extent, Inode, Loss, ROOT_INO, Snapshot, Tail, Xattr};
pub use survey::Survey;
pub use table::{Life, Table, View};
pub use tables::{Tables, Usage};

use crate::store::Store;

pub struct Meta {
    pub pool: Uuid,
    pub store: Arc<Store>,
    tables: Mutex<Tables>,
    copy_file: Option<copy_file::CopyFile>,
    /// Zero in a mount that writes nothing.
    epoch: u32,
    turns: commit::Turns,
    durable: Mutex<commit::Durable>,
    /// Held by whoever takes a checkpoint.
    checkpointing: Mutex<()>,
    /// Set during a turn. The tables are then a stand-in, which must never be rebuilt.
    is_closed: AtomicBool,
}

impl Meta {
    pub fn epoch(&self) -> u32 {
        self.epoch
    }

    /// Whether this mount may write at all, whatever the disks' state is at present.
    pub fn is_writer(&self) -> bool {
        self.epoch != 0
    }

    /// Runs `work` on the rows, alone. Its changes reach the journal together, or not at all.
    pub fn with<T, E: From<io::Error>>(
        &self,
        work: impl FnOnce(&mut Tables) -> Result<T, E>,
    ) -> Result<T, E> {
        self.tables.lock().atomically(work)
    }

    /// Whether the working copy waits to be rebuilt.
    pub fn is_damaged(&self) -> bool {
        self.tables.lock().is_damaged()
    }

    /// The roster as of the last commit.
    pub fn roster(&self) -> Roster {
        self.durable.lock().roster.clone()
    }
}
