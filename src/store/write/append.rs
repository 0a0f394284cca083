//! Takes writes, and finds each a span: one for each stream, and for the rest one for each policy.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::backlog::OpenSpan;
use super::flusher::Flusher;
use super::framer::Framer;
use super::{OpenSpans, Placed};
use crate::format::{Address, Compression};
use crate::lock::{Rank, Ranked, RankedMutex};
use crate::store::Policy;

/// A stream that pauses this long may lose its span to another.
const STREAM_IDLE: Duration = Duration::from_secs(2);
/// Tails lie within one backlog, which is far shorter.
const MAX_ADOPTED_BYTES: u64 = 1 << 30;

/// So many policies keep a span open for small writes, if there are the descriptors for it.
const SHARED_SPANS: std::ops::RangeInclusive<usize> = 3..=12;

#[derive(Default)]
struct Slots {
    /// For small writes. The one that was used last comes last.
    shared: Vec<Arc<OpenSpan>>,
    streams: Vec<Slot>,
}

#[derive(Default)]
struct Slot {
    owner: Option<(u64, Instant)>,
    span: Option<Arc<OpenSpan>>,
}

pub struct Appender {
    spans: Arc<OpenSpans>,
    slots: RankedMutex<Slots>,
    /// Spans that a read-only mount found in the journal, and cannot flush.
    resident: Mutex<Vec<Arc<OpenSpan>>>,
    pub calls: AtomicU64,
}

impl Appender {
    pub fn new(spans: Arc<OpenSpans>) -> Self {
        let slots = Ranked::new(Rank::Streams, Slots::default());
        Self { spans, slots, resident: Mutex::default(), calls: 0.into() }
    }

    /// Takes all of `bytes`, or none. Writes that name a `stream` lie together, apart from others.
    /// Room has been set aside for `reserved` of them.
    pub fn append(
        &self,
        bytes: &[u8],
        policy: &Policy,
        stream: Option<u64>,
        reserved: u64,
    ) -> io::Result<Vec<Placed>> {
        self.calls.fetch_add(1, SeqCst);
        self.spans.admit(policy, bytes.len() as u64, reserved)?;
        let (mut rest, mut placed) = (bytes, Vec::with_capacity(1));
        while !rest.is_empty() {
            let span = self.span_for(policy, stream);
            let span = span.inspect_err(|_| self.spans.release(rest.len() as u64))?;
            let offsets = span.append(rest);
            let (address, len) =
                (Address { span: span.id, offset: offsets.start }, offsets.end - offsets.start);
            placed.extend((len > 0).then_some(Placed { address, len, span }));
            rest = &rest[len as usize..];
        }
        Ok(placed)
    }

    fn span_for(&self, policy: &Policy, stream: Option<u64>) -> io::Result<Arc<OpenSpan>> {
        let (allocator, Slots { shared, streams }) =
            (&self.spans.allocator, &mut *self.slots.lock());
        if let Some(slot) = stream.and_then(|stream| self.slot_for(streams, policy, stream)) {
            slot.span.take_if(|it| it.is_closed() || it.policy != *policy).inspect(|it| it.close());
            return match &slot.span {
                Some(span) => Ok(span.clone()),
                None => {
                    let span = self.open(policy, allocator.max_stream_span_bytes(policy))?;
                    Ok(slot.span.insert(span).clone())
                }
            };
        }
        let found = shared.iter().position(|it| it.policy == *policy).map(|at| shared.remove(at));
        let span = match found.filter(|span| !span.is_closed()) {
            Some(span) => span,
            None => {
                let most = allocator.space.disks.descriptor_budget().streams;
                if shared.len() >= most.clamp(*SHARED_SPANS.start(), *SHARED_SPANS.end()) {
                    shared.remove(0).close();
                }
                self.open(policy, allocator.max_span_bytes(policy))?
            }
        };
        shared.push(span.clone());
        Ok(span)
    }

    fn open(&self, policy: &Policy, max_bytes: u64) -> io::Result<Arc<OpenSpan>> {
        let stripe_bytes = self.stripe_bytes(policy)?;
        // Each shard has its heads besides.
        let limit =
            (max_bytes.saturating_sub(1 << 17) / stripe_bytes.end).max(1) * stripe_bytes.end;
        let mut span = OpenSpan::new(self.spans.allocator.new_id(), policy.clone(), 0, limit);
        if policy.is_placed_as_usual() {
            self.spans.stripe_bytes.store(stripe_bytes.end, SeqCst);
            self.spans.short_stripe_bytes.store(stripe_bytes.start, SeqCst);
        } else {
            span.own_stripe_bytes = Some(stripe_bytes);
        }
        if policy.compression != Compression::Off {
            span.framer = Some(Framer::new(self.spans.clone(), limit));
        }
        let span = Arc::new(span);
        self.spans.register(&span);
        Flusher::start(&self.spans, &span).map(|()| span)
    }

