//! What commands and the daemon say to each other: one line of JSON each way.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::Path;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::Setting;
use crate::disk::Credentials;
use crate::format::stream::Place;
use crate::format::{Account, Destination};
use crate::fs::settings::Key;
use crate::fs::snapshots::{ChangeKind, Retention};
use crate::jobs::JobName;
use crate::pool::{PoolState, Status};
use crate::text::{counted, name_of, timestamp};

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
        #[serde(default)]
        class: Option<String>,
    },
    /// Is answered with the job that moves the disk's share.
    RetireDisk {
        path: OsString,
        successor: Option<OsString>,
        #[serde(default)]
        park: bool,
    },
    IsRetiring(OsString),
    Convert(String),
    UnconvertedBytes,
    CreateSnapshot(OsString),
    DeleteSnapshot(OsString),
    Snapshots,
    Snapshot(SnapshotRequest),
    /// Its first answer is a line, and more follows it.
    Stream(StreamRequest),
    Pause(JobName),
    Resume(JobName),
    /// Is answered with what that has come to, in words.
    Cancel(JobName),
    /// Each is answered with an `Estimate`.
    EstimateRebalance,
    EstimateConversion(String),
    EstimateRetirement {
        path: OsString,
        successor: Option<OsString>,
        #[serde(default)]
        park: bool,
    },
    TakeOffline(OsString),
    BringOnline(OsString),
    ClearErrors(OsString),
    /// Is answered with those that are a change, in words.
    Configure(Vec<Setting>),
    Folder(FolderRequest),
    Origin,
    History,
    Keys,
    RemoveKey(u32),
    OrderFullScrub,
    LookAtBuckets,
    /// Is answered with their number.
    ClaimBuckets,
    /// For a bucket's URL. Is answered with whether the daemon's own environment has the same.
    UseCredentials(OsString, Credentials),
}

/// Paths are from the pool's top, unless they are called points.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SnapshotRequest {
    /// Is answered with the name.
    CreateTimed(Option<(Destination, String)>),
    /// All, or none.
    Delete(Vec<OsString>),
    List,
    RollBack {
        name: OsString,
        path: OsString,
    },
    /// Fails unless the snapshot has the path.
    Find {
        name: OsString,
        path: OsString,
    },
    Mount {
        name: OsString,
        point: OsString,
    },
    /// Is answered with each snapshot's sources for this folder, and its purpose.
    Sources(OsString),
    FolderState(OsString),
    /// Is answered with whether there was a transfer.
    Abort(OsString),
    /// How a replication has ended, in words.
    Replicated(Result<String, String>),
}

/// Paths are from the pool's top, and values as they were typed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum FolderRequest {
    /// Is answered with a `Forecast`, and changes nothing.
    Check(OsString, Vec<(Key, String)>),
    /// Is answered with the settings as they were understood.
    Set(OsString, Vec<(Key, String)>),
    /// Whether its data has yet to follow.
    IsMarked(OsString),
    Get(OsString),
    List,
    /// Is answered with a warning, if there is cause for one.
    SetQuota(Account, Option<u64>),
    Quotas,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum StreamRequest {
    /// A response follows for each change, and then one of null.
    Diff { old: OsString, new: Option<OsString> },
    /// The stream follows.
    Send { name: OsString, base: Option<OsString>, folder: OsString, start: Place },
    /// The command sends the stream, and gets the snapshot's name in a second response.
    Receive { folder: OsString, name: Option<OsString>, keep: Option<Retention>, is_replica: bool },
    /// No other command gets this destination until the connection ends.
    Claim(Destination),
    /// The command sends a wrapping key, which no JSON is to hold, and gets a second response.
    AddKey,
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
    #[serde(default)]
    pub settings: BTreeMap<String, serde_json::Value>,
    /// The file that `reload` reads.
    #[serde(default)]
    pub config: Option<String>,
}

impl Report {
    pub fn has_disk(&self, path: &Path) -> bool {
        self.status.disks.iter().any(|disk| disk.path == path.to_string_lossy())
    }

