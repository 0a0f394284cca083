//! Sector-aligned buffers, reused because fresh memory costs three times as much to fill.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;

/// What direct I/O asks of addresses and lengths.
const ALIGNMENT: usize = 4096;
/// Beyond this, idle buffers make way for fresh ones of other sizes, and so never raise the peak.
const SPARE_BYTES: usize = 24 << 20;
/// From this size on, buffers are cut from huge pages, which the kernel pins and copies faster.
const LARGE_BYTES: usize = 128 << 10;
const HUGE_PAGE_BYTES: usize = 2 << 20;

struct Idle {
    by_size: BTreeMap<usize, Vec<Allocation>>,
    bytes: usize,
    /// The least that `bytes` has been since memory was last released.
    unused_bytes: usize,
}

static IDLE: Mutex<Idle> = Mutex::new(Idle { by_size: BTreeMap::new(), bytes: 0, unused_bytes: 0 });

/// Gives back the memory that has lain idle since the last call.
pub fn release_unused() {
    let mut idle = IDLE.lock();
    let unused = idle.unused_bytes;
    let released = idle.shed(unused);
    idle.unused_bytes = idle.bytes;
    drop(idle);
    drop(released);
}

/// Whole sectors of an allocation that others may have parts of too.
#[derive(Default)]
struct Allocation(BytesMut);

/// Bytes that start on a sector boundary in memory, as direct I/O needs.
pub struct Buffer {
    allocation: Allocation,
    len: usize,
}

impl Buffer {
    /// A buffer that holds whatever its last user left. The caller overwrites all that it passes on.
    pub fn dirty(len: usize) -> Self {
        let step = (len.next_power_of_two() / 16).max(ALIGNMENT);
        let size = len.next_multiple_of(step);
        let reused = IDLE.lock().take(size);
        let fresh = || {
            let released = IDLE.lock().shed(size);
            drop(released);
            Allocation::new(size)
        };
        Self { allocation: reused.unwrap_or_else(fresh), len }
    }

    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::dirty(len);
        buffer.fill(0);
        buffer
    }
}

impl Idle {
    fn take(&mut self, size: usize) -> Option<Allocation> {
        let allocation = self.by_size.get_mut(&size)?.pop()?;
        self.bytes -= size;
        self.unused_bytes = self.unused_bytes.min(self.bytes);
        Some(allocation)
    }

    fn keep(&mut self, allocation: Allocation) {
        self.bytes += allocation.0.len();
        self.by_size.entry(allocation.0.len()).or_default().push(allocation);
    }

    /// Takes out so many bytes beyond the spare ones, of the size that holds the most.
    fn shed(&mut self, bytes: usize) -> Vec<Allocation> {
        let (least, mut shed) = (self.bytes.saturating_sub(bytes).max(SPARE_BYTES), Vec::new());
        while self.bytes > least {
            let most = self.by_size.iter().max_by_key(|(size, idle)| *size * idle.len());
            shed.extend(self.take(*most.expect("some are idle").0));
        }
        shed
    }
}

impl Allocation {
    fn new(size: usize) -> Self {
        if size < LARGE_BYTES {
            return Self(aligned(size, ALIGNMENT));
        }
        let mut block = aligned(size.next_multiple_of(HUGE_PAGE_BYTES), HUGE_PAGE_BYTES);
        advise(&mut block, libc::MADV_HUGEPAGE);
        block.chunks_mut(HUGE_PAGE_BYTES).for_each(|page| page[0] = 1);
        // The pages stay huge, but the kernel does not fill up again what their parts give back.
        advise(&mut block, libc::MADV_NOHUGEPAGE);
        let first = Self(block.split_to(size));
        while block.len() >= size {
            IDLE.lock().keep(Self(block.split_to(size)));
        }
        // A large remainder gives its pages back.
        drop(Self(block));
        first
    }
}

impl Drop for Allocation {
    /// Its pages go back at once, since the other parts may keep the allocation alive for long.
    fn drop(&mut self) {
        if self.0.len() >= LARGE_BYTES {
            advise(&mut self.0, libc::MADV_DONTNEED);
        }
    }
}

fn aligned(len: usize, alignment: usize) -> BytesMut {
    let mut bytes = BytesMut::zeroed(len + alignment);
    bytes.advance(bytes.as_ptr().addr().wrapping_neg() % alignment);
    bytes.truncate(len);
    bytes
}

/// Advises the kernel of the whole pages within `bytes`. A refusal costs only speed or memory.
fn advise(bytes: &mut [u8], advice: libc::c_int) {
    // SAFETY: `sysconf` has no preconditions. The range lies within memory that is ours alone, and
    // at worst turns into zeros.
    unsafe {
        let page = libc::sysconf(libc::_SC_PAGESIZE) as usize;
        let skip = (bytes.as_ptr().addr().wrapping_neg() % page).min(bytes.len());
        let pages = &mut bytes[skip..];
        libc::madvise(pages.as_mut_ptr().cast(), pages.len() / page * page, advice);
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        IDLE.lock().keep(std::mem::take(&mut self.allocation));
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.allocation.0[..self.len]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.allocation.0[..self.len]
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
            assert_eq!(buffer.as_ptr().addr() % ALIGNMENT, 0);
            assert_eq!(*buffer, vec![0; len]);
        }
    }

    #[test]
    fn giving_memory_back_leaves_its_neighbours_alone() {
        let mut parts: Vec<Buffer> = (0..40).map(|_| Buffer::dirty(147_456)).collect();
        parts.iter_mut().for_each(|part| part.fill(7));
        parts.iter_mut().step_by(2).for_each(|part| drop(std::mem::take(&mut part.allocation)));
        assert!(parts.iter().skip(1).step_by(2).all(|part| **part == [7; 147_456]));
    }
}
