//! What commands and the daemon say to each other: one line of JSON each way.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::jobs::JobName;
use crate::pool::{PoolState, Status};
use crate::text::name_of;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Status,
    Sync,
    Unmount {
        force: bool,
    },
    /// Starts a job, and is answered at once.
    Order(JobName),
    /// Is answered when nothing is left of a job.
    Finish(JobName),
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
    /// Where the status page and the metrics are served.
    pub metrics: Option<SocketAddr>,
}

impl Report {
    pub fn has_disk(&self, path: &Path) -> bool {
        self.status.disks.iter().any(|disk| disk.path == path.to_string_lossy())
    }

    /// The pool's health in a few words.
    pub fn verdict(&self) -> String {
        let state = name_of(self.status.state);
        match (self.status.state, self.status.can_lose) {
            (PoolState::Failed, _) => format!("{state}: some data cannot be read"),
            (_, 0) => format!("{state}, cannot lose another disk"),
            (_, 1) => format!("{state}, can lose any 1 disk"),
            (_, count) => format!("{state}, can lose any {count} disks"),
        }
    }

    /// A new pool counts as scrubbed.
    pub fn last_scrub(&self) -> String {
        let ended = UNIX_EPOCH + Duration::from_secs(self.status.scrubbed_at);
        match self.status.scrubbed_at {
            0 => "none yet".into(),
            _ => humantime::format_rfc3339_seconds(ended).to_string(),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotInfo {
    pub name: String,
    /// In UTC, as in RFC 3339.
    pub taken: String,
}
