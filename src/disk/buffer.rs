//! Sector-aligned buffers, reused because fresh memory costs three times as much to fill.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

use super::sector::SECTOR_BYTES;

const MAX_IDLE_BYTES: usize = 64 << 20;

struct Idle {
    by_size: BTreeMap<usize, Vec<Box<[u8]>>>,
    bytes: usize,
}

static IDLE: Mutex<Idle> = Mutex::new(Idle { by_size: BTreeMap::new(), bytes: 0 });

/// Bytes that start on a sector boundary in memory, as direct I/O needs.
pub struct Buffer {
    memory: Box<[u8]>,
    start: usize,
    len: usize,
}

impl Buffer {
    /// A buffer that holds whatever its last user left. The caller overwrites all that it passes on.
    pub fn dirty(len: usize) -> Self {
        let step = (len.next_power_of_two() / 16).max(SECTOR_BYTES);
        let size = len.next_multiple_of(step) + SECTOR_BYTES;
        let reused = {
            let mut idle = IDLE.lock();
            let memory = idle.by_size.get_mut(&size).and_then(Vec::pop);
            idle.bytes -= memory.as_ref().map_or(0, |memory| memory.len());
            memory
        };
        let memory = reused.unwrap_or_else(|| vec![0; size].into_boxed_slice());
        let start = memory.as_ptr().addr().wrapping_neg() % SECTOR_BYTES;
        Self { memory, start, len }
    }

    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::dirty(len);
        buffer.fill(0);
        buffer
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let memory = std::mem::take(&mut self.memory);
        let mut idle = IDLE.lock();
        if idle.bytes + memory.len() > MAX_IDLE_BYTES {
            // Sizes that an earlier workload left behind make way for the one in use now.
            idle.by_size.retain(|&size, _| size == memory.len());
            idle.bytes = idle.by_size.values().flatten().map(|memory| memory.len()).sum();
        }
        if idle.bytes + memory.len() <= MAX_IDLE_BYTES {
            idle.bytes += memory.len();
            idle.by_size.entry(memory.len()).or_default().push(memory);
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..self.start + self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..self.start + self.len]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_are_aligned_and_as_long_as_asked() {
        for len in [0, 1, 4096, 4097, 327_680, 3_932_160] {
            Buffer::dirty(len).fill(7);
            let buffer = Buffer::zeroed(len);
            assert_eq!(buffer.as_ptr().addr() % SECTOR_BYTES, 0);
            assert_eq!(*buffer, vec![0; len]);
        }
    }
}
