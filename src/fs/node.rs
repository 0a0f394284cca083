//! The number by which the kernel knows a file: its inode's, and the snapshot that it is seen in.

use super::{Error, Result};
use crate::format::{INO_BITS, MAX_INO, ROOT_INO, View};

/// For a live file this is its inode number, which never changes and is never used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Node(pub u64);

impl Node {
    pub const ROOT: Self = Self(ROOT_INO);
    /// The folder that lists the snapshots. No inode has the number zero.
    pub const SNAPSHOTS: Self = Self(1 << INO_BITS);

    pub fn new(view: View, ino: u64) -> Self {
        Self(if view == View::LIVE { ino } else { u64::from(view.0 + 1) << INO_BITS | ino })
    }

    pub fn ino(self) -> u64 {
        self.0 & MAX_INO
    }

    pub(super) fn view(self) -> View {
        ((self.0 >> INO_BITS) as u32).checked_sub(1).map_or(View::LIVE, View)
    }

    pub fn is_live(self) -> bool {
        self.view() == View::LIVE
    }

    /// The inode number, for a call that changes the file.
    pub(super) fn live(self) -> Result<u64> {
        if self.is_live() { Ok(self.0) } else { Err(Error::ReadOnly) }
    }
}
