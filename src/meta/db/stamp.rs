//! The one row in which a working copy says whose it is, and what its other rows add up to.

use rusqlite::Connection;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::format::{Position, encode, sector};

/// Raised whenever the SQL changes; a copy of another version is rebuilt.
const SQL_VERSION: u64 = 1;

/// What follows from the rows, and is kept up to date with them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub sum: u64,
    pub rows: u64,
    pub row_bytes: u64,
    pub inodes: u64,
}

impl Totals {
    /// In a checkpoint, each row has a length of four bytes and a tag before it.
    pub fn checkpoint_bytes(&self) -> u64 {
        self.row_bytes + self.rows * 5
    }
}

/// What a working copy says of itself.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Stamp {
    pub pool: Uuid,
    /// A commit that was durable when the copy was saved. In a sealed copy, the one that it shows.
    pub confirmed: Position,
    pub totals: Totals,
}

impl Stamp {
    pub fn write(&self, db: &Connection) -> rusqlite::Result<()> {
        let mut stamp = encode(self);
        stamp.extend([0; sector::HASH_BYTES]);
        sector::set_checksum(&mut stamp, SQL_VERSION);
        db.execute("REPLACE INTO stamp (rowid, stamp) VALUES (0, ?)", [stamp]).map(drop)
    }

    /// The stamp of a database that may be anything at all.
    pub fn read(db: &Connection) -> Option<Self> {
        let stamp: Vec<u8> = db.query_row("SELECT stamp FROM stamp", [], |row| row.get(0)).ok()?;
        sector::has_checksum(&stamp, SQL_VERSION).then(|| postcard::from_bytes(&stamp).ok())?
    }
}
