//! Changes to a live file's extents, which keep its count of allocated bytes in step.

use std::ops::Range;

use super::Result;
use super::tx::Tx;
use crate::format::{Extent, Inode, View};
use crate::meta::FileExtents;

impl Tx<'_> {
    /// Makes a range a hole, or as much of its start as the step's budget allows. Returns how far it got.
    pub fn punch(&mut self, inode: &mut Inode, range: Range<u64>) -> Result<u64> {
        if inode.allocated == 0 || range.start >= inode.size {
            return Ok(range.end);
        }
        let FileExtents { extents, until } = self.tables.extents().of_file(
            View::LIVE,
            inode.ino,
            range.clone(),
            self.budget.max(1),
        )?;
        self.spend(extents.len());
        for extent in &extents {
            inode.allocated = inode.allocated.saturating_sub(extent.within(&range).len());
            if extent.end > range.end {
                self.tables.put(extent.within(&(range.end..extent.end)))?;
            } else {
                self.tables.delete(extent)?;
            }
            if extent.start < range.start {
                self.tables.put(extent.within(&(extent.start..range.start)))?;
            }
        }
        Ok(until)
    }

    /// Puts an extent in a hole. Returns whether it continues the one before, and has joined that.
    pub fn map(&mut self, inode: &mut Inode, mut extent: Extent) -> Result<bool> {
        let len = extent.len();
        if inode.allocated > 0
            && let Some(before) =
                self.tables.get::<Extent>(View::LIVE, &(inode.ino, extent.start))?
            && before.adjoins(&extent)
        {
            self.tables.delete(&before)?;
            extent = Extent { end: extent.end, ..before };
        }
        inode.allocated += len;
        inode.size = inode.size.max(extent.end);
        let has_joined = extent.len() > len;
        self.tables.put(extent)?;
        Ok(has_joined)
    }
}
