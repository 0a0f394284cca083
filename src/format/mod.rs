//! Every structure that a pool keeps on its disks, and its encoding. Nothing here does I/O.
//!
//! `docs/format.md` gives the bytes. A change here is a change of the format.

mod disk_record;
mod frame;
mod label;
mod owner;
mod payload;
mod purpose;
mod record;
mod root;
mod roster;
mod rows;
pub mod sector;
mod segment;
mod shard;
pub mod stream;
mod stripe;
#[cfg(test)]
mod vectors;

pub use disk_record::{DiskRecord, ErrorCounts, Identity};
pub use frame::{
    Compression, FIRST_FRAMED_OFFSET, FRAME_BYTES, Frame, FrameAt, Screen, looks_like_noise,
};
pub use label::{DiskId, Features, LABEL_COPIES, LABEL_FILE, Label, LabelState};
pub use owner::{Owner, Site};
pub use payload::{PayloadCodec, sector_payload_bytes};
pub use purpose::{Destination, Purpose, Source, Transfer};
pub use record::{Fragment, Head, Position, Record, RecordCodec, pool_seed};
pub use root::{Checkpoint, Checkpoints, Lineage, ROOT_MAGIC, Root};
pub use roster::{BUCKET_SCHEME, Member, Role, Roster, is_bucket};
pub use rows::{
    Account, Apply, Change, ClassRow, Column, Counters, DiskRow, DraftRow, Entry, EventRow, Extent,
    FramesRow, INO_BITS, Inode, Invariants, JobRow, Key, Life, Loss, MAX_GENERATION, MAX_INO,
    NEVER, Packed, ParkedRow, PolicyRow, PurposeRow, QuotaRow, ROOT_INO, Reservation, RosterRow,
    SegmentRow, SettingRow, Snapshot, Sql, Table, Tail, Time, View, Visitor, Xattr, encode,
    for_each_table, weight,
};
pub use sector::{BODY_BYTES, SECTOR_BYTES};
pub use segment::{Address, CHECKPOINT_ID_BIT, MAX_SPAN_OFFSET, ParkedInfo, SegmentInfo};
pub use shard::{Checksums, SHARD_FOLDER, ShardPart, UNFINISHED};
pub use stripe::{Layout, encode_stripe, encode_stripe_from};
