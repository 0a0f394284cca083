//! Sheds a segment's lower layers, or gives it others, while its data stays where it is.

use std::io;
use std::sync::Arc;

use flexfs::code::Spec;

use super::SegmentEditor;
use crate::format::{Address, Features, Layout};
use crate::fs::target_of;
use crate::jobs::scheduler::Throttle;
use crate::store::{Segment, changed_layout, write_lower_layers};

pub struct LayerChanger {
    pub editor: Arc<SegmentEditor>,
}

impl LayerChanger {
    /// A segment at rest, and the description that the pool's code asks for now, if that has the
    /// same first files.
    fn look_up(&self, start: Address) -> io::Result<Option<(Arc<Segment>, Layout)>> {
        let store = &self.editor.store;
        let Some(segment) = self.editor.at_rest(start)? else { return Ok(None) };
        let target: Spec = target_of(segment.spec(), &store.spec(), 0);
        Ok(changed_layout(&store.allocator, &segment, &target).map(|layout| (segment, layout)))
    }

    /// The lower layers may be all that makes up for a column, so they go only from a whole segment.
    fn adopt(&self, segment: &Segment, changed: &Segment) -> io::Result<()> {
        let SegmentEditor { store, fs, control } = &*self.editor;
        // A disk that has not been swept may lack files.
        let is_swept = segment.shards().all(|(_, disk)| !control.unswept.lock().contains(&disk));
        if is_swept
            && fs.losses.in_span(segment.start.span)?.is_empty()
            && store.damage.has_all_columns(segment)
            && store.damage.adopt_layers(changed)
        {
            return Ok(());
        }
        Err(io::Error::other("a segment keeps its layers while it lacks a column"))
    }

    /// Writes nothing but the commit.
    pub fn shed(&self, starts: &[Address], throttle: &Throttle) -> io::Result<()> {
        self.editor.fs.syncer.record_features(&[Features::CHANGED_LAYERS])?;
        let (mut edits, mut outcome) = (Vec::new(), Ok(()));
        for &start in starts {
            let shed = self.look_up(start).and_then(|found| {
                let found = found.filter(|(_, layout)| layout.second_file_sectors() == 0);
                let Some((segment, layout)) = found else { return Ok(()) };
                let changed = segment.with_layout(layout);
                self.adopt(&segment, &changed).map(|()| edits.push((segment, changed)))
            });
            outcome = outcome.and(shed);
        }
        self.editor.commit(&edits)?;
        self.editor.store.space.refresh();
        throttle.report(edits.iter().map(|(segment, _)| segment.length).sum());
        outcome
    }

    /// Reads the data once, and writes the lower layers that the pool's code has.
    pub fn add(&self, start: Address, throttle: &Throttle) -> io::Result<()> {
        let SegmentEditor { store, fs, .. } = &*self.editor;
        let found = self.look_up(start)?.filter(|(_, layout)| layout.second_file_sectors() > 0);
        let Some((segment, layout)) = found else { return Ok(()) };
        let changed = segment.with_layout(layout);
        if !store.space.can_grow_by(changed.stored_bytes().saturating_sub(segment.stored_bytes())) {
            let why = "the pool has no room for a further layer";
            return Err(io::Error::new(io::ErrorKind::StorageFull, why));
        }
        fs.syncer.record_features(&[Features::SPLIT_SHARDS, Features::CHANGED_LAYERS])?;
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
