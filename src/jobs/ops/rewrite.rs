//! Copies the bytes that are still of use out of some spans, and points their extents at the copy.
//!
//! The copy is durable before any extent names it, and the old spans go only once none names them.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

use itertools::Itertools;
use parking_lot::Mutex;

use super::{order_upload, upload_order};
use crate::buffer::Buffer;
use crate::format::Loss;
use crate::fs::{Maintenance, Move, Moves, SpanUsage};
use crate::jobs::JobName;
use crate::jobs::drop_spans::DropSpans;
use crate::jobs::scheduler::{JobControl, Task, Throttle};
use crate::store::{Footprint, Segment, SpanWriter, Store, Stretch, Target};

/// Less than this part of a span in buckets is not worth objects of its own.
const LEAST_UPLOAD_SHARE: u64 = 16;

pub struct Rewriter {
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
    pub drops: Arc<DropSpans>,
    /// Spans that it has written since the last reset. They are as good as the disks allow.
    pub fresh: Mutex<HashSet<u64>>,
    /// Spans with losses out of which all that can be read has been copied since the last reset.
    pub rescued: Mutex<HashSet<u64>>,
}

impl Rewriter {
    /// Copies what is alive in some spans of one policy to new ones, and drops them.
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

    /// Copies what can be read out of a span with losses, whose columns must stay where they are.
    pub fn rescue(self: &Arc<Self>, job: JobName, SpanUsage { id, used, .. }: SpanUsage) -> Task {
        let this = self.clone();
        Task::new(job, ("rescue", id), used, move |throttle| {
            this.move_out(job, &[id], &this.fs.losses.in_span(id)?, throttle)?;
            this.rescued.lock().insert(id);
            Ok(())
        })
    }

    pub fn has_rescued(&self, span: u64) -> bool {
        self.rescued.lock().contains(&span)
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
        let (store, bytes) = (&self.store, moves.bytes());
        let spans: Vec<u64> = moves.sources().map(|(span, _)| span).dedup().collect();
        let approve = |new: &Segment, bytes| self.require_improvement(&spans, new, bytes, job);
        let target = self.target(job, moves, &spans, throttle.control)?;
        let (class, classes) = (&moves.policy.class, store.space.classes());
        if classes.uploads(&moves.policy)
            && target.routes[0].class != *class
            && upload_order(&self.fs, class)? > 0
        {
            // The copy is newer than the order, and its bytes may not be.
            order_upload(store, &self.fs, class)?;
        }
        let mut writer = SpanWriter::begin(store, (moves.start.span, target), bytes, &approve)?;
        let mut pieces = moves.pieces().into_iter().peekable();
        let window_bytes = store.stripes.memory.job_window_bytes();
        for at in (0..bytes).step_by(window_bytes as usize) {
            let mut window = Buffer::dirty((bytes - at).min(window_bytes) as usize);
            let (mut left, mut some) = (window.len() as u64, Vec::new());
            while let Some(piece) = pieces.peek_mut().filter(|_| left > 0) {
                let len = piece.len.min(left);
                some.push(Move { len, ..*piece });
                (piece.from, piece.len, left) = (piece.from.plus(len), piece.len - len, left - len);
                pieces.next_if(|piece| piece.len == 0);
            }
            let (stretches, mut rest) = (self.fs.relocator.locate(&some)?, &mut window[..]);
            let with_room =
                |it| (it, rest.split_off_mut(..Stretch::len(it) as usize).expect("it fits"));
            store.reader.read_in_bulk(stretches.iter().map(with_room).collect())?;
            writer.write(&window)?;
            throttle.done(window.len() as u64)?;
        }
        let written = writer.finish()?;
        store.catalog.replace(&[], &written.segments);
        self.fresh.lock().insert(moves.start.span);
        self.fs.relocator.record_frames(&written.frames)
    }

    /// Bytes for buckets go there if they are uploaded, come from there, or follow their settings in
    /// numbers that make large objects. Other copies of them wait on local disks.
    fn target(
        &self,
        job: JobName,
        moves: &Moves,
        spans: &[u64],
        control: &JobControl,
    ) -> io::Result<Target> {
        let (Store { allocator, catalog, space, .. }, policy) = (&*self.store, &moves.policy);
        let classes = space.classes();
        if !classes.uploads(policy) {
            return Ok(allocator.target(policy));
        }
        let (old, least) = (
            spans.iter().flat_map(|span| catalog.of_span(*span)).collect_vec(),
            allocator.bucket_span_bytes / LEAST_UPLOAD_SHARE,
        );
        let follows = old.len() < spans.len() || old.iter().any(|it| it.policy != *policy);
        let uploads = match follows {
            true => moves.bytes() >= least || space.available_for(policy) < 2 * least,
            false => job == JobName::Upload || old.iter().any(|it| classes.is_remote(&it.class)),
        };
        if uploads && follows && control.is_paused(JobName::Upload) {
            return Err(io::Error::other("uploads are paused"));
        }
        Ok(if uploads {
            Target { policy: policy.clone(), routes: vec![classes.own_route(policy)] }
        } else {
            allocator.target(policy)
        })
    }

    /// The disks at hand may allow only a code that protects less, or that wastes the gain.
    fn require_improvement(
        &self,
        spans: &[u64],
        new: &Segment,
        bytes: u64,
        job: JobName,
    ) -> io::Result<()> {
        let old: Vec<_> = spans.iter().flat_map(|span| self.store.catalog.of_span(*span)).collect();
        let (roster, own) = (
            self.fs.durable.roster(),
            self.store.space.classes().route_from(&new.policy, &new.class),
        );
        // Columns on disks that may come back count.
        let protection = |segment: &Segment| {
            let may_return = |disk| roster.member(disk).is_some_and(|it| it.is_at_path);
            Footprint::of(segment).margin(&may_return).max(0) as usize
        };
        // Bytes that are in no segment yet have their copies in the journal.
        let is_open = spans.iter().any(|span| self.store.spans.is_open(*span));
        let needed = old.iter().map(|segment| protection(segment)).max().unwrap_or(0);
        if new.spec().tolerance()
            < if is_open { usize::MAX } else { needed }.min(own.spec.tolerance())
        {
            return Err(io::Error::other("too few disks take writes to protect a copy as well"));
        }
        let freed: f64 = old.iter().map(|it| it.stored_bytes() as f64).sum();
        let is_in_place = old.iter().all(|it| it.class == new.class);
        if job == JobName::Compact && is_in_place && bytes as f64 / new.spec().rate() > freed {
            return Err(io::Error::other(
                "too few disks have room for a copy that takes less space",
            ));
        }
        // It would otherwise be copied again and again.
        let is_in_vain = || {
            old.iter().all(|it| it.policy == new.policy && it.class == new.class)
                && spans.iter().all(|span| self.fresh.lock().contains(span))
        };
        if job == JobName::Convert && new.class != own.class && is_in_vain() {
            return Err(io::Error::other(format!(
                "too few disks of the class {} are there and have room",
                own.class
            )));
        }
        Ok(())
    }
}
