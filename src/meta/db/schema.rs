//! How SQLite keeps the rows: the order of each table, its indexes, and the tables that only the
//! working copy has.

use std::io;

use itertools::Itertools;

use crate::format::{Extent, FramesRow, NEVER, Table, Tail, Visitor, Xattr, for_each_table};

/// "flex", in SQLite's header.
pub const APPLICATION_ID: u32 = 0x666C_6578;

/// An extent's size class is the number of these that its length reaches. An index on the class
/// bounds how far before an address an extent may start that covers it.
pub const SIZE_CLASS_LIMITS: [u64; 6] = [1 << 8, 1 << 12, 1 << 16, 1 << 20, 1 << 24, 1 << 28];

/// A query must spell it just as the index does.
pub fn size_class() -> String {
    let case = |(class, limit)| format!("WHEN end - start < {limit} THEN {class}");
    let cases = SIZE_CLASS_LIMITS.iter().enumerate().map(case).join(" ");
    format!("(CASE {cases} ELSE {} END)", SIZE_CLASS_LIMITS.len())
}

/// The columns by which a table is ordered.
pub fn primary_key<T: Table>() -> Vec<&'static str> {
    // So that reading one generation of a file never steps over the extents of another.
    if T::NAME == Extent::NAME {
        return vec!["ino", "died", "end"];
    }
    [T::KEY_COLUMNS, &["died"]].concat()
}

/// The statements that lay out an empty database.
pub fn statements() -> io::Result<String> {
    let mut tables = CreateTables(String::new());
    for_each_table(&mut tables)?;
    let (tables, size_class) = (tables.0, size_class());
    Ok(format!(
        "{tables}
        CREATE INDEX live_entries_in_order ON entries (parent, cookie) WHERE died = {NEVER};
        CREATE INDEX dead_entries_in_order ON entries (parent, cookie) WHERE died < {NEVER};
        CREATE INDEX dead_entries_by_folder ON entries (parent, died, name) WHERE died < {NEVER};
        CREATE INDEX later_entries ON entries (parent, born, name) WHERE born <> 0;
        CREATE INDEX later_extents ON extents (ino, born, end) WHERE born <> 0;
        CREATE INDEX later_inodes ON inodes (born, ino) WHERE born <> 0;
        CREATE INDEX entries_by_inode ON entries (ino);
        CREATE INDEX extents_by_address ON extents (span, {size_class}, offset);
        CREATE INDEX orphans ON inodes (ino) WHERE links = 0 AND died = {NEVER};
        CREATE TABLE coverage (span, offset, live, dead, PRIMARY KEY (span, offset)) WITHOUT ROWID;
        CREATE TABLE usage (span INTEGER PRIMARY KEY, extents, mapped, live, held, framed, saved);
        CREATE TABLE balances (account INTEGER PRIMARY KEY, parent, bytes);
        CREATE INDEX loose_balances ON balances (account) WHERE parent = -1;
        CREATE TABLE stamp (stamp);
        PRAGMA application_id = {APPLICATION_ID}"
    ))
}

struct CreateTables(String);

impl Visitor for CreateTables {
    fn visit<T: Table>(&mut self) -> io::Result<()> {
        let (name, columns, key) = (T::NAME, T::COLUMNS.join(", "), primary_key::<T>().join(", "));
        // Without a rowid, SQLite copies a whole row for each comparison of keys.
        let rowid = if [Tail::NAME, Xattr::NAME, FramesRow::NAME].contains(&name) {
            ""
        } else {
            "WITHOUT ROWID"
        };
        self.0 += &format!(
            "CREATE TABLE {name} ({columns}, born, died, sum, PRIMARY KEY ({key})) {rowid};"
        );
        if T::VERSIONED {
            self.0 +=
                &format!("CREATE INDEX dead_{name} ON {name} (died, born) WHERE died < {NEVER};");
        }
        Ok(())
    }
}
