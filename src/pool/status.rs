//! The pool's health, as users and their scripts see it.

use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::DriveMap;
use crate::crypto::Cipher;
use crate::disk::{Backing, LatencyReport};
use crate::format::{Identity, Time};
use crate::fs::Space;
use crate::jobs::{JobName, JobStatus};
use crate::text::{Bytes, counted, roughly, timestamp};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub pool: Uuid,
    pub state: PoolState,
    pub code: String,
    #[serde(default)]
    pub encrypted: bool,
    #[serde(default)]
    pub cipher: Option<Cipher>,
    /// How many more disks can go, whichever they are, with no loss.
    pub can_lose: usize,
    /// The same in drives, several of which may hold more than one disk.
    #[serde(default)]
    pub can_lose_drives: usize,
    /// What `can_lose` is while all is well.
    #[serde(default)]
    pub full_can_lose: usize,
    /// The data whose code is weaker than the pool's, and sets that, in words.
    #[serde(default)]
    pub weakest: Option<String>,
    /// How many disks that the pool counts on are missing, failed or offline.
    #[serde(default)]
    pub disks_out: usize,
    pub disks: Vec<DiskStatus>,
    /// The default one first.
    #[serde(default)]
    pub classes: Vec<ClassStatus>,
    pub jobs: Vec<JobStatus>,
    /// From the pool's top folder.
    pub damaged_files: Vec<String>,
    pub space: Space,
    /// Shards, runs of sectors and labels that were restored in place since the mount.
    pub mended: u64,
    /// Stripes that were decoded since the mount.
    pub decoded: u64,
    /// When the last scrub ended, in seconds since 1970. Zero if none has.
    pub scrubbed_at: u64,
    /// Why the working copy is not in the state folder, while it is not.
    #[serde(default)]
    pub meta_error: Option<String>,
    /// How often it has been found damaged, or has had to leave, since the mount.
    #[serde(default)]
    pub meta_failures: u64,
    /// What is happening or is needed, in words.
    pub advice: Vec<String>,
    /// What looks like a slip in how the pool is set up.
    #[serde(default)]
    pub warnings: Vec<String>,
    #[serde(default)]
    pub upcoming: Vec<Upcoming>,
    /// None if the code has no layer to shed.
    #[serde(default)]
    pub shedding: Option<Shedding>,
}

/// The bytes are as they are stored, before parity.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClassStatus {
    pub name: String,
    /// The active ones.
    pub disks: usize,
    /// None if they are too few to take data.
    pub code: Option<String>,
    /// Of its disks.
    pub can_lose: usize,
    pub used_bytes: u64,
    pub free_bytes: u64,
    /// What belongs in it, and lies in other classes.
    pub spilled_bytes: u64,
    #[serde(default)]
    pub is_buckets: bool,
    /// Too many of them are out to read all that they hold.
    #[serde(default)]
    pub gives_eio: bool,
    /// What is yet to be uploaded to them.
    #[serde(default)]
    pub waiting_bytes: u64,
    /// When they got their last checkpoint, in seconds since 1970. Zero if they have none.
    #[serde(default)]
    pub checkpointed_at: u64,
}

/// What shedding the code's lower layers would come to. The pool never does that unasked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shedding {
    /// The code to convert to.
    pub code: String,
    /// On the disks.
    pub freed_bytes: u64,
    /// Afterwards, with all disks there.
    pub can_lose: usize,
}

/// A job that will start unasked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Upcoming {
    pub kind: JobName,
    /// In seconds since 1970. None if it waits for something else than time.
    pub starts_at: Option<u64>,
    pub reason: String,
    /// The command that keeps it from starting.
    pub stop_with: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PoolState {
    #[default]
    Healthy,
    Degraded,
    ReadOnly,
    /// Some data cannot be read.
    Failed,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DiskStatus {
    pub path: String,
    pub state: DiskState,
    #[serde(default)]
    pub class: String,
    #[serde(default)]
    pub is_bucket: bool,
    /// Why it is in that state.
    pub note: Option<String>,
    #[serde(flatten)]
    pub identity: Identity,
    /// The whole drives under it, while it is there.
    #[serde(default)]
    pub drives: Vec<String>,
    #[serde(default)]
    pub on_system_disk: bool,
    pub stored_bytes: u64,
    pub free_bytes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub io_errors: u64,
    pub checksum_errors: u64,
    /// Since it joined the pool, or was last cleared.
    #[serde(default)]
    pub lifetime_io_errors: u64,
    #[serde(default)]
    pub lifetime_checksum_errors: u64,
    /// How many damaged places have been found on it since the mount.
    #[serde(default)]
    pub damage_found: u64,
    /// How often it has failed or hung since the mount.
    #[serde(default)]
    pub outages: u64,
    /// Whether it behaves as a hard disk does.
    #[serde(default)]
    pub seeks: bool,
    pub latency_us: LatencyReport,
    pub queue_depth: usize,
    /// How long it has had work and has not answered.
    pub stalled_ms: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DiskState {
    #[default]
    Online,
    Slow,
    Missing,
    Failed,
    Rebuilding,
    Draining,
    Spare,
    Offline,
}

impl DiskStatus {
    pub fn backing(&self) -> Backing {
        let (identity, drives) = (self.identity.clone(), self.drives.clone());
        Backing { identity, drives, is_system: self.on_system_disk }
    }

    /// Its path, with what is known of its drive.
    pub fn describe(&self) -> String {
        self.identity.describe(&self.path)
    }

    pub fn lifetime_errors(&self) -> u64 {
        self.lifetime_io_errors.saturating_add(self.lifetime_checksum_errors)
    }
}

impl ClassStatus {
    pub fn describe(&self) -> String {
        let (name, disks) =
            (&self.name, counted(self.disks, if self.is_buckets { "bucket" } else { "disk" }));
        let Some(code) = &self.code else {
            return format!("{name}: {disks}, too few to take data");
        };
        let [used, free] = [self.used_bytes, self.free_bytes].map(Bytes);
        let rest = match (self.is_buckets, self.checkpointed_at) {
            (false, _) => format!("{free} free"),
            (true, 0) => format!("{} to upload; no checkpoint yet", Bytes(self.waiting_bytes)),
            (true, at) => {
                format!("{} to upload; checkpoint of {}", Bytes(self.waiting_bytes), timestamp(at))
            }
        };
        format!("{name}: {disks}, {code}, can lose {}; {used} used, {rest}", self.can_lose)
    }
}

impl Upcoming {
    pub fn describe(&self) -> String {
        let left = self.starts_at.map(|time| time.saturating_sub(Time::now().seconds()));
        let when = match left {
            Some(0) => " now".into(),
            Some(left) => format!(" in {}", roughly(Duration::from_secs(left))),
            None => String::new(),
        };
        format!("{}{when}: {}", self.kind, self.reason)
    }
}

impl Status {
    /// The disks that are there and hold data, but for one.
    pub fn drive_map(&self, without: Option<&Path>) -> DriveMap {
        use DiskState::*;
        let holds_data = |disk: &&DiskStatus| {
            matches!(disk.state, Online | Slow | Rebuilding | Draining)
                && !disk.is_bucket
                && Some(Path::new(&disk.path)) != without
        };
        let entry = |disk: &DiskStatus| (disk.path.clone().into(), disk.backing());
        DriveMap(self.disks.iter().filter(holds_data).map(entry).collect())
    }
}
