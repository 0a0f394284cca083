//! The pool's health, as users and their scripts see it.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::disk::LatencyReport;
use crate::fs::Space;
use crate::jobs::JobStatus;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub pool: Uuid,
    pub state: PoolState,
    pub code: String,
    /// How many more disks can go, whichever they are, with no loss.
    pub can_lose: usize,
    pub disks: Vec<DiskStatus>,
    pub jobs: Vec<JobStatus>,
    /// From the pool's top folder.
    pub damaged_files: Vec<String>,
    pub space: Space,
    /// Shards, runs of sectors and labels that were restored in place since the mount.
    pub mended: u64,
    /// Stripes that were decoded since the mount.
    pub decoded: u64,
    /// When the last scrub ended, in seconds since 1970.
    pub scrubbed_at: u64,
    /// Why the working copy is not in the state folder, while it is not.
    #[serde(default)]
    pub meta_error: Option<String>,
    /// How often it has been found damaged, or has had to leave, since the mount.
    #[serde(default)]
    pub meta_failures: u64,
    /// What is happening or is needed, in words.
    pub advice: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PoolState {
    Healthy,
    Degraded,
    ReadOnly,
    /// Some data cannot be read.
    Failed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskStatus {
    pub path: String,
    pub state: DiskState,
    /// Why it is in that state.
    pub note: Option<String>,
    pub stored_bytes: u64,
    pub free_bytes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub io_errors: u64,
    pub checksum_errors: u64,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DiskState {
    Online,
    Slow,
    Missing,
    Failed,
    Rebuilding,
    Draining,
    Spare,
}
