//! Whole stripes that were read ahead, or are on their way. The least recently used go first.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::Store;
use super::gather::Gather;
use super::sectors::Sectors;

/// How many small reads are remembered, and how many close together make their stripe worth caching.
const RECENT_READS: usize = 16;
const NEIGHBOURS: usize = 4;
const NEAR_BYTES: usize = 128 << 10;

/// A segment's id, and a stripe's index.
pub type StripeId = (u64, u64);

pub struct Cached {
    gather: Mutex<Option<Gather>>,
    sectors: OnceLock<Sectors>,
    bytes: usize,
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

#[derive(Default)]
struct Stripes {
    oldest_first: VecDeque<(StripeId, Arc<Cached>)>,
    bytes: usize,
}

impl Stripes {
    fn touch(&mut self, id: StripeId) -> Option<Arc<Cached>> {
        let at = self.oldest_first.iter().rposition(|(other, _)| *other == id)?;
        let entry = self.oldest_first.remove(at)?;
        self.oldest_first.push_back(entry.clone());
        Some(entry.1)
    }
}

impl Cache {
    pub fn new(capacity_bytes: usize) -> Self {
        Self { capacity_bytes, stripes: Mutex::default(), recent_reads: Mutex::default() }
    }

    pub fn get(&self, id: StripeId) -> Option<Arc<Cached>> {
        self.stripes.lock().touch(id)
    }

    /// Starts reading a stripe, unless it is here already or could never fit.
    pub fn fetch(&self, id: StripeId, bytes: usize, start: impl FnOnce() -> Gather) {
        let mut stripes = self.stripes.lock();
        if bytes > self.capacity_bytes || stripes.touch(id).is_some() {
            return;
        }
        while stripes.bytes + bytes > self.capacity_bytes {
            let (_, oldest) = stripes.oldest_first.pop_front().expect("it holds bytes");
            stripes.bytes -= oldest.bytes;
        }
        let cached = Cached { gather: Mutex::new(Some(start())), sectors: OnceLock::new(), bytes };
        stripes.oldest_first.push_back((id, cached.into()));
        stripes.bytes += bytes;
    }

    /// Has the stripes that are on their way, and that no one waits for yet, look at their disks.
    pub fn steer(&self, store: &Store) {
        let stripes = self.stripes.lock().oldest_first.clone();
        for mut gather in stripes.iter().filter_map(|(_, cached)| cached.gather.try_lock()) {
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
        stripes.oldest_first.retain(|(id, _)| !matches(*id));
        stripes.bytes = stripes.oldest_first.iter().map(|(_, cached)| cached.bytes).sum();
    }

    pub fn forget_segment(&self, segment: u64) {
        self.forget(|(id, _)| id == segment);
    }
}
