//! Changes to a live file's extents, which keep its count of allocated bytes in step.

use std::ops::Range;

use super::Result;
use super::tx::Tx;
use crate::format::{Extent, Inode, View};

/// How many extents are in memory at a time.
pub const BATCH: usize = 4096;

impl Tx<'_> {
    /// Makes a range a hole.
    pub fn punch(&mut self, inode: &mut Inode, range: Range<u64>) -> Result<()> {
        while self.punch_some(inode, range.clone())? {}
        Ok(())
    }

    /// Removes a batch of extents from a range, and says whether there may be more.
    pub fn punch_some(&mut self, inode: &mut Inode, range: Range<u64>) -> Result<bool> {
        if inode.allocated == 0 {
            return Ok(false);
        }
        let extents = self.tables.extents(View::LIVE, inode.ino, range.clone(), BATCH)?;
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
        Ok(extents.len() == BATCH)
    }

    /// Puts an extent in place of what was there, joined to the one before if it continues that.
    pub fn map(&mut self, inode: &mut Inode, mut extent: Extent) -> Result<()> {
        if extent.start < inode.size {
            self.punch(inode, extent.start..extent.end)?;
        }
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
        Ok(self.tables.put(extent)?)
    }
}
