//! Changes to a file's extents, which keep its count of allocated bytes in step.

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
            self.view,
            inode.ino,
            range.clone(),
            self.budget.max(1),
        )?;
        self.spend(extents.len());
        for extent in &extents {
            inode.allocated = inode.allocated.saturating_sub(extent.within(&range).len());
            if extent.end > range.end {
                self.tables.editor(self.view).put(extent.within(&(range.end..extent.end)))?;
            } else {
                self.tables.editor(self.view).delete(extent)?;
            }
            if extent.start < range.start {
                self.tables.editor(self.view).put(extent.within(&(extent.start..range.start)))?;
            }
        }
        Ok(until)
    }

    /// Puts an extent in a hole. Returns whether it continues the one before, and has joined that.
    pub fn map(&mut self, inode: &mut Inode, mut extent: Extent) -> Result<bool> {
        let (len, is_live) = (extent.len(), self.view == View::LIVE);
        if is_live {
            self.note_resize(inode, inode.size.max(extent.end))?;
        }
        if inode.allocated > 0
            && let Some(before) =
                self.tables.editor(self.view).get::<Extent>(&(inode.ino, extent.start))?
            && before.adjoins(&extent)
        {
            self.tables.editor(self.view).delete(&before)?;
            extent = Extent { end: extent.end, ..before };
        }
        inode.allocated += len;
        inode.size = inode.size.max(extent.end);
        let has_joined = extent.len() > len;
        if is_live {
            self.note_bytes(inode, extent.span)?;
        }
        self.tables.editor(self.view).put(extent)?;
        Ok(has_joined)
    }

    /// Gives a file the extents and holes of a range in some generation's, from the offset `at` on.
    /// Returns for how many bytes one step could do that.
    pub fn share(
        &mut self,
        (view, ino): (View, u64),
        source: Range<u64>,
        inode: &mut Inode,
        at: u64,
    ) -> Result<u64> {
        let FileExtents { extents, until } =
            self.tables.extents().of_file(view, ino, source.clone(), self.budget.max(1))?;
        let len = self.punch(inode, at..at + (until - source.start))? - at;
        let source = source.start..source.start + len;
        for extent in extents.iter().filter(|it| it.start < source.end).map(|it| it.within(&source))
        {
            let start = at + (extent.start - source.start);
            self.map(inode, Extent::new(inode.ino, start, extent.len(), extent.address()))?;
        }
        Ok(len)
    }
}
