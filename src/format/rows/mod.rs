//! The rows of the metadata: their fields, their SQL columns, and what they must satisfy.

mod column;
mod invariants;
mod schema;
mod table;

pub use column::{Column, Packed, Sql, Time, encode};
pub use invariants::weight;
pub use schema::{
    Change, Counters, DiskRow, DraftRow, Entry, EventRow, Extent, INO_BITS, Inode, JobRow, Key,
    Loss, MAX_GENERATION, MAX_INO, ParkedRow, PurposeRow, ROOT_INO, Reservation, RosterRow,
    SegmentRow, Snapshot, Tail, Xattr, for_each_table,
};
pub use table::{Apply, Invariants, Life, NEVER, Table, View, Visitor};
