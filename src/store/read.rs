//! Reads by address: from the backlog, the cache or the disks.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::cache::{Cached, StripeId};
use super::gather::Gather;
use super::{Address, Store, Stored};

/// How many stripes one read has under way at once.
const MAX_PARALLEL_STRIPES: usize = 64;

/// Some of one stripe's payload.
pub(super) struct Part {
    pub stored: Arc<Stored>,
    pub stripe: u64,
    pub bytes: Range<usize>,
}

impl Part {
    pub fn id(&self) -> StripeId {
        (self.stored.segment.id, self.stripe)
    }

    fn gather(&self, store: &Store) -> Gather {
        Gather::urgent(store, &self.stored, self.stripe, self.bytes.clone())
    }
}

enum Source {
    Cache(Arc<Cached>),
    Disks(Box<Gather>),
}

impl Store {
    /// Fills each buffer from its address. The disks work on all of them at once.
    pub fn read<'a>(
        &self,
        reads: impl IntoIterator<Item = (Address, &'a mut [u8])>,
    ) -> io::Result<()> {
        self.user_calls.fetch_add(1, Relaxed);
        let mut under_way = Vec::new();
        for (mut address, into) in reads {
            let mut into = self.read_backlog(address, into)?;
            while !into.is_empty() {
                let part =
                    self.first_part(address, into.len() as u64).ok_or_else(|| nowhere(address))?;
                let (piece, rest) = into.split_at_mut(part.bytes.len());
                (address, into) = (address.plus(piece.len() as u64), rest);
                under_way.push((self.source(&part), part, piece));
                if under_way.len() == MAX_PARALLEL_STRIPES {
                    under_way.drain(..).try_for_each(|read| self.complete(read))?;
                }
            }
        }
        under_way.into_iter().try_for_each(|read| self.complete(read))
    }

    /// Starts fetching the stripes that a stream is about to read. Stretches that are a small part
    /// of a stripe are left alone: the rest of it would be read for nothing.
    pub fn read_ahead(&self, mut address: Address, mut len: u64) {
        let stretch = len;
        while let Some(part) = self.first_part(address, len) {
            if stretch >= part.stored.stripe_bytes() / 8 {
                self.fetch(&part);
            }
            address = address.plus(part.bytes.len() as u64);
            len -= part.bytes.len() as u64;
        }
    }

    /// Whether segments or the backlog hold all of a stretch.
    pub fn holds(&self, mut address: Address, len: u64) -> bool {
        let end = address.offset + len;
        while let Some(stored) = self.catalog.find(address).filter(|_| address.offset < end) {
            address.offset = stored.segment.offsets().end;
        }
        let waiting = self.spans.get(address.span).map(|span| {
            let backlog = span.backlog.lock();
            backlog.durable..backlog.end
        });
        address.offset >= end
            || waiting.is_some_and(|it| it.start <= address.offset && end <= it.end)
    }

    pub fn cache_bytes(&self) -> u64 {
        self.cache.capacity_bytes as u64
    }

    /// Fills the end of `into` with what is not durable yet, and returns the part before that.
    fn read_backlog<'a>(&self, address: Address, into: &'a mut [u8]) -> io::Result<&'a mut [u8]> {
        let Some(span) = self.spans.get(address.span) else { return Ok(into) };
        let backlog = span.backlog.lock();
        let stored = backlog.durable.saturating_sub(address.offset).min(into.len() as u64);
        let (before, waiting) = into.split_at_mut(stored as usize);
        if address.offset + stored + waiting.len() as u64 > backlog.end {
            return Err(nowhere(address));
        } else if !waiting.is_empty() {
            backlog.copy(address.offset + stored, waiting);
        }
        Ok(before)
    }

    /// As much of a stretch as lies in its first stripe.
    pub(super) fn first_part(&self, address: Address, len: u64) -> Option<Part> {
        let stored = self.catalog.find(address).filter(|_| len > 0)?;
        let (offsets, stripe_bytes) = (stored.segment.offsets(), stored.stripe_bytes());
        let offset = address.offset - offsets.start;
        let (stripe, start) = (offset / stripe_bytes, offset % stripe_bytes);
        let len = len.min(stripe_bytes - start).min(offsets.end - address.offset);
        Some(Part { stored, stripe, bytes: start as usize..(start + len) as usize })
    }

    fn fetch(&self, part: &Part) {
        let whole = 0..part.stored.length_of(part.stripe) as usize;
        self.cache.fetch(part, || Gather::urgent(self, &part.stored, part.stripe, whole));
    }

    fn source(&self, part: &Part) -> Source {
        let cached = self.cache.get(part.id(), part.bytes.len()).or_else(|| {
            self.cache.is_popular(part.id(), part.bytes.start).then(|| self.fetch(part))?;
            self.cache.get(part.id(), part.bytes.len())
        });
        cached.map_or_else(|| Source::Disks(part.gather(self).into()), Source::Cache)
    }

    fn complete(&self, (source, part, into): (Source, Part, &mut [u8])) -> io::Result<()> {
        let gather = match source {
            Source::Disks(gather) => *gather,
            Source::Cache(cached) => {
                if cached.sectors(self).copy_payload(part.bytes.start, into).is_ok() {
                    return Ok(());
                }
                // Disks may have come back since the stripe was fetched.
                self.cache.forget(|id| id == part.id());
                part.gather(self)
            }
        };
        gather.finish(self).copy_payload(part.bytes.start, into)
    }
}

pub(super) fn nowhere(address: Address) -> io::Error {
    io::Error::other(format!(
        "no segment holds byte {} of span {:016x}",
        address.offset, address.span
    ))
}
