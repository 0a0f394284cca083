//! Reads a segment back. What is wrong goes to the damage log, and what is lost to the rows.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::SegmentEditor;
use crate::format::Address;
use crate::fs::{Maintenance, SpanUsage};
use crate::jobs::scheduler::Throttle;
use crate::meta::Usage;
use crate::store::{Gaps, Store, report_short_shards, verify, verify_sample};

pub struct Verifier {
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
    pub editor: Arc<SegmentEditor>,
    /// Segments that have been read whole since the last reset.
    pub verified: Mutex<HashSet<u64>>,
    /// Spans in which files were found to have lost bytes, and their usage at that time.
    pub known_damaged: Mutex<HashMap<u64, Usage>>,
}

impl Verifier {
    pub fn run(&self, start: Address, throttle: &Throttle) -> io::Result<()> {
        let Some(segment) = self.store.catalog.find(start) else { return Ok(()) };
        let gaps = verify(&self.store.stripes, &segment, &|bytes| throttle.done(bytes))?;
        self.known_damaged.lock().remove(&start.span);
        self.editor.note_losses(&segment, &gaps)?;
        gaps.require_available()?;
        if self.store.catalog.owner_of(&segment).is_none() {
            self.fs.losses.keep_only(&segment, &gaps.lost)?;
            self.verified.lock().insert(segment.id);
        }
        Ok(())
    }

    /// The same for a scrub that is to cost little. In buckets it checks the shards' lengths and one
    /// stripe, and reads more only if some data seems lost.
    pub fn run_routinely(&self, start: Address, throttle: &Throttle) -> io::Result<()> {
        let store = &self.store;
        if let Some(segment) = store.catalog.find(start).filter(|it| store.is_in_buckets(it))
            && self.fs.losses.in_span(start.span)?.is_empty()
        {
            if !segment.is_readable_on(&store.disks.readable()) {
                return Err(Gaps::awaits_disks());
            }
            report_short_shards(store, std::slice::from_ref(&segment))?;
            if verify_sample(&store.stripes, &segment) {
                throttle.report(segment.length);
                return throttle.done(0);
            }
        }
        self.run(start, throttle)
    }

    /// Whether some file has bytes among those that a span has lost. It must have lost some.
    pub fn has_damaged_files(&self, span: &SpanUsage) -> io::Result<bool> {
        let is_known = self.known_damaged.lock().get(&span.id) == Some(&span.usage);
        let has_some = is_known || self.fs.losses.hit_a_file(span.id)?;
        self.known_damaged.lock().extend(has_some.then_some((span.id, span.usage)));
        Ok(has_some)
    }
}
