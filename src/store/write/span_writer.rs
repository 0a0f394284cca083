//! One whole span, written from front to back under a policy, for a job.
//!
//! What compressed bytes come to is not known beforehand. Their whole stripes go to one segment,
//! and the rest to another that fits it.

use std::io::{self, Write};
use std::sync::Arc;

use super::SegmentStream;
use crate::format::{
    Address, Compression, FIRST_FRAMED_OFFSET, FRAME_BYTES, Frame, FrameAt, FramesRow,
    looks_like_noise,
};
use crate::store::{Policy, Purpose, Segment, Store, Target};

/// So many stripes' worth of frames tell how long all will be.
const SAMPLED_STRIPES: u64 = 3;

/// Is shown each new segment, and about how long the span gets, before anything is written to it.
pub type Approval<'a> = &'a dyn Fn(&Segment, u64) -> io::Result<()>;

/// Dropping it before [`Self::finish`] deletes what it wrote.
pub struct SpanWriter<'a> {
    store: &'a Store,
    target: Target,
    approve: Approval<'a>,
    /// The address of the next byte, and how many there are in all.
    next: Address,
    bytes: u64,
    frames: Vec<FrameAt>,
    /// Frames that no segment has got, and how much came before them.
    pending: Vec<u8>,
    written_bytes: u64,
    sample_bytes: u64,
    stream: Option<SegmentStream>,
}

/// Its segments are durable, and not in the catalog.
pub struct WrittenSpan {
    pub segments: Vec<Arc<Segment>>,
    pub frames: Vec<FramesRow>,
}

impl Policy {
    /// The address that a span's first byte has for extents.
    pub fn first_address(&self, span: u64) -> Address {
        let is_framed = self.compression != Compression::Off;
        Address { span, offset: if is_framed { FIRST_FRAMED_OFFSET } else { 0 } }
    }
}

impl<'a> SpanWriter<'a> {
    pub fn begin(
        store: &'a Store,
        (span, target): (u64, Target),
        bytes: u64,
        approve: Approval<'a>,
    ) -> io::Result<Self> {
        let policy = &target.policy;
        let stripe_bytes =
            store.allocator.layout(&store.space.spec_at_hand(policy))?.payload_bytes();
        let (frames, pending, written_bytes, stream) = Default::default();
        let mut writer = Self {
            store,
            approve,
            next: policy.first_address(span),
            target,
            bytes,
            frames,
            pending,
            written_bytes,
            sample_bytes: SAMPLED_STRIPES * stripe_bytes,
            stream,
        };
        if !writer.next.is_framed() {
            writer.stream = Some(writer.begin_segment(bytes)?);
        }
        Ok(writer)
    }

    fn begin_segment(&self, bytes: u64) -> io::Result<SegmentStream> {
        let (allocator, start) =
            (&self.store.allocator, Address { offset: self.written_bytes, ..self.next });

        let stream = SegmentStream::begin(allocator, start, &self.target, bytes, Purpose::Job)?;
        (self.approve)(stream.segment(), self.written_bytes + bytes).map(|()| stream)
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        match &mut self.stream {
            Some(stream) if !self.next.is_framed() => stream.write_all(bytes),
            _ => bytes.chunks(FRAME_BYTES).try_for_each(|bytes| self.write_frame(bytes)),
        }
    }

    fn write_frame(&mut self, bytes: &[u8]) -> io::Result<()> {
        // No sample judges them: a copy that shrinks less than its source could fill the pool.
        let pack = || self.target.policy.compression.pack(self.next, bytes);
        let packed = (!looks_like_noise(bytes)).then(pack).flatten();
        let plain = (Frame::Plain(bytes.len() as u32), bytes);
        let (frame, stored) = packed.as_ref().map_or(plain, |it| (it.0, &it.1));
        FrameAt::push(&mut self.frames, self.next.span, frame);
        self.pending.extend_from_slice(stored);
        self.next = self.next.plus(frame.len());

        let (done, pending) = (self.next.offset - FIRST_FRAMED_OFFSET, self.pending.len() as u64);
        if self.stream.is_none() && pending >= self.sample_bytes && done < self.bytes {
            let expected = pending as f64 / done as f64 * self.bytes as f64;
            self.stream = Some(self.begin_segment(expected as u64)?);
        }
        if let Some(stream) = &mut self.stream {
            let whole = pending - pending % stream.segment().stripe_bytes();
            stream.write_all(self.pending.drain(..whole as usize).as_slice())?;
            self.written_bytes += whole;
        }
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<WrittenSpan> {
        let is_used = self.written_bytes > 0 || !self.next.is_framed();
        let first =
            self.stream.take().filter(|_| is_used).map(SegmentStream::finish).transpose()?;
        let write_rest = || {
            let mut stream = self.begin_segment(self.pending.len() as u64)?;
            stream.write_all(&self.pending).and_then(|()| stream.finish())
        };
        let rest = (!self.pending.is_empty()).then(write_rest).transpose();
        let rest = rest.inspect_err(|_| first.iter().for_each(|it| self.store.discard(it)))?;
        Ok(WrittenSpan {
            segments: first.into_iter().chain(rest).collect(),
            frames: self.frames.chunks(FramesRow::MAX_FRAMES).map(FramesRow::new).collect(),
        })
    }
}
