//! Copies the bytes that are still of use out of some spans, and points their extents at the copy.
//!
//! The copy is durable before any extent names it, and the old spans go only once none names them.

use std::collections::HashSet;
use std::io::{self, Write};
use std::sync::Arc;

use flexfs::code::Spec;
use itertools::Itertools;
use parking_lot::Mutex;

use crate::buffer::Buffer;
use crate::format::{Address, Loss};
use crate::fs::{Maintenance, Move, Moves, SpanUsage};
use crate::jobs::JobName;
use crate::jobs::drop_spans::DropSpans;
use crate::jobs::scheduler::{Task, Throttle};
use crate::store::{Footprint, Purpose, Segment, SegmentStream, Store, read_scattered};

pub struct Rewriter {
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
    pub drops: Arc<DropSpans>,
    /// Spans that it has written since the last reset. They are as good as the disks allow.
    pub fresh: Mutex<HashSet<u64>>,
}

impl Rewriter {
    /// Copies what is alive in some spans to new ones, and drops them.
    pub fn task(self: &Arc<Self>, job: JobName, spans: &[SpanUsage]) -> Task {
        let ids: Vec<u64> = spans.iter().map(|span| span.id).collect();
        let (bytes, this) = (spans.iter().map(|span| span.used).sum(), self.clone());
        Task::new(job, ("rewrite", ids.clone()), bytes, move |throttle| {
            this.move_out(job, &ids, &[], throttle)?;
            this.drops.run(&ids)?;
            this.fresh.lock().retain(|span| !ids.contains(span));
            Ok(())
        })
    }

    /// Lost bytes keep their extents, so they go on giving EIO, and come back with their disk.
    pub fn move_out(
        &self,
        job: JobName,
        spans: &[u64],
        losses: &[Loss],
        throttle: &Throttle,
    ) -> io::Result<()> {
        for &span in spans.iter().filter(|span| self.store.spans.is_open(**span)) {
            self.fs.syncer.close_span(span)?;
        }
        self.fs.relocator.move_out(spans, losses, |moves| self.copy(job, moves, throttle))
    }

    /// Writes the new span, and puts it in the catalog.
    pub fn copy(&self, job: JobName, moves: &Moves, throttle: &Throttle) -> io::Result<()> {
        let (store, bytes, start) =
            (&self.store, moves.bytes(), Address { span: moves.span, offset: 0 });
        let mut stream =
            SegmentStream::begin(&store.allocator, start, &store.spec(), bytes, Purpose::Job)?;
        let spans: Vec<u64> = moves.sources().map(|(span, _)| span).dedup().collect();
        self.require_improvement(&spans, stream.spec(), bytes, job)?;
        let mut pieces = moves.pieces().into_iter().peekable();
        let window_bytes = store.stripes.memory.job_window_bytes();
        for at in (0..bytes).step_by(window_bytes as usize) {
            let mut window = Buffer::dirty((bytes - at).min(window_bytes) as usize);
            let (mut rest, mut reads) = (&mut window[..], Vec::new());
            while let Some(Move { from, len, .. }) = pieces.peek_mut().filter(|_| !rest.is_empty())
            {
                let (into, after) = rest.split_at_mut(rest.len().min(*len as usize));
                let count = into.len() as u64;
                reads.push((*from, into));
                (*from, *len, rest) = (from.plus(count), *len - count, after);
                pieces.next_if(|piece| piece.len == 0);
            }
            read_scattered(&store.stripes, &store.catalog, reads)?;
            stream.write_all(&window)?;
            throttle.done(window.len() as u64)?;
        }
        store.catalog.install(stream.finish()?);
        self.fresh.lock().insert(moves.span);
        Ok(())
    }

    /// The disks at hand may allow only a code that protects less, or that wastes the gain.
    fn require_improvement(
        &self,
        spans: &[u64],
        new: &Spec,
        bytes: u64,
        job: JobName,
    ) -> io::Result<()> {
        let old: Vec<_> = spans.iter().flat_map(|span| self.store.catalog.of_span(*span)).collect();
        let roster = self.fs.durable.roster();
        // Columns on disks that may come back count.
        let protection = |segment: &Segment| {
            let may_return = |disk| roster.member(disk).is_some_and(|it| it.is_at_path);
            Footprint::of(segment).margin(&may_return).max(0) as usize
        };
        let needed = old.iter().map(|segment| protection(segment)).max().unwrap_or(0);
        if new.tolerance() < needed.min(self.store.spec().tolerance()) {
            return Err(io::Error::other("too few disks take writes to protect a copy as well"));
        }
        let freed: f64 = old.iter().map(|it| it.stored_bytes() as f64).sum();
        if job == JobName::Compact && bytes as f64 / new.rate() > freed {
            return Err(io::Error::other(
                "too few disks have room for a copy that takes less space",
            ));
        }
        Ok(())
    }
}
