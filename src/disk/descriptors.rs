//! Divides the limit on open files among the disks. Pure.

use std::io;

/// For FUSE, the sockets, the working copy and the log.
const KEPT_FOR_THE_DAEMON: usize = 64;
/// A disk's folder, its journal, the shards of the shared span, a job and a checkpoint, and what
/// roots and probes open for a moment.
const FIXED_PER_DISK: usize = 7;
const MAX_CACHED_FILES: usize = 64;
const FILES_PER_SHARD: usize = 2;
const MAX_STREAMS: usize = 16;

/// What each disk may have open beyond its fixed needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DescriptorBudget {
    /// Shards that stay open for reading.
    pub cached_files: usize,
    /// Shards of streams that have a span of their own.
    pub streams: usize,
    /// Whether each thread that serves FUSE may have an io_uring besides.
    pub has_room_for_rings: bool,
}

impl DescriptorBudget {
    pub fn new(limit: usize, disks: usize) -> Self {
        let share = limit.saturating_sub(KEPT_FOR_THE_DAEMON) / disks.max(1);
        let spare = share.saturating_sub(FIXED_PER_DISK);
        // The last third is for shards that have left the cache and are still being read.
        let streams = (spare / 3 / FILES_PER_SHARD).min(MAX_STREAMS);
        let has_room_for_rings = spare / 3 * disks >= 2 * KEPT_FOR_THE_DAEMON;
        Self { has_room_for_rings, cached_files: (spare / 3).clamp(1, MAX_CACHED_FILES), streams }
    }

    /// Fails, with the remedy, if the limit is too low for so many disks.
    pub fn require(limit: usize, disks: usize) -> io::Result<()> {
        let needed = KEPT_FOR_THE_DAEMON + disks * (FIXED_PER_DISK + 1);
        if limit >= needed {
            return Ok(());
        }
        Err(io::Error::other(format!(
            "{disks} disks need {needed} open files, and the limit is {limit}\n  \
             Raise it with `ulimit -n`, or with LimitNOFILE in the unit, and mount again."
        )))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_that_is_accepted_is_never_overspent() {
        for (limit, disks) in itertools::iproduct!([64, 100, 256, 1024, 4096, 1 << 20], 1..=256) {
            let DescriptorBudget { cached_files, streams, .. } =
                DescriptorBudget::new(limit, disks);
            let each = FIXED_PER_DISK + cached_files + streams * FILES_PER_SHARD;
            let spent = KEPT_FOR_THE_DAEMON + disks * each;
            assert_eq!(DescriptorBudget::require(limit, disks).is_ok(), spent <= limit);
        }
    }
}
