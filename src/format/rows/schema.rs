//! The rows, and the changes to them. Their fields, in this order, are part of the format.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::table::tables;
use super::{Apply, Column, Life, Packed, Sql, Table, Time, Visitor};
use crate::format::{
    Address, DiskId, DiskRecord, Frame, FrameAt, ParkedInfo, Purpose, Roster, SegmentInfo, Transfer,
};

pub const ROOT_INO: u64 = 1;
/// The kernel knows a file by one number, which holds its inode's and a generation.
pub const INO_BITS: u32 = 40;
pub const MAX_INO: u64 = (1 << INO_BITS) - 1;
pub const MAX_GENERATION: u32 = (1 << (63 - INO_BITS)) - 2;

/// What the journal holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// Replaces the row with the same key and the same `died`, if there is one.
    Write(Life, Row),
    /// Removes the row with this `died` and this key.
    Erase(u32, Key),
}

impl Change {
    /// Takes the first of some encoded changes.
    pub fn take(changes: &mut &[u8]) -> std::io::Result<Self> {
        let (change, rest) = postcard::take_from_bytes(changes)
            .map_err(|error| std::io::Error::other(format!("a change makes no sense: {error}")))?;
        *changes = rest;
        Ok(change)
    }
}

tables! {
    Inode in "inodes", versioned: true {
        key { ino: u64, }
        /// The type and the permissions, as in `st_mode`, and above them the flags of `chattr`.
        mode: u32,
        uid: u32,
        gid: u32,
        /// Zero for an orphan: a file that is unlinked, but may still be open.
        links: u32,
        /// In bytes; for a folder, in entries.
        size: u64,
        /// The bytes that its extents cover.
        allocated: u64,
        device: u32,
        /// Of a folder. An orphan may have the folder that it was last in.
        parent: u64,
        /// The place in a folder's listing that its next entry gets.
        next_cookie: u64,
        /// The bytes in the names and values of its extended attributes.
        xattr_bytes: u32,
        /// When it was made. A crash can free its number, and file handles tell by this.
        epoch: u32,
        atime: Time,
        mtime: Time,
        ctime: Time,
        btime: Time,
        /// Of a symbolic link.
        target: ByteBuf,
    }

    Entry in "entries", versioned: true {
        key { parent: u64, name: ByteBuf, }
        ino: u64,
        /// The type bits of the inode's mode.
        kind: u32,
        /// Its place in the folder's listing, which it keeps while others come and go.
        cookie: u64,
    }

    /// The bytes `start..end` of a file lie at an address. What no extent covers is a hole.
    Extent in "extents", versioned: true {
        key { ino: u64, end: u64, }
        start: u64,
        span: u64,
        offset: u64,
    }

    Xattr in "xattrs", versioned: true {
        key { ino: u64, name: ByteBuf, }
        value: ByteBuf,
    }

    /// Committed bytes that no segment holds yet.
    Tail in "tails", versioned: false {
        key { span: u64, end: u64, }
        bytes: ByteBuf,
    }

    SegmentRow in "segments", versioned: false {
        key { id: u64, }
        segment: Packed<SegmentInfo>,
    }

    /// There is one, with the id zero.
    RosterRow in "roster", versioned: false {
        key { id: u32, }
        roster: Packed<Roster>,
    }

    /// There is one, with the id zero.
    Counters in "counters", versioned: false {
        key { id: u32, }
        next_ino: u64,
        /// In which new rows are born.
        generation: u32,
    }

    Snapshot in "snapshots", versioned: false {
        key { name: ByteBuf, }
        generation: u32,
        taken: Time,
    }

    /// The state of a job that outlives a mount.
    JobRow in "chores", versioned: false {
        key { name: ByteBuf, }
        /// How far it has got, in its own terms; zero if it is not under way.
        cursor: u64,
        finished: Time,
    }

    /// Offsets of a span that could not be read when they were last tried.
    Loss in "losses", versioned: false {
        key { span: u64, start: u64, }
        end: u64,
    }

    /// A line of the pool's history.
    EventRow in "events", versioned: false {
        key { serial: u64, }
        time: Time,
        kind: ByteBuf,
        message: ByteBuf,
    }

    DiskRow in "disks", versioned: false {
        key { id: u64, }
        record: Packed<DiskRecord>,
    }

    /// A hole of a live file, from `start` to `end`, for whose first write room is set aside.
    Reservation in "reservations", versioned: false {
        key { ino: u64, end: u64, }
        start: u64,
    }

    /// The parked columns of the segment with this id.
    ParkedRow in "parked", versioned: false {
        key { id: u64, }
        columns: Packed<Vec<ParkedInfo>>,
    }

    /// Why the snapshot of a generation was taken, unless a person took it.
    PurposeRow in "purposes", versioned: false {
        key { generation: u32, }
        purpose: Packed<Purpose>,
    }

    /// A generation that is edited out of sight. It and the one before are kept as snapshots are.
    DraftRow in "drafts", versioned: false {
        key { generation: u32, }
        /// None for the draft of a rollback.
        transfer: Packed<Option<Box<Transfer>>>,
    }

    /// One setting of a folder, as `folder set` takes it.
    SettingRow in "settings", versioned: false {
        key { ino: u64, name: ByteBuf, }
        value: ByteBuf,
    }

    QuotaRow in "quotas", versioned: false {
        key { account: u64, }
        bytes: u64,
    }

    /// A class of disks other than the default one.
    ClassRow in "classes", versioned: false {
        key { name: ByteBuf, }
        /// The number of disks that its code is for. One that fails still counts.
        size: u32,
        disks: Packed<Vec<DiskId>>,
    }

    /// How a span is to be stored, unless that is as the pool stores all else.
    PolicyRow in "policies", versioned: false {
        key { span: u64, }
        compression: ByteBuf,
        class: ByteBuf,
        /// Empty for the code of the class.
        code: ByteBuf,
    }

    /// Frames that follow each other. The first holds the span's bytes from `start` on, and is
    /// stored at `offset`.
    FramesRow in "frames", versioned: false {
        key { span: u64, start: u64, }
        offset: u64,
        frames: Packed<Vec<Frame>>,
    }
}

