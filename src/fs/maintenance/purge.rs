//! Removes the rows that only deleted snapshots saw. It looks at no other row.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::format::{JobRow, Life, NEVER, Table, Time, View, Visitor, for_each_table};
use crate::meta::{Meta, Tables};

const STEPS_PER_TASK: usize = 256;

pub struct SnapshotPurge {
    meta: Arc<Meta>,
    /// The generations in which rows have died that may be of no use now.
    deaths: Mutex<Vec<Range<u32>>>,
}

impl SnapshotPurge {
    pub(super) fn new(meta: Arc<Meta>) -> io::Result<Self> {
        let job =
            meta.with(|rows| rows.get::<JobRow>(View::LIVE, &(JobRow::PURGE.to_vec().into(),)))?;
        // It is not known for which snapshots a purge was under way.
        let deaths = Vec::from_iter(job.filter(|job| job.cursor > 0).map(|_| 0..NEVER));
        Ok(Self { meta, deaths: deaths.into() })
    }

    /// For the step that has dropped the snapshot of a generation.
    pub(in crate::fs) fn note_deletion(
        &self,
        rows: &mut Tables,
        generation: u32,
    ) -> io::Result<()> {
        set_cursor(rows, 1)?;
        // Rows that died any later are seen by the next snapshot.
        let next = rows.unpinned_around(generation).end;
        self.deaths.lock().push(generation + 1..next.saturating_add(1));
        Ok(())
    }

    /// Goes on for a while, and leaves the commit to the caller.
    pub fn advance(&self) -> io::Result<()> {
        for _ in 0..STEPS_PER_TASK {
            if !self.meta.with(|rows| self.step(rows))? {
                break;
            }
        }
        Ok(())
    }

    /// Returns whether there is more to do.
    fn step(&self, rows: &mut Tables) -> io::Result<bool> {
        let mut all = self.deaths.lock();
        let Some(deaths) = all.last_mut() else { return set_cursor(rows, 0).map(|()| false) };
        let budget = self.meta.store.tuning.batch_rows;
        let mut step = Step { rows, died: deaths.start, budget, next: NEVER };
        for_each_table(&mut step)?;
        if step.budget > 0 {
            deaths.start = step.next;
            all.pop_if(|deaths| deaths.start >= deaths.end.min(NEVER));
        }
        Ok(true)
    }
}

fn set_cursor(rows: &mut Tables, cursor: u64) -> io::Result<()> {
    rows.put(JobRow { name: JobRow::PURGE.to_vec().into(), cursor, finished: Time::now() })
}

/// Removes rows that died in one generation, and finds the next in which any did.
struct Step<'a> {
    rows: &'a mut Tables,
    died: u32,
    budget: usize,
    next: u32,
}

impl Visitor for Step<'_> {
    fn visit<T: Table>(&mut self) -> io::Result<()> {
        if T::VERSIONED && self.budget > 0 {
            let unseen = Life { born: self.rows.unpinned_around(self.died).start, died: self.died };
            for row in self.rows.dead_within::<T>(unseen, self.budget)? {
                self.rows.delete_version(self.died, &row)?;
                self.budget -= 1;
            }
            self.next = self.next.min(self.rows.first_death::<T>(self.died + 1)?.unwrap_or(NEVER));
        }
        Ok(())
    }
}
