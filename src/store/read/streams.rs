//! Divides the cache among the files that are being read in order. Pure.

use std::collections::HashMap;
use std::time::{Duration, Instant};

/// A stream keeps its share for this long after a read.
const COUNTS_FOR: Duration = Duration::from_secs(2);
/// On disks that do not seek, one stream reads ahead by this part of the cache.
const CACHE_SHARE: u64 = 6;
/// On hard disks by at most this, in two runs of some 4 MiB on each of ten disks.
const MAX_WINDOW_BYTES: u64 = 96 << 20;
/// The kernel's requests that wait behind a window hold stripes too.
const SLACK_BYTES: u64 = 7 << 20;

/// How one stream reads ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub bytes: u64,
    /// More is fetched when so many eighths of it have been read.
    pub step_eighths: u64,
}

impl Window {
    pub fn without_seeks(cache_bytes: u64) -> Self {
        Self { bytes: cache_bytes / CACHE_SHARE, step_eighths: 1 }
    }
}

#[derive(Default)]
pub struct Streams {
    read_at: HashMap<u64, Instant>,
}

impl Streams {
    /// Notes a stream's read, and returns its window on hard disks. One of many waits until it has
    /// read nearly all of it: that makes the runs long, and the others keep the disks busy.
    pub fn window(&mut self, stream: u64, cache_bytes: u64, now: Instant) -> Window {
        self.read_at.retain(|_, at| now.saturating_duration_since(*at) < COUNTS_FOR);
        self.read_at.insert(stream, now);
        let share = cache_bytes / self.read_at.len() as u64;
        let bytes = share.saturating_sub(SLACK_BYTES).max(share / 2).min(MAX_WINDOW_BYTES);
        Window { bytes, step_eighths: (3 + self.read_at.len() as u64).min(7) }
    }

    /// The same for one from buckets, whose requests are to stay under way all the time.
    pub fn remote_window(&mut self, stream: u64, cache_bytes: u64, now: Instant) -> Window {
        Window { step_eighths: 1, ..self.window(stream, cache_bytes, now) }
    }

    pub fn end(&mut self, stream: u64) {
        self.read_at.remove(&stream);
    }
}

#[test]
fn streams_together_stay_within_the_cache_and_one_that_pauses_leaves_its_share() {
    let (mut streams, now, cache) = (Streams::default(), Instant::now(), 192 << 20);
    let mut round = || (0..8).map(|stream| streams.window(stream, cache, now).bytes).sum::<u64>();
    round();
    assert!((cache / 2..cache).contains(&round()));
    assert_eq!(streams.window(0, cache, now + COUNTS_FOR).bytes, MAX_WINDOW_BYTES);
}
