//! Reads by address: from the backlog, the cache or the disks.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use crossbeam::atomic::AtomicCell;
use parking_lot::Mutex;

use super::bulk::read_scattered;
use super::cache::Cached;
use super::part::{Part, nowhere};
use super::pipeline::pipeline;
use super::streams::{Streams, Window};
use super::stretch::{Reads, Stretch, Unpacker, joined};
use super::stripe::StripeRead;
use super::{ReadPolicy, StripeCache, StripeReader};
use crate::disk::Priority;
use crate::format::Address;
use crate::store::catalog::Catalog;
use crate::store::write::OpenSpans;

/// How many stripes one read has under way at once.
const MAX_PARALLEL_STRIPES: u64 = 64;
/// Short stripes are fetched together up to this, which a usual stripe exceeds.
const NEIGHBOURHOOD_BYTES: u64 = 2 << 20;

pub struct Reader {
    pub catalog: Arc<Catalog>,
    pub spans: Arc<OpenSpans>,
    pub stripes: Arc<StripeReader>,
    pub cache: StripeCache,
    pub unpacker: Unpacker,
    pub streams: Mutex<Streams>,
    pub policy: AtomicCell<ReadPolicy>,
    pub calls: AtomicU64,
}

enum Source {
    Cache(Arc<Cached>),
    Disks(Box<StripeRead>),
}

impl Reader {
    /// Fills each buffer from its stretch, for a user. The disks work on all of them at once.
    pub fn read(&self, reads: Vec<(&Stretch, &mut [u8])>) -> io::Result<()> {
        self.calls.fetch_add(1, Relaxed);
        if !reads.iter().any(|it| matches!(it.0, Stretch::Packed(..))) {
            return self.unpacker.read(reads, |reads| self.read_stored(reads, true));
        }
        // Several reads may need one frame, and each uses up only its share of the cached stripe.
        let shares: Vec<_> = joined(reads.iter().filter_map(|it| it.0.share())).collect();
        self.unpacker.read(reads, |reads| self.read_stored(reads, false))?;
        for (mut address, mut len) in shares {
            while let Some(part) = Part::first(&self.catalog, address, len) {
                self.cache.get(part.id(), part.bytes.len());
                (address, len) =
                    (address.plus(part.bytes.len() as u64), len - part.bytes.len() as u64);
            }
        }
        Ok(())
    }

    /// The same for a job. Each stripe is asked once, and the cache is left alone.
    pub fn read_in_bulk(&self, reads: Vec<(&Stretch, &mut [u8])>) -> io::Result<()> {
        self.unpacker.read(reads, |reads| {
            let mut stored = Vec::with_capacity(reads.len());
            for (address, into) in reads {
                stored.push((address, self.read_backlog(address, into)?));
            }
            read_scattered(&self.stripes, &self.catalog, stored)
        })
    }

    /// Adds where some framed bytes are, if their span is being written. Returns whether it is.
    pub fn locate_open(&self, address: Address, len: u64, stretches: &mut Vec<Stretch>) -> bool {
        let (span, offsets) = (self.spans.get(address.span), address.offset..address.offset + len);
        let framer = span.as_ref().and_then(|span| span.framer.as_ref());
        framer.inspect(|framer| framer.locate(&offsets, stretches)).is_some()
    }

    /// With `uses_up`, the cache counts them as read.
    fn read_stored(&self, reads: Reads, uses_up: bool) -> io::Result<()> {
        let mut parts = Vec::new();
        for (address, into) in reads {
            Part::split(&self.catalog, (address, self.read_backlog(address, into)?), &mut parts)?;
        }
        let is_alone = parts.len() == 1;
        let reads = parts
            .into_iter()
            .map(|(part, into)| (1, (self.source(&part, is_alone, uses_up), part, into)));
        pipeline(reads, MAX_PARALLEL_STRIPES).try_for_each(|read| self.complete(read))
    }

    /// How far a stream that has just read may read ahead.
    pub fn window(&self, stream: u64, is_remote: bool) -> Window {
        let memory = &self.stripes.memory;
        memory.note_read_ahead();
        if is_remote {
            let cache_bytes = memory.own_cache_bytes.load(Relaxed);
            return self.streams.lock().remote_window(stream, cache_bytes, Instant::now());
        } else if !self.stripes.disks.seek() {
            return Window::without_seeks(memory.own_cache_bytes.load(Relaxed));
        }
        let cache_bytes = memory.max_cache_bytes();
        self.streams.lock().window(stream, cache_bytes, Instant::now())
    }

    pub fn is_in_buckets(&self, address: Address) -> bool {
        self.catalog.find(address).is_some_and(|it| self.stripes.disks.is_bucket(it.disks[0]))
    }

