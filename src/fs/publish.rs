//! Turns written bytes into rows.
//!
//! Bytes that are in a durable stripe are published as extents alone. The others go into the same
//! commit as tails; large amounts are flushed first, so that those stay few.

use std::collections::BTreeSet;

use super::tx::{State, Tx};
use super::{Node, Result};
use crate::format::{Extent, Tail};
use crate::store::Placed;

/// Up to this much is quicker to put in the journal than to wait for.
const MAX_UNFLUSHED_BYTES: u64 = 512 << 10;
const MAX_TAIL_BYTES: usize = 1 << 20;

/// Files with the ticks up to which they are to be published.
pub type Due = Vec<(u64, u64)>;

impl State {
    fn placed<'a>(&'a self, due: &'a [(u64, u64)]) -> impl Iterator<Item = &'a Placed> {
        let pieces = |&(ino, tick): &(u64, u64)| Some(self.dirty.get(&ino)?.overlay.up_to(tick));
        due.iter().filter_map(pieces).flatten().filter_map(|piece| piece.bytes.as_ref())
    }

    /// The spans to flush before these files are published; none if they hold little of them.
    pub fn spans_to_flush(&self, due: &[(u64, u64)]) -> BTreeSet<u64> {
        let (mut spans, mut bytes) = (BTreeSet::new(), 0);
        for (placed, len) in
            self.placed(due).map(|it| (it, it.unstored_len())).filter(|it| it.1 > 0)
        {
            spans.insert(placed.address.span);
            bytes += len;
        }
        if bytes > MAX_UNFLUSHED_BYTES { spans } else { BTreeSet::new() }
    }

    pub fn all_due(&self) -> Due {
        let mut due: Due = self.due.iter().map(|(ino, tick)| (*ino, *tick)).collect();
        due.sort_unstable();
        due
    }

    /// Takes what [`Tx::publish`] has put in the rows out of the overlays.
    pub fn forget_published(&mut self, due: &[(u64, u64)]) {
        for &(ino, tick) in due {
            self.edit(ino, |dirty| dirty.overlay.remove_up_to(tick));
            if self.due.get(&ino).is_some_and(|due| *due <= tick) {
                self.due.remove(&ino);
            }
        }
    }
}

impl Tx<'_> {
    /// Puts pieces in the rows. The step ends with [`State::forget_published`].
    pub fn publish(&mut self, due: &[(u64, u64)]) -> Result<()> {
        for &(ino, tick) in due {
            let Some(overlay) = self.state.overlay(Node(ino)) else { continue };
            let pieces: Vec<_> = overlay.up_to(tick).cloned().collect();
            let mut inode = self.inode(Node(ino))?;
            for piece in pieces {
                let Some(placed) = piece.bytes else {
                    self.punch(&mut inode, piece.range.clone())?;
                    inode.size = inode.size.max(piece.range.end);
                    continue;
                };
                self.keep_unstored(&placed)?;
                self.map(
                    &mut inode,
                    Extent::new(ino, piece.range.start, placed.len, placed.address),
                )?;
            }
            self.tables.put(inode)?;
        }
        Ok(())
    }

    fn keep_unstored(&mut self, placed: &Placed) -> Result<()> {
        let Some((address, bytes)) = placed.unstored() else { return Ok(()) };
        let mut end = address.offset;
        for bytes in bytes.chunks(MAX_TAIL_BYTES) {
            end += bytes.len() as u64;
            self.tables.put(Tail { span: address.span, end, bytes: bytes.to_vec().into() })?;
        }
        Ok(())
    }
}
