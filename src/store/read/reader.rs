//! Users' reads by address: from the backlog, the cache or the disks.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::cache::Cached;
use super::part::{Part, nowhere};
use super::pipeline::pipeline;
use super::stripe::StripeRead;
use super::{ReadPolicy, Sectors, StripeCache, StripeReader};
use crate::format::Address;
use crate::store::catalog::Catalog;
use crate::store::write::OpenSpans;

/// How many stripes one read has under way at once.
const MAX_PARALLEL_STRIPES: u64 = 64;

pub struct Reader {
    pub catalog: Arc<Catalog>,
    pub spans: Arc<OpenSpans>,
    pub stripes: Arc<StripeReader>,
    pub cache: StripeCache,
    pub policy: ReadPolicy,
    pub calls: AtomicU64,
}

enum Source {
    Cache(Arc<Cached>),
    Disks(Box<StripeRead>),
}

impl Reader {
    /// Fills each buffer from its address. The disks work on all of them at once.
    pub fn read(&self, reads: Vec<(Address, &mut [u8])>) -> io::Result<()> {
        self.calls.fetch_add(1, Relaxed);
        let mut parts = Vec::new();
        for (address, into) in reads {
            Part::split(&self.catalog, (address, self.read_backlog(address, into)?), &mut parts)?;
        }
        let reads = parts.into_iter().map(|(part, into)| (1, (self.source(&part), part, into)));
        pipeline(reads, MAX_PARALLEL_STRIPES).try_for_each(|read| self.complete(read))
    }

    /// Starts fetching the stripes that a stream is about to read. Stretches that are a small part
    /// of a stripe are left alone: the rest of it would be read for nothing.
    pub fn read_ahead(&self, mut address: Address, mut len: u64) {
        let stretch = len;
        while let Some(part) = Part::first(&self.catalog, address, len) {
            if stretch >= part.segment.stripe_bytes() / 8 {
                self.fetch(&part);
            }
            address = address.plus(part.bytes.len() as u64);
            len -= part.bytes.len() as u64;
        }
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

    fn start(&self, part: &Part, bytes: Range<usize>) -> StripeRead {
        let wanted = part.segment.layout.payload_runs(bytes);
        StripeRead::start(
            &self.stripes,
            Sectors::new(&part.segment, part.stripe),
            wanted,
            self.policy,
        )
    }

    fn fetch(&self, part: &Part) {
        let whole = 0..part.segment.length_of(part.stripe) as usize;
        self.cache.fetch(part, || self.start(part, whole));
    }

    fn source(&self, part: &Part) -> Source {
        let cached = self.cache.get(part.id(), part.bytes.len()).or_else(|| {
            self.cache.is_popular(part.id(), part.bytes.start).then(|| self.fetch(part))?;
            self.cache.get(part.id(), part.bytes.len())
        });
        cached.map_or_else(
            || Source::Disks(self.start(part, part.bytes.clone()).into()),
            Source::Cache,
        )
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
                self.start(&part, part.bytes.clone())
            }
        };
        finish(read).copy_payload(part.bytes.start, into)
    }
}
