//! The label that says which pool a disk belongs to, which disk it is, and with which version and
//! features of the format.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::SECTOR_BYTES;
use super::sector::{self, Magic};
use crate::buffer::Buffer;

pub const LABEL_FILE: &str = "label";
const MAGIC: &Magic = b"FLEXLABL";
const FORMAT_VERSION: u32 = 1;
/// A disk is worthless without its label, so the label outlives two bad sectors.
pub const LABEL_COPIES: usize = 3;

/// The additions to the format that a pool uses. A build must know all of them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Features(BTreeSet<String>);

impl Features {
    /// Roots may name incremental checkpoints.
    pub const INCREMENTS: &str = "incremental-checkpoints";
    /// Shards may keep their lower layers in a second file.
    pub const SPLIT_SHARDS: &str = "split-shards";
    /// There may be rows of events, disks and reservations, and flags in inodes' modes.
    pub const ADMIN_ROWS: &str = "admin-rows";
    /// A segment's columns may lie in other segments.
    pub const PARKED_COLUMNS: &str = "parked-columns";
    /// A segment may have other lower layers than it was written with.
    pub const CHANGED_LAYERS: &str = "changed-layers";
    /// There may be rows of purposes and drafts, and a restore may be under way.
    pub const SNAPSHOT_ROWS: &str = "snapshot-rows";
    /// There may be rows of settings, quotas, classes, policies and frames.
    pub const FOLDER_SETTINGS: &str = "folder-settings";
    /// All that is stored is encrypted, and the roots hold a keyring. Only a new pool takes it on.
    pub const ENCRYPTION: &str = "encryption";
    /// Members of the roster may be buckets.
    pub const BUCKETS: &str = "buckets";
    const KNOWN: [&str; 9] = [
        Self::INCREMENTS,
        Self::SPLIT_SHARDS,
        Self::ADMIN_ROWS,
        Self::PARKED_COLUMNS,
        Self::CHANGED_LAYERS,
        Self::SNAPSHOT_ROWS,
        Self::FOLDER_SETTINGS,
        Self::ENCRYPTION,
        Self::BUCKETS,
    ];

    pub fn has(&self, name: &str) -> bool {
        self.0.contains(name)
    }

    pub fn with(&self, name: &str) -> Self {
        self.union(&Self([name.into()].into()))
    }

    pub fn union(&self, other: &Self) -> Self {
        Self(&self.0 | &other.0)
    }

    /// The first that this build does not know, in words.
    pub fn unknown(&self) -> Option<String> {
        let unknown = self.0.iter().find(|name| !Self::KNOWN.contains(&name.as_str()));
        unknown.map(|name| format!("the feature {name:?}"))
    }
}

/// The identity in a disk's label. A wiped disk gets a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DiskId(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub pool: Uuid,
    pub disk: DiskId,
    #[serde(skip)]
    pub features: Features,
}

/// The part of a label that every version of the format keeps.
#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    features: Features,
    #[serde(flatten)]
    label: T,
}

/// What lies at a disk's path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LabelState {
    /// No `flexfs/` folder, or an empty one.
    Nothing,
    /// Files of flexfs, but no label that can be read.
    Unlabelled,
    /// A label of a format that this build does not know, and why.
    Unsupported(String),
    Labelled(Label),
}

impl Label {
    pub fn encode(&self) -> Buffer {
        let features = self.features.clone();
        let label = Versioned { version: FORMAT_VERSION, features, label: self };
        let sector = sector::frame(MAGIC, &serde_json::to_vec(&label).expect("labels serialise"));
        let mut file = Buffer::dirty(LABEL_COPIES * SECTOR_BYTES);
        file.chunks_mut(SECTOR_BYTES).for_each(|copy| copy.copy_from_slice(&sector));
        file
    }
}

impl LabelState {
    pub fn decode(sector: &[u8]) -> Option<Self> {
        let json = sector::unframe(MAGIC, sector)?;
        let head: Versioned<serde_json::Value> = serde_json::from_slice(json).ok()?;
        if head.version != FORMAT_VERSION {
            return Some(Self::Unsupported(format!("format version {}", head.version)));
        }
        if let Some(feature) = head.features.unknown() {
            return Some(Self::Unsupported(feature));
        }
        let label = serde_json::from_value(head.label).ok()?;
        Some(Self::Labelled(Label { features: head.features, ..label }))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{damage, seeded};

    fn decode(json: &[u8]) -> Option<LabelState> {
        LabelState::decode(&sector::frame(MAGIC, json))
    }

    fn example() -> Label {
        let features = Features::default().with(Features::INCREMENTS);
        Label { pool: Uuid::from_u128(7), disk: DiskId(u64::MAX >> 1), features }
    }

    #[test]
    fn newer_versions_and_unknown_features_are_refused_by_name() {
        let unsupported = |why: &str| Some(LabelState::Unsupported(why.into()));
        assert_eq!(decode(br#"{"version":2,"features":[]}"#), unsupported("format version 2"));
        assert_eq!(
            decode(br#"{"version":1,"features":["zstd"]}"#),
            unsupported("the feature \"zstd\"")
        );
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_damaged_label_is_never_taken_for_another(damage in damage()) {
            let sector = example().encode()[..SECTOR_BYTES].to_vec();
            prop_assert_eq!(LabelState::decode(&sector), Some(LabelState::Labelled(example())));
            let damaged = damage.of(&sector);
            prop_assert_eq!(LabelState::decode(&damaged).is_some(), damaged == sector);
            // Damage under a good checksum reaches the parser, which may say anything but must return.
            decode(&damage.of(sector::unframe(MAGIC, &sector).unwrap()));
        }
    }
}
