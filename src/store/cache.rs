//! Whole stripes that were read ahead, or are on their way.
//!
//! A stripe goes once it has been read, since the kernel keeps what programs have seen. One that is
//! still awaited makes way for no other: many streams would then only undo each other's work.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Store;
use super::gather::Gather;
use super::read::Part;
use super::sectors::Sectors;
use crate::disk::sector::SECTOR_BYTES;

/// How many small reads are remembered, and how many close together make their stripe worth caching.
const RECENT_READS: usize = 16;
const NEIGHBOURS: usize = 4;
const NEAR_BYTES: usize = 128 << 10;
/// Bytes that were announced are awaited for this long after their stripe was last asked for.
const AWAITED_FOR: Duration = Duration::from_secs(3);

/// A segment's id, and a stripe's index.
pub type StripeId = (u64, u64);

pub struct Cached {
    gather: Mutex<Option<Gather>>,
    sectors: OnceLock<Sectors>,
}

impl Cached {
    /// The first caller finishes the read; any others wait for that.
    pub fn sectors(&self, store: &Store) -> &Sectors {
        self.sectors.get_or_init(|| self.gather.lock().take().expect("it runs once").finish(store))
    }
}

pub struct Cache {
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

impl Cache {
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
    pub fn fetch(&self, part: &Part, start: impl FnOnce() -> Gather) {
        let (id, announced) = (part.id(), part.bytes.len());
        let bytes = part.stored.layout.data_sectors() * SECTOR_BYTES;
        let mut stripes = self.stripes.lock();
        if let Some(entry) = stripes.take(id) {
            stripes.put(Entry { announced: entry.announced + announced, ..entry });
        } else if self.capacity_bytes.checked_sub(bytes).is_some_and(|it| stripes.shrink_to(it)) {
            let cached = Cached { gather: Some(start()).into(), sectors: OnceLock::new() }.into();
            let unread = part.stored.length_of(part.stripe) as usize;
            stripes.put(Entry { id, cached, bytes, unread, announced, asked_at: Instant::now() });
        }
    }

    /// Has the stripes that are on their way, and that no one waits for yet, look at their disks.
    pub fn steer(&self, store: &Store) {
        let stripes: Vec<_> =
            self.stripes.lock().oldest_first.iter().map(|entry| entry.cached.clone()).collect();
        for mut gather in stripes.iter().filter_map(|cached| cached.gather.try_lock()) {
            gather.as_mut().map(|gather| gather.steer(store));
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

    pub fn forget_segment(&self, segment: u64) {
        self.forget(|(id, _)| id == segment);
    }
}
