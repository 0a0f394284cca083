//! The thread that moves one span's backlog into segments, and tries elsewhere when a disk fails.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::backlog::{FOR_GOOD, OpenSpan};
use super::segment_writer::SegmentWriter;
use super::{IMPATIENT_ATTEMPTS, OpenSpans};
use crate::format::Address;
use crate::store::Purpose;
use crate::store::placement::Sizing;

/// Each failed attempt leaves a fault on a disk, so this many in a row mean that the trouble is not one disk's.
const QUIET_ATTEMPTS: u32 = IMPATIENT_ATTEMPTS + 8;
const RETRY_EVERY: Duration = Duration::from_millis(500);

pub struct Flusher {
    spans: Arc<OpenSpans>,
    span: Arc<OpenSpan>,
    writer: Option<SegmentWriter>,
    failed_attempts: u32,
}

enum Step {
    /// Encode the stripe at this offset.
    Push(u64, Sizing),
    Sync,
    /// The span is closed and less than a stripe is left: these offsets get a segment of their own.
    Finish(Range<u64>),
    Stop,
}

impl Flusher {
    pub fn start(spans: &Arc<OpenSpans>, span: &Arc<OpenSpan>) -> io::Result<()> {
        let flusher =
            Self { spans: spans.clone(), span: span.clone(), writer: None, failed_attempts: 0 };
        std::thread::Builder::new().name("flusher".into()).spawn(|| flusher.run()).map(drop)
    }

    fn run(mut self) {
        loop {
            let outcome = match self.next_step() {
                Step::Push(offset, sizing) => self.push(offset, sizing),
                Step::Sync => self.sync(),
                Step::Finish(offsets) => self.finish(offsets),
                Step::Stop => return,
            };
            if let Err(error) = outcome {
                self.recover(&error);
            }
        }
    }

    fn next_step(&mut self) -> Step {
        let span = self.span.clone();
        loop {
            let usual_stripe_bytes = self.spans.usual_stripe_bytes();
            let mut backlog = span.backlog.lock();
            if self.spans.stopped.load(SeqCst) {
                backlog.failure = Some((io::ErrorKind::Other, "the pool is closed".into()));
                backlog.failures = FOR_GOOD;
                span.progress.notify_all();
                return Step::Stop;
            }
            // What it has not synced is still in the backlog, and can be protected better.
            self.writer.take_if(|writer| writer.is_outgrown());
            let unsynced = self.writer.as_ref().map_or(0, SegmentWriter::unsynced_bytes);
            let end = backlog.end;
            backlog.pace.note_growth(end, usual_stripe_bytes);
            let (sizing, new_stripe_bytes) = match backlog.pace.is_slow {
                true => (Sizing::Short, self.spans.short_stripe_bytes.load(SeqCst).max(1)),
                false => (Sizing::Usual, usual_stripe_bytes),
            };
            let is_spent = |writer: &SegmentWriter| {
                !writer.has_room() || !writer.has_all_its_disks() || writer.sizing != sizing
            };
            if self.writer.as_ref().is_some_and(is_spent) {
                if unsynced > 0 {
                    return Step::Sync;
                }
                self.writer = None;
            }
            let cursor = backlog.durable + unsynced;
            let stripe_bytes =
                self.writer.as_ref().map_or(new_stripe_bytes, |it| it.segment().stripe_bytes());
            backlog.stripe_bytes = stripe_bytes;
            let has_stripe = backlog.end - cursor >= stripe_bytes;
            let can_serve =
                backlog.wanted > backlog.served && cursor + stripe_bytes > backlog.wanted;
            let is_last = backlog.is_closed() && !has_stripe;
            if unsynced > 0 && (can_serve || is_last || unsynced >= self.spans.batch_bytes()) {
                return Step::Sync;
            }
            if can_serve && !is_last {
                backlog.served = backlog.wanted;
                span.progress.notify_all();
            }
            if has_stripe {
                return Step::Push(cursor, sizing);
            } else if is_last && cursor < backlog.end {
                return Step::Finish(cursor..backlog.end);
            } else if is_last {
                return Step::Stop;
            }
            backlog.failure = None;
            backlog.wake_at = cursor + stripe_bytes;
            span.work.wait(&mut backlog.inner);
        }
    }

    fn begin(&self, offset: u64, sizing: Sizing) -> io::Result<SegmentWriter> {
        let start = Address { span: self.span.id, offset };
        let (allocator, spec) = (&self.spans.allocator, self.spans.allocator.space.spec());
        let mut writer = SegmentWriter::begin(allocator, start, &spec, sizing, Purpose::UserWrite)?;
        if self.failed_attempts >= IMPATIENT_ATTEMPTS {
            writer.wait_for_late_disks();
        }
        Ok(writer)
    }

    fn push(&mut self, offset: u64, sizing: Sizing) -> io::Result<()> {
        match &mut self.writer {
            Some(writer) => push_stripe(writer, &self.span, u64::MAX),
            // The disks may allow only a code with other stripes, so the next step looks again.
            None => self.begin(offset, sizing).map(|writer| self.writer = Some(writer)),
        }
    }

    fn finish(&mut self, offsets: Range<u64>) -> io::Result<()> {
        self.writer = None;
        let writer = self.begin(offsets.start, Sizing::Fitted(offsets.end - offsets.start))?;
        let writer = self.writer.insert(writer);
        while writer.end() < offsets.end {
            push_stripe(writer, &self.span, offsets.end)?;
        }
        self.sync()
    }

    fn sync(&mut self) -> io::Result<()> {
        let writer = self.writer.as_mut().expect("there is something to sync");
        let (bytes, segment) = (writer.unsynced_bytes(), writer.sync()?);
        // The catalog first: a reader who misses the backlog must find the segment.
        self.spans.allocator.catalog.install(segment);
        self.failed_attempts = 0;
        self.spans.release(bytes);
        let mut backlog = self.span.backlog.lock();
        backlog.advance(writer.end());
        backlog.failure = None;
        self.span.progress.notify_all();
        Ok(())
    }

    fn recover(&mut self, error: &io::Error) {
        let had_disks = self.writer.take().is_some();
        self.spans.allocator.space.refresh();
        self.failed_attempts += 1;
        if had_disks && self.failed_attempts < QUIET_ATTEMPTS {
            return;
        }
        let mut backlog = self.span.backlog.lock();
        if backlog.failure.replace((error.kind(), error.to_string())).is_none() {
            log::warn!("written data waits in memory: {error}");
        }
        backlog.failures += 1;
        self.span.progress.notify_all();
        self.span.work.wait_for(&mut backlog.inner, RETRY_EVERY);
    }
}

fn push_stripe(writer: &mut SegmentWriter, span: &OpenSpan, end: u64) -> io::Result<()> {
    let start = writer.end();
    let len = (end - start).min(writer.segment().stripe_bytes()) as usize;
    writer.push(len, |at, into| span.backlog.lock().copy(start + at as u64, into))
}
