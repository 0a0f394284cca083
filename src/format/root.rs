//! The root: the one document on each disk from which a mount finds everything else.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::sector::{self, Magic};
use super::{Position, Roster, SegmentInfo, encode};
use crate::buffer::Buffer;

pub const ROOT_MAGIC: &Magic = b"FLEXROOT";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    pub pool: Uuid,
    pub lineage: Lineage,
    /// No mount may use this epoch again, nor an earlier one.
    pub epoch: u32,
    /// Counts the roots of an epoch.
    pub serial: u64,
    /// A commit that was durable when this root was written.
    pub mark: Position,
    /// As of `mark`.
    pub roster: Roster,
    pub checkpoint: Checkpoint,
}

/// Which history a root belongs to. Each `flexfs recover` starts a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    pub recoveries: u32,
    pub id: u64,
}

/// All the rows as of one commit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub position: Position,
    pub sum: u64,
    pub segment: SegmentInfo,
    /// Journal files with a lower id hold nothing that comes after it.
    pub journal_from: u64,
}

impl Root {
    /// Later roots compare greater.
    pub fn recency(&self) -> (u32, u32, u64) {
        (self.lineage.recoveries, self.epoch, self.serial)
    }

    /// Roots that know more compare greater. One that a mount wrote to a single disk before it died
    /// may name a later checkpoint than the next mount's, which that mount has swept.
    pub fn progress(&self) -> (u32, Position, u32, u64) {
        (self.lineage.recoveries, self.mark, self.epoch, self.serial)
    }

    pub fn encode(&self) -> Buffer {
        sector::frame(ROOT_MAGIC, &encode(self))
    }

    pub fn decode(frame: &[u8]) -> Option<Self> {
        postcard::from_bytes(sector::unframe(ROOT_MAGIC, frame)?).ok()
    }
}
