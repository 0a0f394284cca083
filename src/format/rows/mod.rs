//! The rows of the metadata: their fields, their SQL columns, and what they must satisfy.

mod column;
mod invariants;
mod schema;
mod table;

pub use column::{Column, Packed, Sql, Time, encode};
pub use invariants::weight;
pub use schema::{
    Account, Change, ClassRow, Counters, DiskRow, DraftRow, Entry, EventRow, Extent, FramesRow,
    INO_BITS, Inode, JobRow, Key, Loss, MAX_GENERATION, MAX_INO, ParkedRow, PolicyRow, PurposeRow,
    QuotaRow, ROOT_INO, Reservation, RosterRow, SegmentRow, SettingRow, Snapshot, Tail, Xattr,
    for_each_table,
};
pub use table::{Apply, Invariants, Life, NEVER, Table, View, Visitor};
