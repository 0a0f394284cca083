//! `copy_file_range`: the copy gets extents on the same bytes.

use std::ops::Range;

use super::flags::require_mutable;
use super::tx::Tx;
use super::write::file_range;
use super::{Error, Fs, Node, Result};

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
        self.within_quota(|| self.clone_within_quota((from, from_offset), (to, to_offset), len))
    }

    fn clone_within_quota(
        &self,
        (from, from_offset): (Node, u64),
        (to, to_offset): (Node, u64),
        len: u64,
    ) -> Result<u64> {
        let both = [(to.live()?, u64::MAX), (from.0, u64::MAX)];
        self.prepare_change()?;
        self.require_room(1)?;
        let (len, tick, spans) = self.txs.step(|tx| {
            let len = len.min(tx.size(from, &tx.file(from)?).saturating_sub(from_offset));
            let (source, target) = (file_range(from_offset, len)?, file_range(to_offset, len)?);
            require_mutable(&tx.file(to)?)?;
            if from == to && source.start < target.end && target.start < source.end {
                return Err(Error::Invalid);
            }
            Ok((len, tx.state.tick(), tx.state.spans_to_flush(&both[usize::from(from == to)..])))
        })?;
        self.store.spans.flush_spans(spans)?;
        self.reservations.release(to.0, to_offset..to_offset + len)?;
        // Later writes to the source are left out, or a busy writer could keep this from ending.
        let due = [both[0], (from.0, tick)];
        let mut copied = 0;
        self.change_in_steps(|tx| {
            tx.admit(from).and(tx.admit(to))?;
            let published = tx.publish(&due[..if from == to { 1 } else { 2 }])?;
            // The source may have shrunk meanwhile.
            let len = len.min(tx.file(from)?.size.saturating_sub(from_offset));
            let is_ready = published.is_complete;
            if is_ready && copied < len {
                let source = from_offset + copied..from_offset + len;
                match tx.clone_start_of(from, source, to, to_offset + copied) {
                    // A refusal leaves what was published as it is.
                    Err(refusal @ Error::OverQuota { .. }) => {
                        tx.state.forget(published);
                        return Ok(Some(if copied > 0 { Ok(copied) } else { Err(refusal) }));
                    }
                    cloned => copied += cloned?,
                }
            }
            tx.state.forget(published);
            Ok((is_ready && copied >= len).then_some(Ok(copied)))
        })?
    }
}

impl Tx<'_> {
    /// Clones as much of a range as one step can, and returns how much that is.
    fn clone_start_of(&mut self, from: Node, source: Range<u64>, to: Node, at: u64) -> Result<u64> {
        let mut inode = self.file(to)?;
        if !self.state.rules.limits.is_empty() {
            let (view, limit) = (from.view(), self.budget.max(1));
            let some = self.tables.extents().of_file(view, from.ino(), source.clone(), limit)?;
            let parts = some.extents.iter().map(|extent| extent.within(&source));
            let moved = |offset: u64| at + (offset - source.start);
            self.require_quota_to_fill(&inode, parts.map(|it| moved(it.start)..moved(it.end)), 0)?;
        }
        let len = self.share((from.view(), from.ino()), source, &mut inode, at)?;
        self.note_resize(&inode, inode.size.max(at + len))?;
        inode.size = inode.size.max(at + len);
        (inode.mtime, inode.ctime) = (self.now, self.now);
        self.drop_privileges(&mut inode, false)?;
        self.put(inode)?;
        Ok(len)
    }
}