    /// Starts fetching the stripes that a stream is about to read. Stretches that are a small part
    /// of a stripe are left alone: the rest of it would be read for nothing, and wake its disks.
    /// Returns how much of the stretch's end has found no room.
    pub fn read_ahead(&self, mut address: Address, mut len: u64) -> u64 {
        let stretch = len;
        while let Some(part) = Part::first(&self.catalog, address, len) {
            let stripe_bytes = part.segment.stripe_bytes();
            let is_worth_it = stretch >= stripe_bytes / 2
                || (stretch >= stripe_bytes / 8 && !self.stripes.is_at_rest(&part.segment));
            if is_worth_it && !self.fetch(&part, Priority::ReadAhead) {
                return len;
            }
            address = address.plus(part.bytes.len() as u64);
            len -= part.bytes.len() as u64;
        }
        0
    }

    /// Whether segments or the backlog hold all of a stretch.
    pub fn holds(&self, mut address: Address, len: u64) -> bool {
        let end = address.offset + len;
        address.offset = self.catalog.held_until(address, end);
        let waiting = self.spans.get(address.span).map(|span| {
            let backlog = span.backlog.lock();
            backlog.durable..backlog.end
        });
        address.offset >= end
            || waiting.is_some_and(|it| it.start <= address.offset && end <= it.end)
    }

    /// Fills the end of `into` with what is not durable yet, and returns the part before that.
    fn read_backlog<'a>(&self, address: Address, into: &'a mut [u8]) -> io::Result<&'a mut [u8]> {
        let Some(span) = self.spans.get(address.span) else { return Ok(into) };
        let backlog = span.backlog.lock();
        let durable = backlog.durable.saturating_sub(address.offset).min(into.len() as u64);
        let (before, waiting) = into.split_at_mut(durable as usize);
        if address.offset + durable + waiting.len() as u64 > backlog.end {
            return Err(nowhere(address));
        } else if !waiting.is_empty() {
            backlog.copy(address.offset + durable, waiting);
        }
        Ok(before)
    }

    fn start(&self, part: &Part, bytes: Range<usize>, priority: Priority) -> StripeRead {
        let (sectors, wanted) = part.sectors(bytes);
        StripeRead::start(&self.stripes, sectors, wanted, self.policy.load(), priority)
    }

    /// Returns whether the cache has had room.
    fn fetch(&self, part: &Part, priority: Priority) -> bool {
        let whole = 0..part.segment.length_of(part.stripe) as usize;
        self.cache.fetch(part, || self.start(part, whole, priority))
    }

    /// For small files that are read in the order in which they were written.
    fn fetch_neighbours(&self, part: &Part) {
        self.fetch(part, Priority::Now);
        let stripe_bytes = part.segment.stripe_bytes();
        let next = part.segment.start.plus((part.stripe + 1) * stripe_bytes);
        self.read_ahead(next, NEIGHBOURHOOD_BYTES.saturating_sub(stripe_bytes));
    }

    fn source(&self, part: &Part, is_alone: bool, uses_up: bool) -> Source {
        let used_up = if uses_up { part.bytes.len() } else { 0 };
        let cached = self.cache.get(part.id(), used_up).or_else(|| {
            let is_at_rest = || self.stripes.is_at_rest(&part.segment);
            let is_popular = self.cache.is_popular(part.id(), part.bytes.start, is_at_rest);
            is_popular.then(|| self.fetch_neighbours(part))?;
            self.cache.get(part.id(), used_up)
        });
        let read = match cached {
            Some(cached) => return Source::Cache(cached),
            None if is_alone => {
                let (sectors, wanted) = part.sectors(part.bytes.clone());
                StripeRead::start_alone(&self.stripes, sectors, wanted, self.policy.load())
            }
            None => self.start(part, part.bytes.clone(), Priority::Now),
        };
        Source::Disks(read.into())
    }

    fn complete(&self, (source, part, into): (Source, Part, &mut [u8])) -> io::Result<()> {
        // The stripes that are read ahead would each wait for a stuck disk in turn.
        let finish =
            |it: StripeRead| it.finish(&self.stripes, || self.cache.reroute(&self.stripes));
        let read = match source {
            Source::Disks(read) => *read,
            Source::Cache(cached) => {
                if cached.sectors(finish).copy_payload(part.bytes.start, into).is_ok() {
                    return Ok(());
                }
                // Disks may have come back since the stripe was fetched.
                self.cache.forget(|id| id == part.id());
                self.start(&part, part.bytes.clone(), Priority::Now)
            }
        };
        match finish(read).copy_payload(part.bytes.start, into) {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                let (sectors, wanted) = part.sectors(part.bytes.clone());
                let (sectors, policy) = (sectors.checking_tags(), self.policy.load());
                finish(StripeRead::start(&self.stripes, sectors, wanted, policy, Priority::Now))
                    .copy_payload(part.bytes.start, into)
            }
            copied => copied,
        }
    }
}
