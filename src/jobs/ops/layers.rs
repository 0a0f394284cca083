//! Sheds a segment's lower layers, or gives it others, while its data stays where it is.

use std::io;
use std::sync::Arc;

use itertools::Itertools;

use super::SegmentEditor;
use crate::format::{Address, Features, Layout};
use crate::jobs::scheduler::Throttle;
use crate::store::{Segment, changed_layout, report_short_shards, write_lower_layers};

pub struct LayerChanger {
    pub editor: Arc<SegmentEditor>,
}

impl LayerChanger {
    /// A segment at rest, and the description that its policy asks for now, if that has the
    /// same first files.
    fn look_up(&self, start: Address) -> io::Result<Option<(Arc<Segment>, Layout)>> {
        let store = &self.editor.store;
        let Some(segment) = self.editor.at_rest(start)? else { return Ok(None) };
        let target = store
            .space
            .classes()
            .spec_in(&segment.policy, &segment.class)
            .narrowed(segment.spec().nodes());
        Ok(changed_layout(&store.allocator, &segment, &target).map(|layout| (segment, layout)))
    }

    /// The lower layers may be all that makes up for a column, so they go only from a whole segment.
    fn require_whole(&self, segment: &Segment) -> io::Result<()> {
        let SegmentEditor { store, fs, .. } = &*self.editor;
        let has_losses = !fs.losses.in_span(segment.start.span)?.is_empty();
        if !has_losses && store.damage.has_all_columns(segment) { Ok(()) } else { Err(not_whole()) }
    }

    fn adopt(&self, segment: &Segment, changed: &Segment) -> io::Result<()> {
        self.require_whole(segment)?;
        if self.editor.store.damage.adopt_layers(changed) { Ok(()) } else { Err(not_whole()) }
    }

    /// Writes nothing but the commit.
    pub fn shed(&self, starts: &[Address], throttle: &Throttle) -> io::Result<()> {
        let SegmentEditor { store, fs, .. } = &*self.editor;
        fs.syncer.record_features(&[Features::CHANGED_LAYERS])?;
        // One that has to wait must not hold up the others, which make room.
        let (found, mut errors): (Vec<_>, Vec<_>) =
            starts.iter().map(|&start| self.look_up(start)).partition_result();
        let found = found.into_iter().flatten().filter(|it| it.1.second_file_sectors() == 0);
        let mut edits =
            found.map(|(it, layout)| (it.clone(), it.with_layout(layout))).collect_vec();
        report_short_shards(store, &edits.iter().map(|it| it.0.clone()).collect_vec())?;
        edits.retain(|(old, new)| self.adopt(old, new).map_err(|it| errors.push(it)).is_ok());
        self.editor.commit(&edits)?;
        store.space.refresh();
        throttle.report(edits.iter().map(|(segment, _)| segment.length).sum());
        errors.pop().map_or(Ok(()), Err)
    }

    /// Reads the data once, and writes the lower layers that its code is to have.
    pub fn add(&self, start: Address, throttle: &Throttle) -> io::Result<()> {
        let SegmentEditor { store, fs, .. } = &*self.editor;
        let found = self.look_up(start)?.filter(|(_, layout)| layout.second_file_sectors() > 0);
        let Some((segment, layout)) = found else { return Ok(()) };
        let changed = segment.with_layout(layout);
        if !store.space.can_grow_by(
            &segment.class,
            changed.stored_bytes().saturating_sub(segment.stored_bytes()),
        ) {
            let why = "the pool has no room for a further layer";
            return Err(io::Error::new(io::ErrorKind::StorageFull, why));
        }
        fs.syncer.record_features(&[Features::SPLIT_SHARDS, Features::CHANGED_LAYERS])?;
        report_short_shards(store, std::slice::from_ref(&segment))?;
        self.require_whole(&segment)?;
        let write = || {
            let carriers =
                match write_lower_layers(store, &segment, &changed, &|it| throttle.done(it))? {
                    Ok(carriers) => carriers,
                    Err(gaps) => return self.editor.require_complete(&segment, &gaps),
                };
            let changed = changed.with_parked(carriers);
            let discard = |_: &_| changed.carriers().for_each(|carrier| store.discard(carrier));
            self.adopt(&segment, &changed).inspect_err(discard)?;
            self.editor.commit(&[(segment.clone(), changed)])
        };
        write().inspect_err(|_| self.editor.leave_to_sweep(segment.shards().map(|it| it.1)))
    }
}

fn not_whole() -> io::Error {
    io::Error::other("a segment keeps its layers while it lacks a column")
}
