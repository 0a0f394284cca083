//! Cuts the bytes of an open span into frames, and gives those to its backlog in their order.
//!
//! Threads of their own compress them. Whoever needs a frame sooner does that itself, so nobody
//! depends on those threads.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use crossbeam::channel::{Sender, bounded};

use super::OpenSpans;
use super::backlog::OpenSpan;
use crate::format::{Address, FIRST_FRAMED_OFFSET, FRAME_BYTES, Frame, FrameAt, FramesRow, Screen};
use crate::lock::{Rank, Ranked, RankedMutex};
use crate::store::read::Stretch;

/// Each commit may cut a short frame. This bounds the memory that their list takes.
const MAX_FRAMES: usize = 64 << 10;
const MAX_THREADS: usize = 8;
/// Two of the kernel's longest writes. Beyond that, writers compress too.
const MAX_QUEUED_FRAMES: usize = 32;

pub struct Framer {
    spans: Arc<OpenSpans>,
    state: RankedMutex<State>,
    screen: Screen,
}

/// All positions are offsets as extents name them.
struct State {
    /// Those that the backlog has got.
    frames: Vec<FrameAt>,
    /// What comes after them, and then the start of the next frame.
    waiting: VecDeque<Arc<Waiting>>,
    open: Vec<u8>,
    end: u64,
    limit: u64,
}

struct Waiting {
    start: Address,
    bytes: Vec<u8>,
    /// None if they do not shrink.
    packed: OnceLock<Option<(Frame, Vec<u8>)>>,
}

/// The threads, which start with the first frame.
#[derive(Default)]
pub struct Compressors(OnceLock<Sender<(Arc<OpenSpan>, Arc<Waiting>)>>);

impl Compressors {
    fn take(&self, span: &Arc<OpenSpan>, frame: Arc<Waiting>) {
        let pack = |(span, frame): (Arc<OpenSpan>, Arc<Waiting>)| {
            frame.pack(&span);
            span.framer.iter().for_each(|framer| framer.pass_on(&span, &mut framer.state.lock()));
        };
        let queue = self.0.get_or_init(|| {
            let (queue, frames) = bounded(MAX_QUEUED_FRAMES);
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            for frames in std::iter::repeat_n(frames, cores.min(MAX_THREADS)) {
                let thread = std::thread::Builder::new().name("compressor".into());
                let _ = thread.spawn(move || frames.into_iter().for_each(pack));
            }
            queue
        });
        queue.try_send((span.clone(), frame)).unwrap_or_else(|full| pack(full.into_inner()));
    }
}

impl Waiting {
    /// Waits for another thread that is at it.
    fn pack(&self, span: &OpenSpan) {
        let screen = &span.framer.as_ref().expect("only a framer makes frames").screen;
        self.packed.get_or_init(|| screen.pack(span.policy.compression, self.start, &self.bytes));
    }
}

impl State {
    fn framed_until(&self) -> u64 {
        self.frames.last().map_or(FIRST_FRAMED_OFFSET, |last| last.offsets().end)
    }

    fn open_from(&self) -> u64 {
        self.end - self.open.len() as u64
    }

    /// Ends the open frame, which must hold something.
    fn cut(&mut self, span: u64, is_tried: bool) -> Arc<Waiting> {
        let (start, bytes) =
            (Address { span, offset: self.open_from() }, std::mem::take(&mut self.open));
        let packed = if is_tried { OnceLock::new() } else { None.into() };
        let frame = Arc::new(Waiting { start, bytes, packed });
        self.waiting.push_back(frame.clone());
        frame
    }

    /// The indexes of the frames that overlap some offsets.
    fn overlapping(&self, offsets: &Range<u64>) -> Range<usize> {
        let first = self.frames.partition_point(|it| it.offsets().end <= offsets.start);
        first..self.frames.partition_point(|it| it.start.offset < offsets.end).max(first)
    }
}

impl Framer {
    /// No frame is longer than its bytes, so a backlog with the same limit has room for all.
    pub fn new(spans: Arc<OpenSpans>, limit_bytes: u64) -> Self {
        let (frames, waiting, open) = Default::default();
        let (end, limit) = (FIRST_FRAMED_OFFSET, FIRST_FRAMED_OFFSET + limit_bytes);
        let state = State { frames, waiting, open, end, limit };
        Self { spans, state: Ranked::new(Rank::Frames, state), screen: Screen::default() }
    }

    pub fn is_closed(&self) -> bool {
        let state = self.state.lock();
        state.end == state.limit
    }

