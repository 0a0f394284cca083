//! Removes the rows that only deleted snapshots saw.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::format::{Entry, Extent, Inode, JobRow, Life, Table, Time, View, Xattr};
use crate::meta::{Meta, Tables};

const ROWS_PER_STEP: usize = 2048;
const STEPS_PER_TASK: usize = 32;

/// How far the purge has got in each table that snapshots keep.
#[derive(Default)]
pub(super) struct Passes {
    /// When the snapshot was deleted that this pass is for.
    cause: Time,
    extents: Pass<Extent>,
    inodes: Pass<Inode>,
    entries: Pass<Entry>,
    xattrs: Pass<Xattr>,
}

#[derive(Default)]
enum Pass<T> {
    #[default]
    Start,
    After((Life, T)),
    Done,
}

impl<T: Table> Pass<T> {
    /// Returns whether there was anything left to look at.
    fn advance(&mut self, rows: &mut Tables) -> io::Result<bool> {
        let mut page = match self {
            Self::Start => rows.page::<T>(None, ROWS_PER_STEP)?,
            Self::After(last) => rows.page(Some(last), ROWS_PER_STEP)?,
            Self::Done => return Ok(false),
        };
        for (life, row) in &page {
            if life.is_over() && !rows.is_pinned(life.born..life.died) {
                rows.delete_version(life.died, row)?;
            }
        }
        *self = page.pop().map_or(Self::Done, Self::After);
        Ok(true)
    }
}

pub struct SnapshotPurge {
    pub(super) meta: Arc<Meta>,
    pub(super) passes: Mutex<Passes>,
}

impl SnapshotPurge {
    /// Goes on for a while, and leaves the commit to the caller.
    pub fn advance(&self) -> io::Result<()> {
        for _ in 0..STEPS_PER_TASK {
            let has_more = self.meta.with(|rows| {
                let purge = &mut *self.passes.lock();
                let job: JobRow = rows.expect(View::LIVE, &(JobRow::PURGE.to_vec().into(),))?;
                if job.finished != purge.cause {
                    *purge = Passes { cause: job.finished, ..Passes::default() };
                }
                let has_more = purge.extents.advance(rows)?
                    || purge.inodes.advance(rows)?
                    || purge.entries.advance(rows)?
                    || purge.xattrs.advance(rows)?;
                if !has_more {
                    *purge = Passes::default();
                    rows.put(JobRow { cursor: 0, ..job })?;
                }
                io::Result::Ok(has_more)
            })?;
            if !has_more {
                break;
            }
        }
        Ok(())
    }
}
