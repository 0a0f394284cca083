//! What a pool remembers of a disk beyond the roster. No mount needs it.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskRecord {
    /// As last seen.
    pub identity: Identity,
    /// How many folders deep its file system was mounted.
    pub mount_depth: u32,
    pub errors: ErrorCounts,
    /// An administrator has taken it out, and will bring it back.
    pub is_offline: bool,
}

/// What tells a person which drive to pull.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub device: Option<String>,
    /// Its UUID.
    pub file_system: Option<String>,
    pub model: Option<String>,
    pub serial: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorCounts {
    /// Calls that failed.
    pub io: u64,
    /// Sectors that came back wrong.
    pub checksum: u64,
}

impl Identity {
    /// None if nothing is known of the drive.
    pub fn summary(&self) -> Option<String> {
        let serial = self.serial.as_ref().map(|serial| format!("serial {serial}"));
        let known: Vec<_> =
            [self.device.clone(), self.model.clone(), serial].into_iter().flatten().collect();
        (!known.is_empty()).then(|| known.join(", "))
    }

    /// A disk's path, with that.
    pub fn describe(&self, path: &str) -> String {
        self.summary().map_or_else(|| path.into(), |drive| format!("{path} ({drive})"))
    }
}

impl ErrorCounts {
    pub fn plus(self, other: Self) -> Self {
        Self {
            io: self.io.saturating_add(other.io),
            checksum: self.checksum.saturating_add(other.checksum),
        }
    }

    pub fn since(self, earlier: Self) -> Self {
        Self {
            io: self.io.saturating_sub(earlier.io),
            checksum: self.checksum.saturating_sub(earlier.checksum),
        }
    }
}