    /// Takes as much as fits below the limit, and returns the offsets that this gets.
    pub fn append(&self, span: &Arc<OpenSpan>, bytes: &[u8]) -> Range<u64> {
        let (mut state, mut cut) = (self.state.lock(), Vec::new());
        if state.frames.len() >= MAX_FRAMES {
            state.limit = state.end;
        }
        let offsets = state.end..state.limit.min(state.end + bytes.len() as u64);
        let mut rest = &bytes[..(offsets.end - offsets.start) as usize];
        while !rest.is_empty() {
            let (piece, after) = rest.split_at(rest.len().min(FRAME_BYTES - state.open.len()));
            (rest, state.end) = (after, state.end + piece.len() as u64);
            let admits = |bytes: &[u8]| self.screen.admits(span.policy.compression, bytes);
            let is_tried = (piece.len() == FRAME_BYTES).then(|| admits(piece));
            if is_tried == Some(false) && state.waiting.is_empty() {
                FrameAt::push(&mut state.frames, span.id, Frame::Plain(FRAME_BYTES as u32));
                span.store(piece);
                continue;
            }
            let room = FRAME_BYTES - state.open.len();
            state.open.reserve_exact(room);
            state.open.extend_from_slice(piece);
            if state.open.len() == FRAME_BYTES {
                let is_tried = is_tried.unwrap_or_else(|| admits(&state.open));
                cut.extend(Some(state.cut(span.id, is_tried)).filter(|_| is_tried));
                self.pass_on(span, &mut state);
            }
        }
        let is_full = state.end == state.limit;
        drop(state);
        cut.into_iter().for_each(|frame| self.spans.compressors.take(span, frame));
        if is_full {
            span.close();
        }
        offsets
    }

    /// Gives the backlog the frames that are ready, and have none before them that is not.
    fn pass_on(&self, span: &OpenSpan, state: &mut State) {
        while let Some(first) = state.waiting.front().cloned()
            && let Some(packed) = first.packed.get()
        {
            let plain = (Frame::Plain(first.bytes.len() as u32), &first.bytes);
            let (frame, stored) = packed.as_ref().map_or(plain, |it| (it.0, &it.1));
            FrameAt::push(&mut state.frames, span.id, frame);
            span.store(stored);
            self.spans.note_savings(frame.len() - frame.stored_len());
            state.waiting.pop_front();
        }
    }

    /// Returns once the backlog has got all that lies before an offset.
    pub fn seal(&self, span: &OpenSpan, until: u64) {
        let mut state = self.state.lock();
        if state.open_from() < until && !state.open.is_empty() {
            let is_tried = self.screen.admits(span.policy.compression, &state.open);
            state.cut(span.id, is_tried);
        }
        let due = state.waiting.iter().take_while(|it| it.start.offset < until);
        let due: Vec<_> = due.cloned().collect();
        drop(state);
        // From the end, since the threads begin at the front.
        due.iter().rev().for_each(|frame| frame.pack(span));
        self.pass_on(span, &mut self.state.lock());
    }

    /// It takes no more, and the backlog has got all when this returns.
    pub fn close(&self, span: &OpenSpan) {
        let mut state = self.state.lock();
        state.limit = state.end;
        drop(state);
        self.seal(span, u64::MAX);
    }

    /// How far the bytes can be read from what is durable.
    pub fn durable_until(&self, span: &OpenSpan) -> u64 {
        let (state, durable) = (self.state.lock(), span.backlog.lock().durable);
        let first = state.frames.get(state.frames.partition_point(|it| it.stored().end <= durable));
        first.map_or(state.framed_until(), |it| it.depending_on(&(durable..u64::MAX)).start)
    }

    /// The frames that hold some sealed offsets.
    pub fn frames(&self, offsets: &Range<u64>) -> Vec<FrameAt> {
        let state = self.state.lock();
        state.frames[state.overlapping(offsets)].into()
    }

    /// The rows that name those frames. They may name later ones too.
    pub fn rows(&self, offsets: &Range<u64>) -> Vec<FramesRow> {
        const EACH: usize = FramesRow::MAX_FRAMES;
        let state = self.state.lock();
        let Range { start, end } = state.overlapping(offsets);
        let groups = state.frames.chunks(EACH).take(end.div_ceil(EACH)).skip(start / EACH);
        groups.map(FramesRow::new).collect()
    }

    /// Adds where some of its bytes are now.
    pub fn locate(&self, offsets: &Range<u64>, stretches: &mut Vec<Stretch>) {
        let state = self.state.lock();
        let frames = &state.frames[state.overlapping(offsets)];
        stretches.extend(frames.iter().map(|frame| Stretch::of(frame, offsets)));
        let waiting = state.waiting.iter().map(|it| (it.start.offset, &it.bytes));
        for (start, bytes) in waiting.chain([(state.open_from(), &state.open)]) {
            let at = |offset: u64| offset.saturating_sub(start).min(bytes.len() as u64) as usize;
            let part = &bytes[at(offsets.start)..at(offsets.end)];
            stretches.extend((!part.is_empty()).then(|| Stretch::InMemory(part.into())));
        }
    }
}
