//! The root: the one document on each disk from which a mount finds everything else.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::sector::{self, Magic};
use super::{Features, Position, Roster, SegmentInfo, encode};
use crate::buffer::Buffer;

pub const ROOT_MAGIC: &Magic = b"FLEXROOT";

#[derive(Clone, Debug, PartialEq, Eq)]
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
    pub checkpoints: Checkpoints,
    pub features: Features,
}

/// Which history a root belongs to. Each `flexfs recover` starts a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    pub recoveries: u32,
    pub id: u64,
}

/// Together they hold all the rows as of one commit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checkpoints {
    pub full: Checkpoint,
    /// Each holds what has changed since the one before.
    pub increments: Vec<Checkpoint>,
}

impl Checkpoints {
    pub fn new(full: Checkpoint) -> Self {
        Self { full, increments: Vec::new() }
    }

    /// The one after which the journal begins.
    pub fn last(&self) -> &Checkpoint {
        self.increments.last().unwrap_or(&self.full)
    }

    pub fn all(&self) -> impl Iterator<Item = &Checkpoint> {
        [&self.full].into_iter().chain(&self.increments)
    }

    /// Those of an earlier commit.
    pub fn without_last(&self) -> Option<Self> {
        let (_, earlier) = self.increments.split_last()?;
        Some(Self { full: self.full.clone(), increments: earlier.to_vec() })
    }
}

/// A segment that brings the rows up to one commit.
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
        let Self { pool, lineage, epoch, serial, mark, roster, checkpoints, features } = self;
        let mut body = encode(&(pool, lineage, epoch, serial, mark, roster, &checkpoints.full));
        if *features != Features::default() {
            body.extend(encode(features));
        }
        if features.has(Features::INCREMENTS) {
            body.extend(encode(&checkpoints.increments));
        }
        sector::frame(ROOT_MAGIC, &body)
    }

    /// Of one with an unknown feature, only what every root has.
    pub fn decode(frame: &[u8]) -> Option<Self> {
        let body = sector::unframe(ROOT_MAGIC, frame)?;
        let ((pool, lineage, epoch, serial, mark, roster, full), rest) =
            postcard::take_from_bytes(body).ok()?;
        let (mut checkpoints, mut features) = (Checkpoints::new(full), Features::default());
        if !rest.is_empty() {
            let increments;
            (features, increments) = postcard::take_from_bytes(rest).ok()?;
            if features.has(Features::INCREMENTS) && features.unknown().is_none() {
                checkpoints.increments = postcard::from_bytes(increments).ok()?;
            }
        }
        Some(Self { pool, lineage, epoch, serial, mark, roster, checkpoints, features })
    }
}
