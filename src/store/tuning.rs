//! The store's settings, and their defaults.

use super::ReadPolicy;

/// Sizes that bound the store's memory and shape its segments.
#[derive(Clone, Debug)]
pub struct Tuning {
    pub cache_bytes: usize,
    /// How much may wait in memory to become durable.
    pub backlog_bytes: u64,
    /// The data sectors in a stripe, as nearly as the code allows.
    pub stripe_sectors: usize,
    pub max_shard_bytes: u64,
    pub read_policy: ReadPolicy,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            cache_bytes: 128 << 20,
            backlog_bytes: 96 << 20,
            stripe_sectors: 640,
            max_shard_bytes: 256 << 20,
            read_policy: ReadPolicy::default(),
        }
    }
}
