//! `copy_file_range`: the copy gets extents on the same bytes.

use super::extents::BATCH;
use super::write::file_range;
use super::{Error, Fs, Node, Result};
use crate::format::Extent;

impl Fs {
    /// Returns how much it copied, which is zero only at the end of the source.
    pub fn clone_range(
        &self,
        from: Node,
        from_offset: u64,
        to: Node,
        to_offset: u64,
        len: u64,
    ) -> Result<u64> {
        let both = [(from.0, u64::MAX), (to.live()?, u64::MAX)];
        let both = &both[usize::from(from == to)..];
        self.prepare_change()?;
        self.require_room(1)?;
        self.store.spans.flush_spans(self.txs.step(|tx| Ok(tx.state.spans_to_flush(both)))?)?;
        self.txs.step(|tx| {
            let source = tx.file(from)?;
            let len = len.min(tx.size(from, &source).saturating_sub(from_offset));
            let (mut range, target) = (file_range(from_offset, len)?, file_range(to_offset, len)?);
            tx.file(to)?;
            if len == 0 {
                return Ok(0);
            } else if from == to && range.start < target.end && target.start < range.end {
                return Err(Error::Invalid);
            }

            tx.publish(both)?;
            let extents = tx.tables.extents(from.view(), source.ino, range.clone(), BATCH)?;
            if let Some(last) = extents.get(BATCH - 1) {
                range.end = range.end.min(last.end);
            }
            let (mut inode, len) = (tx.file(to)?, range.end - range.start);
            tx.punch(&mut inode, to_offset..to_offset + len)?;
            for extent in extents.iter().map(|extent| extent.within(&range)) {
                let start = to_offset + (extent.start - from_offset);
                tx.map(&mut inode, Extent::new(to.0, start, extent.len(), extent.address()))?;
            }
            inode.size = inode.size.max(to_offset + len);
            (inode.mtime, inode.ctime) = (tx.now, tx.now);
            tx.drop_privileges(&mut inode, false)?;
            tx.put(inode)?;
            tx.state.forget_published(both);
            Ok(len)
        })
    }
}
