//! The bytes of an open span that are not durable yet.
//!
//! They stay here until every column holds them, so no failing disk can lose an accepted write.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Condvar;

use super::framer::Framer;
use super::pace::Pace;
use crate::buffer::Buffer;
use crate::lock::{Rank, Ranked, RankedMutex};
use crate::store::Policy;

const CHUNK_BYTES: usize = 256 << 10;

/// The count of failures once the flusher has stopped.
pub const FOR_GOOD: u64 = u64::MAX;

/// A span that is being written. While anyone holds it, its bytes are not reclaimed.
pub struct OpenSpan {
    pub id: u64,
    pub policy: Policy,
    /// If it compresses, its bytes reach the backlog through this.
    pub framer: Option<Framer>,
    /// From the payload of its shortest stripe to that of a usual one, unless it has the pool's code.
    pub own_stripe_bytes: Option<Range<u64>>,
    pub backlog: RankedMutex<Backlog>,
    /// Wakes the flusher.
    pub work: Condvar,
    /// Wakes those who wait for the flusher.
    pub progress: Condvar,
}

/// All positions are offsets in the span.
#[derive(Default)]
pub struct Backlog {
    chunks: VecDeque<Buffer>,
    first_chunk_at: u64,
    pub durable: u64,
    pub end: u64,
    /// Where the span closes. It is closed when `end` is there.
    pub limit: u64,
    /// The payload of the stripe that the flusher is to write next.
    pub stripe_bytes: u64,
    /// The flusher has nothing to do until `end` gets here.
    pub wake_at: u64,
    /// Someone waits for the whole stripes below this to be durable.
    pub wanted: u64,
    /// The highest `wanted` that has been met.
    pub served: u64,
    /// A commit waits for the flush, and not just a writer for memory.
    pub is_awaited: bool,
    /// Why the flusher gets nowhere.
    pub failure: Option<(io::ErrorKind, String)>,
    /// How often it has found so.
    pub failures: u64,
    pub pace: Pace,
}

impl Backlog {
    pub fn is_closed(&self) -> bool {
        self.end == self.limit
    }

    /// Whether a sync is under way, or about to be.
    pub fn is_flushing(&self) -> bool {
        self.durable < self.end && (self.wanted > self.served || self.is_closed())
    }

    /// How much of it no flush has been asked for.
    pub fn unasked(&self) -> u64 {
        self.end - self.wanted.max(self.durable)
    }

    /// Whether a flush would free memory.
    pub fn can_shrink(&self) -> bool {
        let waiting = self.end - self.durable;
        waiting > 0 && (self.is_closed() || waiting >= self.stripe_bytes)
    }

    /// Takes as much as fits below the limit, and returns how much that is.
    pub fn append(&mut self, bytes: &[u8]) -> usize {
        let count = (self.limit - self.end).min(bytes.len() as u64) as usize;
        let mut rest = &bytes[..count];
        while !rest.is_empty() {
            let (chunk, at) = self.position(self.end);
            if chunk == self.chunks.len() {
                self.chunks.push_back(Buffer::dirty(CHUNK_BYTES));
            }
            let (piece, after) = rest.split_at(rest.len().min(CHUNK_BYTES - at));
            self.chunks[chunk][at..][..piece.len()].copy_from_slice(piece);
            self.end += piece.len() as u64;
            rest = after;
        }
        count
    }

    pub fn copy(&self, mut offset: u64, mut into: &mut [u8]) {
        assert!(offset >= self.durable && offset + into.len() as u64 <= self.end);
        while !into.is_empty() {
            let (chunk, at) = self.position(offset);
            let (piece, after) = into.split_at_mut(into.len().min(CHUNK_BYTES - at));
            piece.copy_from_slice(&self.chunks[chunk][at..][..piece.len()]);
            offset += piece.len() as u64;
            into = after;
        }
    }

    /// Lets go of all below `durable`.
    pub fn advance(&mut self, durable: u64) {
        self.durable = durable;
        let all_done = durable == self.limit;
        let done = if all_done { self.chunks.len() } else { self.position(durable).0 };
        self.chunks.drain(..done);
        self.first_chunk_at += (done * CHUNK_BYTES) as u64;
    }

    fn position(&self, offset: u64) -> (usize, usize) {
        let offset = (offset - self.first_chunk_at) as usize;
        (offset / CHUNK_BYTES, offset % CHUNK_BYTES)
    }
}

impl OpenSpan {
    pub fn new(id: u64, policy: Policy, start: u64, limit: u64) -> Self {
        let backlog = Backlog {
            first_chunk_at: start,
            durable: start,
            end: start,
            limit,
            ..Backlog::default()
        };
        let backlog = Ranked::new(Rank::Backlog, backlog);
        let (framer, own_stripe_bytes, work, progress) = Default::default();
        Self { id, policy, framer, own_stripe_bytes, backlog, work, progress }
    }

    /// Takes as much as fits, and returns the offsets that this gets.
    pub fn append(self: &Arc<Self>, bytes: &[u8]) -> Range<u64> {
        self.framer.as_ref().map_or_else(|| self.store(bytes), |it| it.append(self, bytes))
    }

    /// The same for bytes that are stored as they are.
    pub fn store(&self, bytes: &[u8]) -> Range<u64> {
        let mut backlog = self.backlog.lock();
        let start = backlog.end;
        backlog.append(bytes);
        if backlog.end >= backlog.wake_at || backlog.is_closed() {
            self.work.notify_one();
        }
        start..backlog.end
    }

    pub fn is_closed(&self) -> bool {
        self.framer.as_ref().map_or_else(|| self.backlog.lock().is_closed(), Framer::is_closed)
    }

    pub fn close(&self) {
        self.framer.iter().for_each(|framer| framer.close(self));
        let mut backlog = self.backlog.lock();
        backlog.limit = backlog.end;
        self.work.notify_one();
    }

    /// Asks for what the span holds now to be flushed.
    pub fn request_flush(&self) -> FlushTicket {
        let mut backlog = self.backlog.lock();
        backlog.wanted = backlog.end;
        self.work.notify_one();
        FlushTicket { end: backlog.end, failures: backlog.failures, whole: backlog.is_closed() }
    }

    /// Waits until less than a stripe of what was asked for is left; nothing, if the span was closed.
    pub fn wait(&self, ticket: FlushTicket) -> io::Result<()> {
        let mut backlog = self.backlog.lock();
        while backlog.durable < ticket.end && (ticket.whole || backlog.served < ticket.end) {
            if let Some((kind, why)) = &backlog.failure
                && (backlog.failures > ticket.failures || backlog.failures == FOR_GOOD)
            {
                return Err(io::Error::new(*kind, why.clone()));
            }
            self.progress.wait(&mut backlog.inner);
        }
        Ok(())
    }
}

pub struct FlushTicket {
    end: u64,
    failures: u64,
    whole: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_read_back_across_chunks_until_they_are_durable() {
        let bytes: Vec<u8> = (0..900_000u32).map(|at| (at % 251) as u8).collect();
        let span = OpenSpan::new(1, Policy::DEFAULT, 1000, 801_000);
        let mut backlog = span.backlog.lock();
        assert_eq!(backlog.append(&bytes[..7]) + backlog.append(&bytes[7..]), 800_000);
        assert!(backlog.is_closed());
        backlog.advance(301_000);
        let mut copy = vec![0; 500_000];
        backlog.copy(301_000, &mut copy);
        assert!(copy == bytes[300_000..800_000]);
        assert_eq!(backlog.chunks.len(), 3);
    }
}
