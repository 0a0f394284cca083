//! What rows must satisfy, in a form that costs a few instructions for each change.
//!
//! Every count in an inode has its counterpart in other rows. The inode adds the count, times a
//! hash of what it counts, to a running total, and each of those rows takes its part away. So the
//! total is zero when all agree, and all but surely not when they do not.

use super::table::Invariants;
use super::{
    ClassRow, Counters, DiskRow, DraftRow, Entry, EventRow, Extent, FramesRow, Inode, JobRow, Life,
    Loss, MAX_GENERATION, MAX_INO, NEVER, ParkedRow, PolicyRow, PurposeRow, QuotaRow, ROOT_INO,
    Reservation, RosterRow, SegmentRow, SettingRow, Snapshot, Table, Tail, Xattr,
};
use crate::format::{FIRST_FRAMED_OFFSET, MAX_SPAN_OFFSET, sector};

/// The kernel's offsets are signed, in files and in listings.
const MAX_FILE_BYTES: u64 = i64::MAX as u64;
const MAX_COOKIE: u64 = 1 << 62;

/// None for a row that must not exist at all.
pub fn weight<T: Table>(life: Life, row: &T) -> Option<u64> {
    let has_lived = life.born < life.died && life.died <= NEVER;
    let is_plausible = has_lived && (T::VERSIONED || !life.is_over()) && row.is_plausible();
    is_plausible.then(|| if life.is_over() { 0 } else { row.weight() })
}

#[derive(Clone, Copy)]
enum Counted {
    /// With the inode's type, and a folder's parent.
    Names(u32, u64),
    Entries,
    Subfolders,
    AllocatedBytes,
    XattrBytes,
}

impl Counted {
    fn of(self, ino: u64, count: u64) -> u64 {
        let (what, parent) = match self {
            Self::Names(kind, parent) => (u64::from(kind) << 3, parent),
            Self::Entries => (1, 0),
            Self::Subfolders => (2, 0),
            Self::AllocatedBytes => (3, 0),
            Self::XattrBytes => (4, 0),
        };
        let words = [ino, what, parent].map(u64::to_le_bytes);
        (sector::hash(0, words.as_flattened()) | 1).wrapping_mul(count)
    }
}

fn total(parts: impl IntoIterator<Item = u64>) -> u64 {
    parts.into_iter().fold(0, u64::wrapping_add)
}

fn is_ino(ino: u64) -> bool {
    (ROOT_INO..=MAX_INO).contains(&ino)
}

impl Invariants for Inode {
    fn is_plausible(&self) -> bool {
        is_ino(self.ino)
            && (self.ino != ROOT_INO || (self.is_folder() && self.links > 0))
            && self.size.max(self.allocated) <= MAX_FILE_BYTES
            && self.parent <= MAX_INO
            && self.next_cookie <= MAX_COOKIE
    }

    fn weight(&self) -> u64 {
        let (ino, links) = (self.ino, u64::from(self.links));
        let names = if self.is_folder() {
            let is_named = links > 0 && ino != ROOT_INO;
            total([
                Counted::Names(libc::S_IFDIR, self.parent).of(ino, is_named.into()),
                Counted::Entries.of(ino, self.size),
                Counted::Subfolders.of(ino, if links > 0 { links.wrapping_sub(2) } else { 0 }),
            ])
        } else {
            Counted::Names(self.kind(), 0).of(ino, links)
        };
        let allocated = Counted::AllocatedBytes.of(ino, self.allocated);
        total([names, allocated, Counted::XattrBytes.of(ino, self.xattr_bytes.into())])
    }
}

impl Invariants for Entry {
    fn is_plausible(&self) -> bool {
        is_ino(self.parent) && is_ino(self.ino) && self.ino != ROOT_INO && self.cookie < MAX_COOKIE
    }

    fn weight(&self) -> u64 {
        let is_folder = self.kind == libc::S_IFDIR;
        let parts = [
            Counted::Names(self.kind, if is_folder { self.parent } else { 0 }).of(self.ino, 1),
            Counted::Entries.of(self.parent, 1),
            Counted::Subfolders.of(self.parent, is_folder.into()),
        ];
        total(parts).wrapping_neg()
    }
}

impl Invariants for Extent {
    fn is_plausible(&self) -> bool {
        self.start < self.end
            && self.end <= MAX_FILE_BYTES
            && self.span <= i64::MAX as u64
            && self.offset.saturating_add(self.len()) <= MAX_SPAN_OFFSET
    }

    fn weight(&self) -> u64 {
        Counted::AllocatedBytes.of(self.ino, self.len()).wrapping_neg()
    }
}

impl Invariants for Xattr {
    fn weight(&self) -> u64 {
        Counted::XattrBytes.of(self.ino, (self.name.len() + self.value.len()) as u64).wrapping_neg()
    }
}

impl Invariants for Tail {
    fn is_plausible(&self) -> bool {
        (self.bytes.len() as u64..=MAX_SPAN_OFFSET).contains(&self.end)
    }
}

impl Invariants for RosterRow {
    fn is_plausible(&self) -> bool {
        self.id == 0 && self.roster.0.spec().is_ok() && self.roster.0.voters().next().is_some()
    }
}

impl Invariants for Counters {
    fn is_plausible(&self) -> bool {
        // A pool that has run out of numbers goes on counting the attempts.
        self.id == 0 && self.next_ino <= u64::MAX / 2 && self.generation <= MAX_GENERATION
    }
}

impl Invariants for Snapshot {
    fn is_plausible(&self) -> bool {
        self.generation < MAX_GENERATION
    }
}

impl Invariants for DraftRow {
    fn is_plausible(&self) -> bool {
        (1..MAX_GENERATION).contains(&self.generation)
    }
}

impl Invariants for Loss {
    fn is_plausible(&self) -> bool {
        self.start <= self.end
    }
}

impl Invariants for Reservation {
    fn is_plausible(&self) -> bool {
        self.start < self.end && self.end <= MAX_FILE_BYTES
    }
}

impl Invariants for FramesRow {
    fn is_plausible(&self) -> bool {
        let frames = &self.frames.0;
        (FIRST_FRAMED_OFFSET..MAX_SPAN_OFFSET).contains(&self.start)
            && self.offset < FIRST_FRAMED_OFFSET
            && (1..=Self::MAX_FRAMES).contains(&frames.len())
            && frames.iter().all(|it| (1..=it.len()).contains(&it.stored_len()))
    }
}

impl Invariants for EventRow {
    fn is_plausible(&self) -> bool {
        self.serial < MAX_COOKIE
    }
}

/// One that cannot be loaded is refused and not dropped, since its shards would be swept.
impl Invariants for SegmentRow {}
impl Invariants for ParkedRow {}

impl Invariants for JobRow {}
impl Invariants for DiskRow {}
impl Invariants for PurposeRow {}
impl Invariants for SettingRow {}
impl Invariants for QuotaRow {}
impl Invariants for ClassRow {}
impl Invariants for PolicyRow {}
