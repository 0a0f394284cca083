//! Whole stripes that were read ahead, or are on their way.
//!
//! A stripe goes once it has been read, since the kernel keeps what programs have seen. One that is
//! still awaited makes way for no other: many streams would then only undo each other's work.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::part::{Part, StripeId};
use super::stripe::StripeRead;
use super::{Sectors, StripeReader};
use crate::format::SECTOR_BYTES;

/// How many small reads are remembered, and how many close together make their stripe worth caching.
const RECENT_READS: usize = 16;
const NEIGHBOURS: usize = 4;
const NEAR_BYTES: usize = 128 << 10;
/// Bytes that were announced are awaited for this long after their stripe was last asked for.
const AWAITED_FOR: Duration = Duration::from_secs(3);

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
    pub capacity_bytes: usize,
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
    pub fn new(capacity_bytes: usize) -> Self {
        Self { capacity_bytes, stripes: Mutex::default(), recent_reads: Mutex::default() }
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
        Some(cached)
    }

    /// Starts reading the stripe of a part that is about to be read, unless it is here already or
    /// there is no room.
    pub fn fetch(&self, part: &Part, start: impl FnOnce() -> StripeRead) {
        let (id, announced) = (part.id(), part.bytes.len());
        let bytes = part.segment.layout.data_sectors() * SECTOR_BYTES;
        let mut stripes = self.stripes.lock();
        if let Some(entry) = stripes.take(id) {
            stripes.put(Entry { announced: entry.announced + announced, ..entry });
        } else if self.capacity_bytes.checked_sub(bytes).is_some_and(|it| stripes.shrink_to(it)) {
            let cached = Cached { read: Some(start()).into(), sectors: OnceLock::new() }.into();
            let unread = part.segment.length_of(part.stripe) as usize;
            stripes.put(Entry { id, cached, bytes, unread, announced, asked_at: Instant::now() });
        }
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
    pub fn is_popular(&self, id: StripeId, offset: usize) -> bool {
        let mut recent = self.recent_reads.lock();
        recent.truncate(RECENT_READS - 1);
        recent.push_front((id, offset));
        recent.iter().filter(|(other, at)| *other == id && at.abs_diff(offset) < NEAR_BYTES).count()
            >= NEIGHBOURS
    }

    pub fn forget(&self, matches: impl Fn(StripeId) -> bool) {
        let mut stripes = self.stripes.lock();
        stripes.oldest_first.retain(|entry| !matches(entry.id));
        stripes.bytes = stripes.oldest_first.iter().map(|entry| entry.bytes).sum();
    }
}
