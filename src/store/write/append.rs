//! Takes writes, and finds each a span: one for each stream, and one for all the rest.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::backlog::OpenSpan;
use super::flusher::Flusher;
use super::{OpenSpans, Placed};
use crate::format::Address;
use crate::lock::{Rank, Ranked, RankedMutex};

/// A stream that pauses this long may lose its span to another.
const STREAM_IDLE: Duration = Duration::from_secs(2);
/// Tails lie within one backlog, which is far shorter.
const MAX_ADOPTED_BYTES: u64 = 1 << 30;

#[derive(Default)]
struct Slot {
    owner: Option<(u64, Instant)>,
    span: Option<Arc<OpenSpan>>,
}

pub struct Appender {
    spans: Arc<OpenSpans>,
    /// The first is shared by all small writes; each other serves one stream.
    slots: RankedMutex<Vec<Slot>>,
    /// Spans that a read-only mount found in the journal, and cannot flush.
    resident: Mutex<Vec<Arc<OpenSpan>>>,
    pub calls: AtomicU64,
}

impl Appender {
    pub fn new(spans: Arc<OpenSpans>) -> Self {
        let slots = Ranked::new(Rank::Streams, Vec::new());
        Self { spans, slots, resident: Mutex::default(), calls: 0.into() }
    }

    /// Takes all of `bytes`, or none. Writes that name a `stream` lie together, apart from others.
    /// Room has been set aside for `reserved` of them.
    pub fn append(
        &self,
        bytes: &[u8],
        stream: Option<u64>,
        reserved: u64,
    ) -> io::Result<Vec<Placed>> {
        self.calls.fetch_add(1, SeqCst);
        self.spans.admit(bytes.len() as u64, reserved)?;
        let (mut rest, mut placed) = (bytes, Vec::with_capacity(1));
        while !rest.is_empty() {
            let span =
                self.span_for(stream).inspect_err(|_| self.spans.release(rest.len() as u64))?;
            let mut backlog = span.backlog.lock();
            let address = Address { span: span.id, offset: backlog.end };
            let count = backlog.append(rest);
            if backlog.end >= backlog.wake_at || backlog.is_closed() {
                span.work.notify_one();
            }
            drop(backlog);
            placed.extend((count > 0).then_some(Placed { address, len: count as u64, span }));
            rest = &rest[count..];
        }
        Ok(placed)
    }

    fn span_for(&self, stream: Option<u64>) -> io::Result<Arc<OpenSpan>> {
        let mut slots = self.slots.lock();
        let index = stream.and_then(|stream| self.slot_for(&mut slots, stream)).unwrap_or(0);
        if slots.is_empty() {
            slots.push(Slot::default());
        }
        if let Some(span) = slots[index].span.as_ref().filter(|it| !it.backlog.lock().is_closed()) {
            return Ok(span.clone());
        }
        let allocator = &self.spans.allocator;
        let layout = allocator.layout(&allocator.space.spec_at_hand())?;
        self.spans.stripe_bytes.store(layout.payload_bytes(), SeqCst);
        let short = allocator.short_layout(layout.code.spec())?;
        self.spans.short_stripe_bytes.store(short.payload_bytes(), SeqCst);
        let bytes =
            if index == 0 { allocator.max_span_bytes() } else { allocator.max_stream_span_bytes() };
        // Each shard has its heads besides.
        let stripes = (bytes.saturating_sub(1 << 17) / layout.payload_bytes()).max(1);
        let span = Arc::new(OpenSpan::new(allocator.new_id(), 0, stripes * layout.payload_bytes()));
        self.spans.register(&span);
        Flusher::start(&self.spans, &span)?;
        Ok(slots[index].span.insert(span).clone())
    }

    fn slot_for(&self, slots: &mut Vec<Slot>, stream: u64) -> Option<usize> {
        let now = Instant::now();
        let is_its = |slot: &Slot| slot.owner.is_some_and(|(owner, _)| owner == stream);
        let is_free = |slot: &Slot| slot.owner.is_none_or(|(_, at)| now - at > STREAM_IDLE);
        let find = |test: &dyn Fn(&Slot) -> bool| (1..slots.len()).find(|&at| test(&slots[at]));
        let index = find(&is_its).or_else(|| find(&is_free)).unwrap_or(slots.len().max(1));
        let open_stripes =
            self.spans.memory.own_backlog_bytes / 2 / self.spans.usual_stripe_bytes();
        let descriptors = self.spans.allocator.space.disks.descriptor_budget();
        if index > (open_stripes.saturating_sub(1) as usize).min(descriptors.streams) {
            return None;
        }
        slots.resize_with(slots.len().max(index + 1), Slot::default);
        slots[index].owner = Some((stream, now));
        Some(index)
    }

    /// Lets the next stream go on in this one's span.
    pub fn end_stream(&self, stream: u64) {
        for slot in self.slots.lock().iter_mut() {
            slot.owner.take_if(|(owner, _)| *owner == stream);
        }
    }

    /// Closes every span, and waits until the last of their bytes is durable.
    pub fn close_spans(&self) -> io::Result<()> {
        let slots = std::mem::take(&mut *self.slots.lock());
        slots.iter().flat_map(|slot| &slot.span).for_each(|span| span.close());
        self.spans.flush()
    }

    /// Closes one span, and waits until the last of its bytes is durable.
    pub fn close_span(&self, id: u64) -> io::Result<()> {
        for slot in self.slots.lock().iter_mut() {
            slot.span.take_if(|span| span.id == id).inspect(|span| span.close());
        }
        self.spans.flush_spans([id])
    }

    /// Takes back pieces of a span, in ascending order, that only the journal kept. With `flush`
    /// they go to a new segment; the gaps between them, which nothing points to, become zeros.
    pub fn adopt(&self, pieces: &[(Address, Vec<u8>)], flush: bool) -> io::Result<()> {
        let Some((first, _)) = pieces.first() else { return Ok(()) };
        // A piece may reach through several segments before it gets to what none holds.
        let last = self.spans.allocator.catalog.of_span(first.span).pop();
        let start = last.map_or(0, |it| it.offsets().end).max(first.offset);
        let span = Arc::new(OpenSpan::new(first.span, start, u64::MAX));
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
