//! The pools that are simulated, with stripes and shards so small that a short run fills many.

use std::time::Duration;

use flexfs::code::Spec;

use super::Rng;
use super::machine::Limits;
use crate::crypto::Cipher;
use crate::store::Tuning;

/// A number of disks, and a code.
pub const POOLS: &[(usize, &str)] = &[
    (2, "mds"),
    (4, "mds"),
    (12, "mds"),
    (20, "mds"),
    (4, "mds:n=3,k=2"),
    (5, "mds"),
    (12, "lrc"),
    (20, "lrc:n=6,k=4/3,r=2"),
    (4, "pmds:n=4,k=3,s=1"),
    (12, "pmds:n=12,k=8,s=2"),
    (20, "pmds:n=6,k=4/3,s=2"),
    (4, "msr"),
    (12, "msr:n=6,k=4/3"),
    (20, "msr:n=6,k=4"),
    (7, "pmds-gabidulin:n=5,k=3,s=1"),
    (4, "msr-diagonal:n=4,k=2"),
    (8, "mds:k=7/6"),
    (7, "mds:k=5"),
    (6, "msr:k=4"),
];

#[derive(Clone, Debug)]
pub struct Shape {
    pub disks: usize,
    pub spec: Spec,
    pub tuning: Tuning,
    /// What the longer of the usual writes and files come to.
    pub scale_bytes: usize,
    /// Whether commits and jobs run on a thread of their own too, beside the calls.
    pub is_concurrent: bool,
    /// None if disks are given up on only when they are wiped, or on an order.
    pub repair_after: Option<Duration>,
    pub keeps_atime: bool,
    /// Whether folders get settings and quotas, and disks get classes.
    pub has_settings: bool,
    /// Only with those.
    pub has_buckets: bool,
    /// None unless the pool is encrypted.
    pub cipher: Option<Cipher>,
}

impl Shape {
    pub fn draw(seed: u64, rng: &mut Rng) -> Self {
        let (disks, code) = POOLS[seed as usize % POOLS.len()];
        let tuning = Tuning {
            cache_bytes: [0, 1 << 20, 16 << 20][rng.usize(..3)],
            backlog_bytes: [64 << 10, 1 << 20, 16 << 20][rng.usize(..3)],
            stripe_sectors: [1, 16, 64][rng.usize(..3)],
            max_shard_bytes: [16 << 10, 128 << 10, 2 << 20][rng.usize(..3)],
            max_pending_bytes: if seed.is_multiple_of(5) { 500 } else { 16 << 20 },
            batch_rows: [1, 4, 256][rng.usize(..3)],
            min_fragments: [2, 2, 16][rng.usize(..3)],
            small_checkpoint_bytes: [0, 0, 0, 1 << 20][rng.usize(..4)],
            verified_pages: [0, 1024][rng.usize(..2)],
            cheap_plan_size: [0, 256][rng.usize(..2)],
            bucket_stripe_sectors: [1, 16, 64][seed as usize / 3 % 3],
            bucket_span_bytes: [64 << 10, 4 << 20][seed as usize / 2 % 2],
            ..Tuning::default()
        };
        let shape = Self {
            has_buckets: false,
            disks,
            spec: Spec::parse(code, disks).expect("the listed codes exist"),
            tuning,
            scale_bytes: [10_000, 60_000, 200_000][rng.usize(..3)],
            is_concurrent: rng.u32(..3) == 0,
            repair_after: [None, None, None, Some(8)][rng.usize(..4)].map(Duration::from_secs),
            keeps_atime: rng.bool(),
            has_settings: rng.bool(),
            cipher: [None, None, Some(Cipher::Aes256Gcm), Some(Cipher::ChaCha20Poly1305)]
                [rng.usize(..4)],
        };
        Self { has_buckets: shape.has_settings && seed % 2 == 1, ..shape }
    }
}

impl Limits {
    pub fn draw(rng: &mut Rng) -> Self {
        Self {
            max_queued: [1, 4, 1024][rng.usize(..3)],
            max_descriptors: [400, 1 << 20][rng.usize(..2)],
            lacks_descriptors: rng.u32(..4) == 0,
            seeks: rng.bool(),
        }
    }
}
