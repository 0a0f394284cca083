//! Disks: their labels, queues, latency and health, and the one seam that all their I/O passes.
//!
//! Every call to a disk runs on that disk's own threads, so a hung disk holds up no one who can do
//! without it.

mod bucket;
mod deadline;
mod descriptors;
mod elevator;
mod handle;
mod health;
mod inline;
mod io;
pub mod label;
mod latency;
mod medium;
mod probe;
mod queue;
mod quorum;
mod replies;
mod reserve;
mod set;
mod spindle;

pub use bucket::{Bucket, BucketUrl, Credentials, LabelObject, Uplink, is_broken_off};
#[cfg(test)]
pub use bucket::{ObjectStore, Version};
pub use deadline::{Deadline, MAX_READ_WAIT};
pub use descriptors::DescriptorBudget;
pub use elevator::{Place, Priority};
pub use handle::{Disk, IoCounters};
pub use health::{Fault, is_shortage};
pub use inline::read_inline;
pub use io::Io;
pub use latency::{Estimate, LatencyReport, PROBE_EVERY, is_far_slower, typical};
#[cfg(test)]
pub use medium::LocalFile;
pub use medium::{Attempt, Backing, Clock, DiskFile, FsInfo, Host, Medium, RealHost, StateFile};
pub use queue::Lane;
pub use quorum::{Answer, Quorum};
pub use replies::{Replies, Reply};
pub use set::{Disks, MAX_DISKS, Membership};

use crate::format::sector;

/// 63 random bits, never zero: an identity or a salt that also fits a SQLite integer.
pub fn random_id() -> u64 {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    (sector::seed(&[high, low]) >> 1).max(1)
}
