//! The one row in which a working copy says whose it is, and what its other rows add up to.

use rusqlite::Connection;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::format::{Position, encode, sector};

/// Raised whenever the SQL changes; a copy of another version is rebuilt.
const SQL_VERSION: u64 = 6;

/// What follows from the rows, and is kept up to date with them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub sum: u64,
    pub rows: u64,
    pub row_bytes: u64,
    pub inodes: u64,
    /// Zero while the rows agree with each other.
    pub imbalance: u64,
}

impl Totals {
    /// In a checkpoint, each row has a length of four bytes and a tag before it.
    pub fn checkpoint_bytes(&self) -> u64 {
        self.row_bytes + self.rows * 5
    }

    /// None for a copy of another version.
    pub fn read(db: &Connection) -> Option<Self> {
        let (_, totals): (Stamp, Self) = postcard::from_bytes(&read(db, SQL_VERSION)?).ok()?;
        Some(totals)
    }
}

/// What a working copy of any version says of itself.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Stamp {
    pub pool: Uuid,
    /// A commit that was durable when the copy was saved.
    pub confirmed: Position,
}

impl Stamp {
    pub fn write(&self, totals: Totals, db: &Connection) -> rusqlite::Result<()> {
        let mut stamp = encode(&(self, totals));
        stamp.extend([0; sector::HASH_BYTES]);
        sector::set_checksum(&mut stamp, SQL_VERSION);
        db.execute("REPLACE INTO stamp (rowid, stamp) VALUES (0, ?)", [stamp]).map(drop)
    }

    /// The stamp of a database that may be anything at all.
    pub fn read(db: &Connection) -> Option<Self> {
        postcard::from_bytes(&(1..=SQL_VERSION).find_map(|version| read(db, version))?).ok()
    }
}

fn read(db: &Connection, version: u64) -> Option<Vec<u8>> {
    let stamp: Vec<u8> = db.query_row("SELECT stamp FROM stamp", [], |row| row.get(0)).ok()?;
    sector::has_checksum(&stamp, version).then_some(stamp)
}
