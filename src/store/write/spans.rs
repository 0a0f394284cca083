//! The spans that are open, and the bound on the memory that their backlogs take together.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use itertools::Itertools;
use parking_lot::{Condvar, Mutex, MutexGuard, RwLock};

use super::backlog::OpenSpan;
use super::framer::Compressors;
use crate::store::Policy;
use crate::store::memory::Memory;
use crate::store::placement::Allocator;

const RECHECK_EVERY: Duration = Duration::from_millis(100);
/// A flush or a turn that takes longer may be stuck on a disk that the other spans do without.
const STUCK_AFTER: Duration = Duration::from_secs(1);

pub struct OpenSpans {
    pub(super) allocator: Arc<Allocator>,
    open: RwLock<HashMap<u64, Weak<OpenSpan>>>,
    pub(super) memory: Arc<Memory>,
    /// About how much the spans hold that no flush has been asked for.
    batch_bytes: AtomicU64,
    /// On hard disks, flushers write one after another.
    turn: Mutex<()>,
    released: Condvar,
    /// The payload of a stripe of the pool's code, as of the last span that was opened.
    pub(super) stripe_bytes: AtomicU64,
    /// The same for its shortest stripe.
    pub(super) short_stripe_bytes: AtomicU64,
    pub(super) stopped: AtomicBool,
    pub(super) compressors: Compressors,
}

impl OpenSpans {
    pub fn new(allocator: Arc<Allocator>, memory: Arc<Memory>) -> Self {
        let (open, released, stripe_bytes, short_stripe_bytes, stopped) = Default::default();
        Self {
            allocator,
            open,
            memory,
            batch_bytes: 0.into(),
            turn: Mutex::default(),
            released,
            stripe_bytes,
            short_stripe_bytes,
            stopped,
            compressors: Compressors::default(),
        }
    }

    pub fn release(&self, bytes: u64) {
        *self.allocator.space.backlog_bytes.lock() -= bytes;
        self.released.notify_all();
    }

    /// So much of what was admitted has been compressed away.
    pub(super) fn note_savings(&self, bytes: u64) {
        if bytes > 0 {
            self.leave_batch(bytes);
            self.release(bytes);
        }
    }

    fn leave_batch(&self, bytes: u64) {
        let _ = self.batch_bytes.fetch_update(SeqCst, SeqCst, |it| Some(it.saturating_sub(bytes)));
    }

    pub fn get(&self, id: u64) -> Option<Arc<OpenSpan>> {
        self.open.read().get(&id)?.upgrade()
    }

    fn all(&self) -> Vec<Arc<OpenSpan>> {
        self.open.read().values().filter_map(Weak::upgrade).collect()
    }

    /// Each span's id and policy, and how many bytes it has got.
    pub fn lengths(&self) -> Vec<(u64, Policy, u64)> {
        self.all()
            .iter()
            .map(|span| (span.id, span.policy.clone(), span.backlog.lock().end))
            .collect()
    }

    pub fn register(&self, span: &Arc<OpenSpan>) {
        let mut open = self.open.write();
        open.retain(|_, span| span.strong_count() > 0);
        open.insert(span.id, Arc::downgrade(span));
        drop(open);
        self.allocator.space.expect_backlogs_of(self.all().iter().map(|span| &span.policy));
    }

    /// Reserves memory and space on the disks.
    pub fn admit(&self, policy: &Policy, bytes: u64, reserved: u64) -> io::Result<()> {
        let (began, limit) = (Instant::now(), self.max_backlog_bytes());
        if self.batch_bytes.fetch_add(bytes, SeqCst) >= self.max_batch_bytes(limit) {
            self.request_longest_flush();
        }
        let mut backlog_bytes = self.allocator.space.backlog_bytes.lock();
        while *backlog_bytes >= limit {
            let can_shrink = MutexGuard::unlocked(&mut backlog_bytes, || {
                let spans = self.all();
                let is_flushing = spans.iter().any(|span| span.backlog.lock().is_flushing());
                if began.elapsed() > STUCK_AFTER || !(is_flushing || self.request_longest_flush()) {
                    self.request_flushes(&spans);
                }
                // Disks may just have returned, and the flushers have yet to try them.
                let may_be_over = |error: &io::Error| {
                    error.kind() != ErrorKind::StorageFull
                        && began.elapsed() < STUCK_AFTER
                        && self.allocator.space.disks.can_commit()
                };
                let failure =
                    self.failure().or_else(|it| if may_be_over(&it) { Ok(()) } else { Err(it) });
                failure.map(|()| spans.iter().any(|span| span.backlog.lock().can_shrink()))
            })?;
            // Stripes grow when disks return or the code changes, and only more bytes fill them.
            if !can_shrink {
                break;
            } else if *backlog_bytes >= limit {
                self.released.wait_for(&mut backlog_bytes, RECHECK_EVERY);
            }
        }
        if !self.allocator.space.fits(policy, *backlog_bytes, bytes, reserved) {
            return Err(io::Error::new(ErrorKind::StorageFull, "the pool is full"));
        }
        *backlog_bytes += bytes;
        Ok(())
    }

