//! An open file: notices when it is read or written in order.

use std::ops::Range;

use parking_lot::Mutex;

use super::Node;
use crate::store::Window;

/// A file that is written in order this far gets a span of its own.
const STREAM_BYTES: u64 = 1 << 20;
/// Reading ahead starts after this much was read in order.
const SEQUENTIAL_BYTES: u64 = 256 << 10;
/// The kernel's own read-ahead sends requests that overtake each other by this much.
const REORDER_BYTES: u64 = 4 << 20;

/// The window is of stored bytes, so it covers up to so many times as much of a compressed file.
const MAX_RATIO: u64 = 8;

pub struct Handle {
    pub node: Node,
    writes: Mutex<Range<u64>>,
    reads: Mutex<Reads>,
}

#[derive(Default)]
struct Reads {
    /// The end of the last read, and how much was read in order up to it.
    end: u64,
    in_order: u64,
    ahead_to: u64,
    /// How many times shorter the last that was fetched ahead is on the disks. 0 counts as 1.
    ratio: u64,
    /// Whether that is in buckets.
    is_remote: bool,
}

impl Handle {
    pub fn new(node: Node) -> Self {
        Self { node, writes: Mutex::default(), reads: Mutex::default() }
    }

    /// Notes a write, and says whether it is part of a stream.
    pub(super) fn is_streaming(&self, write: &Range<u64>) -> bool {
        let mut run = self.writes.lock();
        *run = if run.end == write.start { run.start } else { write.start }..write.end;
        run.end - run.start >= STREAM_BYTES
    }

    pub(super) fn has_streamed(&self) -> bool {
        let run = self.writes.lock();
        run.end - run.start >= STREAM_BYTES
    }

    /// Notes a read, and returns what to fetch ahead of the reader now. `window` is told whether the
    /// file has been coming from buckets.
    pub(super) fn read_ahead(
        &self,
        read: &Range<u64>,
        window: impl FnOnce(bool) -> Window,
    ) -> Range<u64> {
        let mut reads = self.reads.lock();
        let slack = if reads.in_order >= SEQUENTIAL_BYTES { REORDER_BYTES } else { 0 };
        if read.start.abs_diff(reads.end) > slack {
            *reads = Reads { end: read.end, ..Reads::default() };
            return 0..0;
        }
        reads.in_order += read.end - read.start;
        reads.end = reads.end.max(read.end);
        if reads.in_order < SEQUENTIAL_BYTES {
            return 0..0;
        }
        let Window { bytes, step_eighths } = window(reads.is_remote);
        let bytes = (bytes * reads.ratio.clamp(1, MAX_RATIO)).min(reads.in_order * 8);
        let from = if reads.ahead_to == 0 { read.start } else { reads.ahead_to };
        let ahead =
            from.max(read.start.saturating_sub(REORDER_BYTES))..reads.end.saturating_add(bytes);
        // In few large steps, but before the kernel's next requests can get to the end.
        let step =
            (bytes / 8 * step_eighths).min(bytes.saturating_sub(REORDER_BYTES).max(bytes / 2));
        if ahead.end.saturating_sub(ahead.start) < step {
            return 0..0;
        }
        reads.ahead_to = ahead.end;
        ahead
    }

    /// Notes that so many bytes ahead take so many on the disks, or in buckets.
    pub(super) fn note_ahead(&self, bytes: u64, stored_bytes: u64, is_remote: bool) {
        let mut reads = self.reads.lock();
        (reads.ratio, reads.is_remote) = (bytes / stored_bytes.max(1), is_remote);
    }

    /// What lies beyond this offset could not be fetched after all.
    pub(super) fn read_ahead_ends_at(&self, offset: u64) {
        let mut reads = self.reads.lock();
        reads.ahead_to = reads.ahead_to.min(offset);
    }

    /// Tells it from the other files that are open.
    pub(super) fn id(&self) -> u64 {
        std::ptr::from_ref(self).addr() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_is_fetched_ahead_without_gaps_and_scattered_reads_are_not() {
        let (handle, window) = (Handle::new(Node(2)), 16 << 20);
        let read = |block: u64| {
            handle.read_ahead(&(block << 17..(block + 1) << 17), |_| Window {
                bytes: window,
                step_eighths: 1,
            })
        };
        let fetched: Vec<_> = (0..400).map(read).filter(|ahead| !ahead.is_empty()).collect();
        assert!(fetched.windows(2).all(|pair| pair[0].end == pair[1].start));
        assert!(fetched.last().unwrap().end > (400 << 17) + window / 2);
        assert!([900, 30, 500, 502, 7].map(read).iter().all(Range::is_empty));
    }
}
