//! What commands and the daemon say to each other: one line of JSON each way.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use crate::upkeep::{Kind, Status};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Status,
    Sync,
    Unmount {
        force: bool,
    },
    /// Starts a job, and is answered at once.
    Order(Kind),
    /// Is answered when nothing is left of a job.
    Finish(Kind),
    AddDisk {
        path: OsString,
        spare: bool,
    },
    /// Is answered with the job that moves the disk's share.
    RetireDisk {
        path: OsString,
        successor: Option<OsString>,
    },
    IsRetiring(OsString),
    Convert(String),
    UnconvertedBytes,
    CreateSnapshot(OsString),
    DeleteSnapshot(OsString),
    Snapshots,
}

pub type Response = Result<serde_json::Value, String>;

/// The answer to [`Request::Status`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    #[serde(flatten)]
    pub status: Status,
    pub mount: String,
    pub pid: u32,
    /// The working copy.
    pub meta: String,
    /// None for a daemon in the foreground.
    pub log: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotInfo {
    pub name: String,
    /// In UTC, as in RFC 3339.
    pub taken: String,
}
