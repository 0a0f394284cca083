//! Parks the columns that no disk is free for.

use std::io;
use std::sync::Arc;

use super::SegmentEditor;
use crate::format::{Address, DiskId, Features, Role};
use crate::jobs::scheduler::Throttle;
use crate::store::{Segment, Store, carrier_bytes, park_columns};

pub struct Parker {
    pub editor: Arc<SegmentEditor>,
}

/// Those that are on disks that do not stay, and those whose carriers are on such or have losses.
/// A carrier is so written anew, and never has a column parked itself.
pub fn columns_to_park(store: &Store, segment: &Segment, staying: &[DiskId]) -> Vec<usize> {
    let needs_a_carrier = |&column: &usize| match segment.parked_at(column) {
        None => !staying.contains(&segment.disks[column]),
        Some(parked) => {
            !parked.carrier.disks.iter().all(|disk| staying.contains(disk))
                || store.damage.is_damaged(segment, column)
        }
    };
    (0..segment.disks.len()).filter(needs_a_carrier).collect()
}

/// What parking them on so many disks writes. None if those are too few.
pub fn parking_bytes(
    store: &Store,
    segment: &Segment,
    columns: usize,
    disks: usize,
) -> Option<u64> {
    Some(carrier_bytes(&store.allocator, segment, disks)? * columns as u64)
}

impl Parker {
    pub fn park(&self, start: Address, throttle: &Throttle) -> io::Result<()> {
        let SegmentEditor { store, fs, .. } = &*self.editor;
        let Some(segment) = self.editor.at_rest(start)? else { return Ok(()) };
        let columns = columns_to_park(store, &segment, &fs.durable.roster().ids_with(Role::Active));
        if columns.is_empty() {
            return Ok(());
        }
        let bytes = parking_bytes(
            store,
            &segment,
            columns.len(),
            store.space.candidates_in(&segment.class).len(),
        );
        if !store.space.can_grow_by(&segment.class, bytes.unwrap_or(0)) {
            let why = "the pool has no room to park a column";
            return Err(io::Error::new(io::ErrorKind::StorageFull, why));
        }
        fs.syncer.record_features(&[Features::PARKED_COLUMNS])?;
        match park_columns(store, &segment, &columns, &|bytes| throttle.done(bytes))? {
            Ok(parked) => self.editor.commit(&[(segment.clone(), segment.with_parked(parked))]),
            Err(gaps) => self.editor.require_complete(&segment, &gaps),
        }
    }
}
