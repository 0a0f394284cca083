//! The engine's settings, and their defaults.

use super::ReadPolicy;

/// Sizes that bound the engine's memory and pauses, and shape its segments.
#[derive(Clone, Debug)]
pub struct Tuning {
    pub cache_bytes: usize,
    /// How much may wait in memory to become durable.
    pub backlog_bytes: u64,
    /// The data sectors in a stripe, as nearly as the code allows.
    pub stripe_sectors: usize,
    /// The same in buckets, and how long a span gets there.
    pub bucket_stripe_sectors: usize,
    pub bucket_span_bytes: u64,
    pub max_shard_bytes: u64,
    /// A span may get so long even if that takes many segments.
    pub min_span_bytes: u64,
    pub read_policy: ReadPolicy,
    /// How many rows one step of a large operation works on, while all other calls wait.
    pub batch_rows: usize,
    /// Beyond so many bytes of changes, the next change commits first.
    pub max_pending_bytes: usize,
    /// A part of a file in fewer pieces is never defragmented.
    pub min_fragments: usize,
    /// While all rows take no more than this, every checkpoint is a full one.
    pub small_checkpoint_bytes: u64,
    /// A mount verifies so many pages of the working copy before it serves.
    pub verified_pages: usize,
    /// A plan that has looked at fewer spans and segments is made anew before each task.
    pub cheap_plan_size: usize,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            cache_bytes: 128 << 20,
            backlog_bytes: 96 << 20,
            stripe_sectors: 640,
            bucket_stripe_sectors: 2560,
            bucket_span_bytes: 256 << 20,
            max_shard_bytes: 256 << 20,
            min_span_bytes: 0,
            read_policy: ReadPolicy::default(),
            batch_rows: 256,
            max_pending_bytes: 16 << 20,
            min_fragments: 16,
            small_checkpoint_bytes: 1 << 20,
            verified_pages: 1024,
            cheap_plan_size: 256,
        }
    }
}
