//! Damage that reads have met, and that waits to be mended.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Stored;

/// Past this many entries, a shard with more damage is simply rebuilt whole.
const MAX_ENTRIES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Damage {
    /// The file is gone, short or not the right one.
    Shard { column: usize },
    /// A run of one column's sectors.
    Sectors { stripe: u64, first: usize, end: usize },
}

impl Damage {
    pub fn column(self, stored: &Stored) -> usize {
        match self {
            Self::Shard { column } => column,
            Self::Sectors { first, .. } => stored.layout.column_of(first),
        }
    }
}

#[derive(Default)]
pub struct DamageLog {
    entries: Mutex<BTreeMap<(u64, Damage), Arc<Stored>>>,
}

impl DamageLog {
    pub fn report(&self, stored: &Arc<Stored>, damage: Damage) {
        let (mut entries, id) = (self.entries.lock(), stored.segment.id);
        let whole = Damage::Shard { column: damage.column(stored) };
        if !entries.contains_key(&(id, whole)) {
            let damage = if entries.len() < MAX_ENTRIES { damage } else { whole };
            entries.insert((id, damage), stored.clone());
        }
    }

    /// What is known to be wrong with one segment.
    pub fn of(&self, segment: u64) -> Vec<Damage> {
        let entries = self.entries.lock();
        let from_here = entries.range((segment, Damage::Shard { column: 0 })..);
        from_here
            .take_while(|((id, _), _)| *id == segment)
            .map(|((_, damage), _)| *damage)
            .collect()
    }

    /// Mending a whole shard mends its sectors too.
    pub fn mended(&self, stored: &Stored, mended: Damage) {
        let is_whole = matches!(mended, Damage::Shard { .. });
        for damage in self.of(stored.segment.id) {
            if damage == mended || (is_whole && damage.column(stored) == mended.column(stored)) {
                self.entries.lock().remove(&(stored.segment.id, damage));
            }
        }
    }

    pub fn forget_segment(&self, segment: u64) {
        for damage in self.of(segment) {
            self.entries.lock().remove(&(segment, damage));
        }
    }
}