    /// The pool's health in a few words.
    pub fn verdict(&self) -> String {
        let Status { state, can_lose, can_lose_drives, full_can_lose, disks_out, .. } = self.status;
        let name = name_of(state);
        if state == PoolState::Failed {
            return format!("{name}: some data cannot be read");
        } else if self.status.classes.iter().any(|class| class.gives_eio) {
            return format!("{name}: files in buckets cannot be read at present");
        } else if can_lose == 0 {
            return format!("{name}, cannot lose another disk");
        }
        let shortfall = match disks_out {
            0 if can_lose < full_can_lose => format!(" instead of {full_can_lose}"),
            0 => String::new(),
            1 => " besides the one that is out".into(),
            _ => format!(" besides the {disks_out} that are out"),
        };
        // Folders that are all on one drive are a trial, and get a warning of their own.
        let is_spread = !self.status.disks.iter().flat_map(|disk| &disk.drives).all_equal();
        let drives = match can_lose_drives {
            _ if can_lose_drives == can_lose || !is_spread => String::new(),
            0 => ", but not the drive that several share".into(),
            drives => format!(", but only {}", counted(drives, "drive")),
        };
        format!("{name}, can lose any {}{shortfall}{drives}", counted(can_lose, "disk"))
    }

    pub fn last_scrub(&self) -> String {
        match self.status.scrubbed_at {
            0 => "none yet".into(),
            ended => timestamp(ended),
        }
    }

    /// Those that are not off.
    pub fn describe_settings(&self) -> String {
        let is_on = |key: &str| self.settings.get(key).is_some_and(|value| !value.is_null());
        let set = self
            .settings
            .iter()
            .filter(|(key, _)| is_on(if *key == "snapshot_keep" { "snapshot_every" } else { key }));
        set.map(|(key, value)| Setting::describe(key, value)).join(" ")
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EventInfo {
    /// In UTC, as in RFC 3339.
    pub time: String,
    pub kind: String,
    pub message: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotInfo {
    pub name: String,
    /// In UTC, as in RFC 3339.
    pub taken: String,
    pub used_bytes: u64,
    /// `manual`, `scheduled`, `replication` or `received`.
    pub kind: String,
    /// Of a replication.
    pub target: Option<String>,
}

/// A transfer that can be resumed, or is under way.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TransferInfo {
    pub folder: String,
    pub name: String,
    pub used_bytes: u64,
    pub resume: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotListing {
    pub snapshots: Vec<SnapshotInfo>,
    pub unfinished: Vec<TransferInfo>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ChangeInfo {
    pub path: String,
    pub kind: ChangeKind,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
}

/// The answer to [`FolderRequest::Get`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FolderInfo {
    pub path: String,
    pub settings: BTreeMap<Key, SettingInfo>,
    pub files: u64,
    pub used_bytes: u64,
    /// After compression, and before parity.
    pub stored_bytes: u64,
    /// Of those two.
    pub ratio: f64,
    /// With parity.
    pub disk_bytes: u64,
    /// The used bytes that have yet to follow the settings.
    pub pending_bytes: u64,
    /// The stored bytes in each class.
    pub classes: BTreeMap<String, u64>,
    /// What the weakest code of its settings survives while all is well.
    pub full_can_lose: usize,
    /// Of the trees that it is in, the outermost first.
    pub quotas: Vec<QuotaInfo>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SettingInfo {
    pub value: String,
    /// The folder that it was set on. None if it is the default.
    pub from: Option<String>,
}

/// A folder, with what has been set on it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FolderEntry {
    pub path: String,
    pub settings: BTreeMap<Key, String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct QuotaInfo {
    /// `folder`, `user` or `group`.
    pub kind: String,
    /// A folder's path. Else the name, or the number if it has none.
    pub name: String,
    /// Of a user or a group.
    pub id: Option<u32>,
    pub quota_bytes: u64,
    pub used_bytes: u64,
}
