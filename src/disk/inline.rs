//! The one call to a disk that does not run on its own threads: a small read of an SSD.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Attempt, Disk, Lane};
use crate::buffer::Buffer;

/// None if the read has to go through the disk's queue, which also finds out what is wrong. It
/// returns within `wait`.
pub fn read_inline(
    disk: &Arc<Disk>,
    name: &str,
    (offset, len): (u64, usize),
    wait: Duration,
) -> Option<Buffer> {
    let is_fit = !disk.seeks()
        && disk.fault().is_none()
        && disk.stalled_for(Lane::Read) < wait
        && disk.may_read_inline.load(Relaxed);
    // Opening a file may hang.
    let (file, started) = (is_fit.then(|| disk.open_files.get(name))??, Instant::now());
    match file.read_within(offset, len, wait) {
        Attempt::Read(bytes) => {
            disk.counters.read_bytes.fetch_add(len as u64, Relaxed);
            disk.latency.lock().record_read(len, started);
            return Some(bytes);
        }
        // From here on it counts as one of the disk's unanswered calls.
        Attempt::Late(outwait) => disk.submit(Lane::Read, |_| outwait()),
        Attempt::Declined => {}
    }
    None
}