impl Inode {
    pub const IMMUTABLE: u32 = 1 << 16;
    pub const APPEND_ONLY: u32 = 1 << 17;
    pub const NO_DUMP: u32 = 1 << 18;
    pub const FLAGS: u32 = Self::IMMUTABLE | Self::APPEND_ONLY | Self::NO_DUMP;

    pub fn new(ino: u64, mode: u32, (uid, gid): (u32, u32), epoch: u32, now: Time) -> Self {
        Self {
            ino,
            mode,
            uid,
            gid,
            links: if mode & libc::S_IFMT == libc::S_IFDIR { 2 } else { 1 },
            size: 0,
            allocated: 0,
            device: 0,
            parent: 0,
            next_cookie: 0,
            xattr_bytes: 0,
            epoch,
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
            target: ByteBuf::new(),
        }
    }

    pub fn kind(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    pub fn is_folder(&self) -> bool {
        self.kind() == libc::S_IFDIR
    }
}

impl Extent {
    pub fn new(ino: u64, start: u64, len: u64, address: Address) -> Self {
        Self { ino, end: start + len, start, span: address.span, offset: address.offset }
    }

    pub fn len(&self) -> u64 {
        self.end.saturating_sub(self.start)
    }

    pub fn address(&self) -> Address {
        Address { span: self.span, offset: self.offset }
    }

    /// The part that lies within a range of the file; they must overlap.
    pub fn within(&self, range: &Range<u64>) -> Self {
        let (start, end) = (self.start.max(range.start), self.end.min(range.end));
        Self { start, end, offset: self.offset + (start - self.start), ..*self }
    }