    pub fn usual_stripe_bytes(&self) -> u64 {
        let usual = || self.allocator.layout(&self.allocator.space.spec());
        match self.stripe_bytes.load(SeqCst) {
            0 => usual().map_or(1, |layout| layout.payload_bytes()),
            bytes => bytes,
        }
    }

    /// From the payload of a span's shortest stripe to that of a usual one.
    pub fn stripe_bytes_of(&self, span: &OpenSpan) -> Range<u64> {
        let usual = || self.short_stripe_bytes.load(SeqCst).max(1)..self.usual_stripe_bytes();
        span.own_stripe_bytes.clone().unwrap_or_else(usual)
    }

    /// The open stripes can never be flushed, so it leaves room for all of them.
    fn max_backlog_bytes(&self) -> u64 {
        self.memory.max_backlog_bytes().max(3 * self.stripe_bytes.load(SeqCst))
    }

    /// How much is written between syncs, unless a flush is asked for. The rest of the backlog
    /// takes what comes during a sync.
    fn max_batch_bytes(&self, max_backlog_bytes: u64) -> u64 {
        max_backlog_bytes - (self.memory.own_backlog_bytes / 2).min(max_backlog_bytes / 2)
    }

    /// Streams that are flushed one by one get out of step, which makes their runs twice as long.
    /// Returns whether that frees memory.
    fn request_longest_flush(&self) -> bool {
        let spans = self.all();
        let unasked: Vec<_> = spans.iter().map(|span| span.backlog.lock().unasked()).collect();
        let Some(at) = unasked.iter().position_max() else { return false };
        self.batch_bytes.store(unasked.iter().sum::<u64>() - unasked[at], SeqCst);
        spans[at].request_flush();
        unasked[at] > 0 && spans[at].backlog.lock().can_shrink()
    }

    fn request_flushes(&self, spans: &[Arc<OpenSpan>]) {
        self.batch_bytes.store(0, SeqCst);
        spans.iter().for_each(|span| _ = span.request_flush());
    }

    /// How much a flusher lets gather before it writes, unless a flush is asked for.
    pub fn run_bytes(&self) -> u64 {
        let Allocator { space, writers, .. } = &*self.allocator;
        let sharers = if space.disks.seek() { 1 } else { writers.load(SeqCst).max(1) };
        self.memory.own_backlog_bytes / 3 / sharers as u64
    }

    /// A span that gets so much between two syncs is likely to get much more.
    pub fn least_stream_bytes(&self) -> u64 {
        self.memory.own_backlog_bytes / 12
    }

    /// Runs `write` after the flushers that wait already, and before any other, if the disks seek.
    pub fn in_turn<T>(&self, write: impl FnOnce() -> T) -> T {
        let turn = self.allocator.space.disks.seek().then(|| self.turn.try_lock_for(STUCK_AFTER));
        let outcome = write();
        turn.flatten().into_iter().for_each(MutexGuard::unlock_fair);
        outcome
    }

    /// Fails if accepted bytes cannot be brought to the disks at present.
    pub fn failure(&self) -> io::Result<()> {
        let failure = self.all().iter().find_map(|span| span.backlog.lock().failure.clone());
        failure.map_or(Ok(()), |(kind, why)| Err(io::Error::new(kind, why)))
    }

    /// Waits until all that was appended so far is durable, but for each span's open stripe.
    pub fn flush(&self) -> io::Result<()> {
        self.flush_these(self.all())
    }

    /// Like [`Self::flush`], for these spans alone.
    pub fn flush_spans(&self, ids: impl IntoIterator<Item = u64>) -> io::Result<()> {
        self.flush_these(ids.into_iter().filter_map(|id| self.get(id)).collect())
    }

    /// For the timer, before it commits. Flushes the spans that grow slowly, in short stripes.
    pub fn flush_slow_spans(&self) -> io::Result<()> {
        let mut spans = self.all();
        spans.retain(|span| {
            let (stripe_bytes, backlog) = (self.stripe_bytes_of(span), &mut *span.backlog.lock());
            backlog.pace.note_commit(backlog.end, stripe_bytes);
            backlog.pace.is_slow
        });
        self.flush_these(spans)
    }

    fn flush_these(&self, spans: Vec<Arc<OpenSpan>>) -> io::Result<()> {
        let request = |span: &Arc<OpenSpan>| {
            span.framer.iter().for_each(|framer| framer.seal(span, u64::MAX));
            let mut backlog = span.backlog.lock();
            let unasked = backlog.unasked();
            backlog.is_awaited = true;
            drop(backlog);
            self.leave_batch(unasked);
            span.request_flush()
        };
        let tickets: Vec<_> = spans.iter().map(request).collect();
        spans.iter().zip(tickets).try_for_each(|(span, ticket)| span.wait(ticket))
    }

    /// Whether the span may still grow, or holds bytes that the metadata does not know of yet.
    pub fn is_open(&self, span: u64) -> bool {
        self.get(span).is_some()
    }

    /// Has the flushers look at their disks again.
    pub fn wake_flushers(&self) {
        for span in self.all() {
            let _held = span.backlog.lock();
            span.work.notify_one();
        }
    }

    /// Ends the flushers. What they have not made durable is lost.
    pub fn stop(&self) {
        self.stopped.store(true, SeqCst);
        self.wake_flushers();
    }
}