    /// From the payload of the shortest stripe to that of a usual one.
    fn stripe_bytes(&self, policy: &Policy) -> io::Result<std::ops::Range<u64>> {
        let allocator = &self.spans.allocator;
        let spec = allocator.space.spec_at_hand(policy);
        Ok(allocator.short_layout(&spec)?.payload_bytes()..allocator.layout(&spec)?.payload_bytes())
    }

    fn slot_for<'a>(
        &self,
        slots: &'a mut Vec<Slot>,
        policy: &Policy,
        stream: u64,
    ) -> Option<&'a mut Slot> {
        let now = Instant::now();
        let open_stripes =
            self.spans.memory.own_backlog_bytes / 2 / self.spans.usual_stripe_bytes();
        let descriptors = self.spans.allocator.space.disks.descriptor_budget();
        let most = (open_stripes.saturating_sub(1) as usize).min(descriptors.streams);
        let is_its = |slot: &Slot| slot.owner.is_some_and(|(owner, _)| owner == stream);
        let is_free = |slot: &Slot| slot.owner.is_none_or(|(_, at)| now - at > STREAM_IDLE);
        let suits = |slot: &Slot| slot.span.as_ref().is_none_or(|span| span.policy == *policy);
        let index = (slots.iter().position(is_its))
            .or_else(|| slots.iter().position(|slot| is_free(slot) && suits(slot)))
            .or_else(|| slots.iter().position(is_free).filter(|_| slots.len() >= most));
        let index = Some(index.unwrap_or(slots.len())).filter(|index| *index < most)?;
        slots.resize_with(slots.len().max(index + 1), Slot::default);
        slots[index].owner = Some((stream, now));
        Some(&mut slots[index])
    }

    /// Lets the next stream go on in this one's span.
    pub fn end_stream(&self, stream: u64) {
        for slot in &mut self.slots.lock().streams {
            slot.owner.take_if(|(owner, _)| *owner == stream);
        }
    }

    /// Closes every span, and waits until the last of their bytes is durable.
    pub fn close_spans(&self) -> io::Result<()> {
        let Slots { shared, streams } = std::mem::take(&mut *self.slots.lock());
        let spans = shared.iter().chain(streams.iter().flat_map(|slot| &slot.span));
        spans.for_each(|span| span.close());
        self.spans.flush()
    }

    /// Closes one span, and waits until the last of its bytes is durable.
    pub fn close_span(&self, id: u64) -> io::Result<()> {
        let mut slots = self.slots.lock();
        slots.shared.retain(|span| span.id != id);
        slots.streams.iter_mut().for_each(|slot| _ = slot.span.take_if(|span| span.id == id));
        drop(slots);
        self.spans.get(id).inspect(|span| span.close());
        self.spans.flush_spans([id])
    }

    /// Takes back pieces of a span, in ascending order, that only the journal kept. With `flush`
    /// they go to a new segment; the gaps between them, which nothing points to, become zeros.
    pub fn adopt(
        &self,
        pieces: &[(Address, Vec<u8>)],
        policy: Policy,
        flush: bool,
    ) -> io::Result<()> {
        let Some((first, _)) = pieces.first() else { return Ok(()) };
        // A piece may reach through several segments before it gets to what none holds.
        let last = self.spans.allocator.catalog.of_span(first.span).pop();
        let start = last.map_or(0, |it| it.offsets().end).max(first.offset);
        let own_stripe_bytes =
            self.stripe_bytes(&policy).ok().filter(|_| !policy.is_placed_as_usual());
        let span = OpenSpan::new(first.span, policy, start, u64::MAX);
        let span = Arc::new(OpenSpan { own_stripe_bytes, ..span });
        let mut backlog = span.backlog.lock();
        for (address, bytes) in pieces {
            if address.offset > start + MAX_ADOPTED_BYTES {
                log::error!("bytes of span {:016x} in the journal fit nowhere", address.span);
                break;
            }
            while backlog.end < address.offset {
                let gap = (address.offset - backlog.end).min(4096) as usize;
                backlog.append(&[0; 4096][..gap]);
            }
            let known = (backlog.end - address.offset).min(bytes.len() as u64) as usize;
            backlog.append(&bytes[known..]);
        }
        *self.spans.allocator.space.backlog_bytes.lock() += backlog.end - start;
        drop(backlog);
        span.close();
        self.spans.register(&span);
        if flush {
            return Flusher::start(&self.spans, &span);
        }
        self.resident.lock().push(span);
        Ok(())
    }
}