    /// Whether `next` continues it, in the file and in the store alike.
    pub fn adjoins(&self, next: &Self) -> bool {
        self.end == next.start && self.address().plus(self.len()) == next.address()
    }
}

impl JobRow {
    /// Removing the rows that only deleted snapshots saw.
    pub const PURGE: &[u8] = b"purge";
    pub const COMPACT: &[u8] = b"compact";
    pub const REBALANCE: &[u8] = b"rebalance";
    pub const SCRUB: &[u8] = b"scrub";
    /// The scrub that is under way reads all that is in buckets too.
    pub const FULL_SCRUB: &[u8] = b"full scrub";
    /// Before a class of buckets. What is older than the cursor is uploaded, and then a checkpoint.
    pub const UPLOAD: &[u8] = b"upload to ";
    /// Before such a class. The cursor is a hash of the buckets and keys that its checkpoint is for.
    pub const CHECKPOINT: &[u8] = b"checkpoint in ";
    /// Before a bucket's id and a token that its label may have. The cursor orders those.
    pub const TOKEN: &[u8] = b"token ";
    /// It ends where the wait for a scrub begins without one: at creation, and at a cancellation.
    pub const SCRUB_WAIT: &[u8] = b"scrub wait";
    /// Under way from a mount until its unmount.
    pub const MOUNT: &[u8] = b"mount";
    /// The live rows are being made those of a generation, which is one less than the cursor.
    pub const RESTORE: &[u8] = b"restore";
    /// The name of the job follows.
    pub const PAUSED: &[u8] = b"paused ";
    /// The code from which the pool is being converted follows.
    pub const CONVERT_FROM: &[u8] = b"convert from ";
    /// The start of a segment follows. The cursor has a bit for each column that is to be mended.
    pub const DAMAGED: &[u8] = b"damaged ";
    /// An inode follows, whose data or tree may be stored otherwise than its settings say.
    pub const MISPLACED: &[u8] = b"misplaced ";

    pub fn damaged(Address { span, offset }: Address) -> Vec<u8> {
        [Self::DAMAGED, format!("{span:016x} {offset:016x}").as_bytes()].concat()
    }

    /// The inverse of [`Self::damaged`].
    pub fn damaged_segment(&self) -> Option<Address> {
        let text = std::str::from_utf8(self.name.strip_prefix(Self::DAMAGED)?).ok()?;
        let (span, offset) = text.split_once(' ')?;
        let [span, offset] = [span, offset].map(|digits| u64::from_str_radix(digits, 16).ok());
        Some(Address { span: span?, offset: offset? })
    }

    /// Under way while a disk leaves whose columns are not to be parked.
    pub fn rewrite_without(disk: DiskId) -> Vec<u8> {
        format!("rewrite without {:016x}", disk.0).into_bytes()
    }
}

impl Tail {
    pub fn address(&self) -> Address {
        Address { span: self.span, offset: self.end.saturating_sub(self.bytes.len() as u64) }
    }
}

impl FramesRow {
    pub const MAX_FRAMES: usize = 128;

    /// For at least one frame.
    pub fn new(frames: &[FrameAt]) -> Self {
        let FrameAt { start: Address { span, offset: start }, offset, .. } = frames[0];
        Self { span, start, offset, frames: Packed(frames.iter().map(|it| it.frame).collect()) }
    }

    pub fn frames(&self) -> impl Iterator<Item = FrameAt> {
        let start = Address { span: self.span, offset: self.start };
        let before = FrameAt { start, offset: self.offset, frame: Frame::Plain(0) };
        self.frames.0.iter().scan(before, |last, frame| {
            *last = last.followed_by(*frame);
            Some(*last)
        })
    }
}

/// What a quota is for: a folder's tree, a user or a group, as one number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Account {
    Tree(u64),
    User(u32),
    Group(u32),
}

impl Account {
    pub fn number(self) -> u64 {
        match self {
            Self::Tree(ino) => ino,
            Self::User(uid) => 1 << INO_BITS | u64::from(uid),
            Self::Group(gid) => 2 << INO_BITS | u64::from(gid),
        }
    }

    pub fn of(number: u64) -> Self {
        match number >> INO_BITS {
            0 => Self::Tree(number),
            1 => Self::User(number as u32),
            _ => Self::Group(number as u32),
        }
    }
}
