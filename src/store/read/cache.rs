//! Whole stripes that were read ahead, or are on their way.
//!
//! A stripe goes once it has been read, since the kernel keeps what programs have seen. One that is
//! still awaited makes way for no other: many streams would then only undo each other's work.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::part::{Part, StripeId};
use super::stripe::StripeRead;
use super::{Sectors, StripeReader};
use crate::format::SECTOR_BYTES;
use crate::store::memory::Memory;

/// How many small reads are remembered, and how many close together make their stripe worth caching.
const RECENT_READS: usize = 16;
const NEIGHBOURS: usize = 4;
/// The same if that wakes its disks. The kernel reads one small file in fewer calls.
const NEIGHBOURS_AT_REST: usize = 8;
const NEAR_BYTES: usize = 128 << 10;
/// Bytes that were announced are awaited for this long after their stripe was last asked for.
const AWAITED_FOR: Duration = Duration::from_secs(3);
/// A stripe that nobody has asked for in so long leaves its memory to writers.
const STALE_AFTER: Duration = Duration::from_secs(10);
const ANNOUNCED_STALE_AFTER: Duration = Duration::from_secs(600);

pub struct Cached {
    read: Mutex<Option<StripeRead>>,
    sectors: OnceLock<Sectors>,
}

impl Cached {
    /// The first caller finishes the read; any others wait for that.
    pub fn sectors(&self, finish: impl FnOnce(StripeRead) -> Sectors) -> &Sectors {
        self.sectors.get_or_init(|| finish(self.read.lock().take().expect("it runs once")))
    }
}

pub struct StripeCache {
    memory: Arc<Memory>,
    stripes: Mutex<Stripes>,
    recent_reads: Mutex<VecDeque<(StripeId, usize)>>,
}

struct Entry {
    id: StripeId,
    cached: Arc<Cached>,
    bytes: usize,
    /// How much of its payload has not been read, and how much of that streams have announced.
    unread: usize,
    announced: usize,
    asked_at: Instant,
}

impl Entry {
    fn is_awaited(&self) -> bool {
        self.announced > 0 && self.asked_at.elapsed() < AWAITED_FOR
    }
}

#[derive(Default)]
struct Stripes {
    oldest_first: VecDeque<Entry>,
    bytes: usize,
}

impl Stripes {
    fn take(&mut self, id: StripeId) -> Option<Entry> {
        let at = self.oldest_first.iter().rposition(|entry| entry.id == id)?;
        self.oldest_first.remove(at).inspect(|entry| self.bytes -= entry.bytes)
    }

    fn put(&mut self, entry: Entry) {
        self.bytes += entry.bytes;
        self.oldest_first.push_back(Entry { asked_at: Instant::now(), ..entry });
    }

    /// Returns whether it could get down to so many bytes.
    fn shrink_to(&mut self, bytes: usize) -> bool {
        while self.bytes > bytes
            && let Some(at) = self.oldest_first.iter().position(|entry| !entry.is_awaited())
        {
            self.bytes -= self.oldest_first.remove(at).expect("it was just found").bytes;
        }
        self.bytes <= bytes
    }
}

impl StripeCache {
    pub fn new(memory: Arc<Memory>) -> Self {
        Self { memory, stripes: Mutex::default(), recent_reads: Mutex::default() }
    }

    /// For a read of `len` of the stripe's bytes.
    pub fn get(&self, id: StripeId, len: usize) -> Option<Arc<Cached>> {
        let mut stripes = self.stripes.lock();
        let entry = stripes.take(id)?;
        let cached = entry.cached.clone();
        if entry.unread > len {
            let announced = entry.announced.saturating_sub(len);
            stripes.put(Entry { unread: entry.unread - len, announced, ..entry });
        }
        self.publish(&stripes);
        Some(cached)
    }

    /// Starts reading the stripe of a part that is about to be read, unless it is here already or
    /// there is no room. Returns false for the latter.
    pub fn fetch(&self, part: &Part, start: impl FnOnce() -> StripeRead) -> bool {
        let (id, announced) = (part.id(), part.bytes.len());
        let bytes = part.segment.layout.data_sectors() * SECTOR_BYTES;
        let room = (self.memory.max_cache_bytes() as usize).checked_sub(bytes);
        let mut stripes = self.stripes.lock();
        let entry = stripes.take(id).map(|it| Entry { announced: it.announced + announced, ..it });
        let entry = entry.or_else(|| {
            room.filter(|room| stripes.shrink_to(*room))?;
            let cached = Cached { read: Some(start()).into(), sectors: OnceLock::new() }.into();
            let unread = part.segment.length_of(part.stripe) as usize;
            Some(Entry { id, cached, bytes, unread, announced, asked_at: Instant::now() })
        });
        let has_room = entry.map(|entry| stripes.put(entry)).is_some();
        self.publish(&stripes);
        has_room
    }

    fn publish(&self, stripes: &Stripes) {
        self.memory.cached_bytes.store(stripes.bytes as u64, Relaxed);
    }

    /// Has the stripes that are on their way, and that no one waits for yet, look at their disks.
    pub fn reroute(&self, reader: &StripeReader) {
        let stripes: Vec<_> =
            self.stripes.lock().oldest_first.iter().map(|entry| entry.cached.clone()).collect();
        for mut read in stripes.iter().filter_map(|cached| cached.read.try_lock()) {
            read.as_mut().map(|read| read.reroute(reader));
        }
    }

    /// Notes a read that missed, and says whether others near it have missed of late, as they
    /// do when small files are read in the order in which they were written.
    pub fn is_popular(&self, id: StripeId, offset: usize, is_at_rest: impl Fn() -> bool) -> bool {
        let mut recent = self.recent_reads.lock();
        recent.truncate(RECENT_READS - 1);
        recent.push_front((id, offset));
        let is_near =
            |(other, at): &&(StripeId, usize)| *other == id && at.abs_diff(offset) < NEAR_BYTES;
        let near = recent.iter().filter(is_near).count();
        drop(recent);
        near >= NEIGHBOURS_AT_REST || (near >= NEIGHBOURS && !is_at_rest())
    }

    pub fn forget(&self, matches: impl Fn(StripeId) -> bool) {
        self.retain(|entry| !matches(entry.id));
    }

    pub fn forget_stale(&self) {
        let kept_for =
            |it: &Entry| if it.announced > 0 { ANNOUNCED_STALE_AFTER } else { STALE_AFTER };
        self.retain(|entry| entry.asked_at.elapsed() < kept_for(entry));
    }

    fn retain(&self, keeps: impl Fn(&Entry) -> bool) {
        let mut stripes = self.stripes.lock();
        stripes.oldest_first.retain(keeps);
        stripes.bytes = stripes.oldest_first.iter().map(|entry| entry.bytes).sum();
        self.publish(&stripes);
    }
}
