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
/// A stream that has paused for this long gives back the room that was set aside for it.
const TRIM_AFTER: Duration = Duration::from_secs(2);

pub struct Flusher {
    spans: Arc<OpenSpans>,
    span: Arc<OpenSpan>,
    writer: Option<SegmentWriter>,
    failed_attempts: u32,
}

enum Step {
    /// Start a segment at this offset.
    Begin(u64, Sizing),
    /// Encode the whole stripes that wait. They are a stream's if many come between syncs.
    WriteRun {
        is_stream: bool,
    },
    Sync,
    Trim,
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
                Step::Begin(offset, sizing) => self.begin(offset, sizing).map(drop),
                Step::WriteRun { is_stream } => self.write_run(is_stream),
                Step::Trim => self.trim(),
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
        let (span, mut has_paused) = (self.span.clone(), false);
        loop {
            let Range { start: short_stripe_bytes, end: usual_stripe_bytes } =
                self.spans.stripe_bytes_of(&span);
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
                true => (Sizing::Short, short_stripe_bytes),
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
            // Writers are refused until a sync shows that a failure is over.
            let is_due = || {
                backlog.failure.is_some()
                    || self.writer.as_ref().is_some_and(SegmentWriter::is_due_for_a_sync)
            };
            if unsynced > 0 && (can_serve || is_last || is_due()) {
                return Step::Sync;
            }
            if can_serve && !is_last {
                backlog.served = backlog.wanted;
                span.progress.notify_all();
            }
            let run_bytes = self.spans.run_bytes().max(stripe_bytes);
            let is_stream = backlog.end - backlog.durable >= self.spans.least_stream_bytes();
            if backlog.end - cursor >= run_bytes || (has_stripe && backlog.is_flushing()) {
                return match self.writer {
                    Some(_) => Step::WriteRun { is_stream },
                    // The disks may allow only a code with other stripes, so the next step looks again.
                    None => Step::Begin(cursor, sizing),
                };
            } else if is_last && cursor < backlog.end {
                return Step::Finish(cursor..backlog.end);
            } else if is_last {
                return Step::Stop;
            }
            backlog.failure = None;
            backlog.wake_at = cursor + run_bytes;
            if !self.writer.as_ref().is_some_and(SegmentWriter::has_unused_room) {
                span.work.wait(&mut backlog.inner);
            } else if has_paused {
                return Step::Trim;
            } else {
                has_paused = span.work.wait_for(&mut backlog.inner, TRIM_AFTER).timed_out();
            }
        }
    }

    fn begin(&mut self, offset: u64, sizing: Sizing) -> io::Result<&mut SegmentWriter> {
        self.writer = None;
        let start = Address { span: self.span.id, offset };
        let (allocator, target) =
            (&self.spans.allocator, self.spans.allocator.target(&self.span.policy));
        let mut writer =
            SegmentWriter::begin(allocator, start, &target, sizing, Purpose::UserWrite)?;
        if self.failed_attempts >= IMPATIENT_ATTEMPTS {
            writer.wait_for_late_disks();
        }
        Ok(self.writer.insert(writer))
    }

    fn write_run(&mut self, is_stream: bool) -> io::Result<()> {
        let (writer, span) = (self.writer.as_mut().expect("a segment has begun"), &self.span);
        let goes_on = |writer: &SegmentWriter| {
            let (backlog, next) =
                (span.backlog.lock(), writer.end() + writer.segment().stripe_bytes());
            let is_at_hand = backlog.failure.is_none()
                && next <= backlog.end
                && (next <= backlog.wanted || !backlog.is_awaited);
            drop(backlog);
            is_at_hand
                && writer.has_room()
                && writer.has_all_its_disks()
                && !writer.is_due_for_a_sync()
        };
        self.spans.in_turn(|| {
            loop {
                if is_stream {
                    let limit = span.backlog.lock().limit;
                    writer.preallocate(limit - writer.end());
                }
                if push_stripe(writer, span, u64::MAX)? || !goes_on(writer) {
                    writer.end_run();
                    return io::Result::Ok(());
                }
            }
        })?;
        writer.drain()
    }

    fn trim(&mut self) -> io::Result<()> {
        let writer = self.writer.as_mut().expect("there is something to trim");
        writer.trim();
        writer.drain()
    }

    fn finish(&mut self, offsets: Range<u64>) -> io::Result<()> {
        let span = self.span.clone();
        let writer = self.begin(offsets.start, Sizing::Fitted(offsets.end - offsets.start))?;
        while writer.end() < offsets.end {
            push_stripe(writer, &span, offsets.end)?;
        }
        self.sync()
    }

    fn sync(&mut self) -> io::Result<()> {
        let writer = self.writer.as_mut().expect("there is something to sync");
        let mut backlog = self.span.backlog.lock();
        // The file may be complete, and `df` is then to show what it takes.
        let has_ended = backlog.end - writer.end() < writer.segment().stripe_bytes();
        if std::mem::take(&mut backlog.is_awaited) && has_ended {
            writer.trim();
        }
        drop(backlog);
        // The other spans of the batch are written first, so that one commit of the disks' own
        // journals serves them all.
        self.spans.in_turn(|| ());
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

fn push_stripe(writer: &mut SegmentWriter, span: &OpenSpan, end: u64) -> io::Result<bool> {
    let start = writer.end();
    let len = (end - start).min(writer.segment().stripe_bytes()) as usize;
    writer.push(len, |at, into| span.backlog.lock().copy(start + at as u64, into))
}
