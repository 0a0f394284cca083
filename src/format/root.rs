//! The root: the one document on each disk from which a mount finds everything else.
//!
//! An encrypted pool's shows only an outline without the key: its disks, and its keyring.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::sector::{self, Magic};
use super::{Features, Position, Roster, SegmentInfo, encode};
use crate::buffer::Buffer;
use crate::crypto::{Envelope, Keyring, PoolKey, TRAILER_BYTES};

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
    /// Of an encrypted pool.
    pub keyring: Option<Keyring>,
}

/// Which history a root belongs to. Each `flexfs recover` starts a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    pub recoveries: u32,
    pub id: u64,
}

/// Together they hold all the rows as of one commit.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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

    pub fn encode(&self, key: Option<&PoolKey>) -> Buffer {
        assert_eq!(key.is_some(), self.keyring.is_some(), "only an encrypted pool has a key");
        let Some((key, keyring)) = key.zip(self.keyring.as_ref()) else {
            return sector::frame(ROOT_MAGIC, &self.encode_with(self.mark, &self.checkpoints));
        };
        // Hashes and sums would let a guess at the rows be tested.
        let mut outline = self.encode_with(Position { hash: 0, ..self.mark }, &Default::default());
        outline.extend(encode(keyring));
        let mut envelope = encode(&(self.mark.hash, &self.checkpoints));
        envelope.extend([0; TRAILER_BYTES]);
        key.seal(Envelope::Root, &outline, &mut envelope);
        let outline_bytes = (outline.len() as u32).to_le_bytes();
        sector::frame(ROOT_MAGIC, &[&outline[..], &envelope, &outline_bytes].concat())
    }

    fn encode_with(&self, mark: Position, checkpoints: &Checkpoints) -> Vec<u8> {
        let Self { pool, lineage, epoch, serial, roster, features, .. } = self;
        let mut body = encode(&(pool, lineage, epoch, serial, mark, roster, &checkpoints.full));
        if *features != Features::default() {
            body.extend(encode(features));
        }
        if features.has(Features::INCREMENTS) {
            body.extend(encode(&checkpoints.increments));
        }
        body
    }

    /// With a key, only a root that was made with it. Without, an encrypted pool's gives its outline,
    /// which anyone may have written. Of one with an unknown feature, only what every root has.
    pub fn decode(frame: &[u8], key: Option<&PoolKey>) -> Option<Self> {
        let body = sector::unframe(ROOT_MAGIC, frame)?;
        let Some(key) = key else { return Self::decode_outline(body) };
        let (body, outline_bytes) = body.split_last_chunk()?;
        let (outline, envelope) =
            body.split_at_checked(u32::from_le_bytes(*outline_bytes) as usize)?;
        let mut envelope = envelope.to_vec();
        let mut hidden = key.open(Envelope::Root, outline, &mut envelope)?;
        let mut root = Self::decode_outline(outline)?;
        (root.mark.hash, root.checkpoints) = take(&mut hidden)?;
        Some(root)
    }

    fn decode_outline(mut rest: &[u8]) -> Option<Self> {
        let (pool, lineage, epoch, serial, mark, roster, full) = take(&mut rest)?;
        let features = if rest.is_empty() { Features::default() } else { take(&mut rest)? };
        let (checkpoints, keyring) = (Checkpoints::new(full), None);
        let mut root =
            Self { pool, lineage, epoch, serial, mark, roster, checkpoints, features, keyring };
        if root.features.unknown().is_some() {
            return Some(root);
        }
        if root.features.has(Features::INCREMENTS) {
            root.checkpoints.increments = take(&mut rest)?;
        }
        if root.features.has(Features::ENCRYPTION) {
            root.keyring = Some(take(&mut rest)?);
        }
        Some(root)
    }
}

fn take<T: DeserializeOwned>(bytes: &mut &[u8]) -> Option<T> {
    let value;
    (value, *bytes) = postcard::take_from_bytes(bytes).ok()?;
    Some(value)
}
