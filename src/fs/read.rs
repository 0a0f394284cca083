//! Reads files, and finds their holes.

use std::io;
use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::Range;

use super::tx::Tx;
use super::{Error, Fs, Handle, Node, Result};
use crate::buffer::Buffer;
use crate::format::{Address, Extent, Inode};
use crate::meta::FileExtents;
use crate::store::{Placed, Stretch};

const MAX_EXTENTS_AHEAD: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

/// Where the bytes of a range lie, in the file's order. Holes are left out.
#[derive(Default)]
struct Located {
    extents: Vec<Extent>,
    /// Keep unpublished bytes from being reclaimed.
    _pins: Vec<Placed>,
}

impl Tx<'_> {
    /// It ends early, at a stretch between unpublished pieces that has more than `limit` extents.
    fn locate(
        &self,
        node: Node,
        inode: &Inode,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Located> {
        let (mut extents, mut pins, mut at) = (Vec::new(), Vec::new(), range.start);
        let pieces =
            self.state.overlay(node).into_iter().flat_map(|it| it.overlapping(range.clone()));
        for piece in pieces.map(|piece| Some(piece.within(&range))).chain([None]) {
            let gap = at..piece.as_ref().map_or(range.end, |it| it.range.start).min(inode.size);
            if !gap.is_empty() {
                let FileExtents { extents: stored, until } =
                    self.tables.extents().of_file(node.view(), inode.ino, gap.clone(), limit)?;
                if stored.windows(2).any(|pair| pair[1].start < pair[0].end) {
                    return Err(self.contradiction(node, "a file's extents overlap"));
                }
                let covered: u64 = stored.iter().map(|extent| extent.within(&gap).len()).sum();
                // A row that SQLite has lost must not pass for a hole.
                if until - gap.start - covered > inode.size.saturating_sub(inode.allocated) {
                    return Err(self.contradiction(node, "a file's extents are gone"));
                }
                extents.extend(stored.iter().map(|extent| extent.within(&gap)));
                if until < gap.end {
                    break;
                }
            }
            let Some(piece) = piece else { break };
            at = piece.range.end;
            if let Some(placed) = piece.bytes {
                extents.push(Extent::new(inode.ino, piece.range.start, placed.len, placed.address));
                pins.push(placed);
            }
        }
        Ok(Located { extents, _pins: pins })
    }

    /// Where the bytes of each extent are to be had, with their offset in the file.
    fn stretches(&self, extents: &[Extent]) -> io::Result<Vec<(u64, Stretch)>> {
        let (mut all, mut its) = (Vec::with_capacity(extents.len()), Vec::new());
        for extent in extents {
            self.tables.frames().locate(self.store, (extent.address(), extent.len()), &mut its)?;
            let mut end = extent.start;
            all.extend(its.drain(..).map(|stretch| {
                end += stretch.len();
                (end - stretch.len(), stretch)
            }));
        }
        Ok(all)
    }

    /// Looks for data or a hole from an offset on. Breaks with where that begins, or else says where
    /// to go on.
    fn search(
        &self,
        node: Node,
        inode: &Inode,
        from: u64,
        what: Seek,
    ) -> Result<ControlFlow<u64, u64>> {
        let piece = self.state.overlay(node).and_then(|it| it.overlapping(from..u64::MAX).next());
        if let Some(piece) = piece.filter(|piece| piece.range.start <= from) {
            let is_it = piece.bytes.is_some() == (what == Seek::Data);
            return Ok(if is_it { Break(from) } else { Continue(piece.range.end) });
        }
        let gap = from..piece.map_or(inode.size, |piece| piece.range.start);
        // The first live extent is data, and a snapshot may have to step over many.
        let limit = if what == Seek::Data && node.is_live() { 1 } else { self.budget };
        let FileExtents { extents, until } =
            self.tables.extents().of_file(node.view(), inode.ino, gap, limit)?;
        if what == Seek::Data {
            return Ok(extents.first().map_or(Continue(until), |it| Break(it.start.max(from))));
        }
        let end = extents.iter().fold(from, |end, it| if it.start <= end { it.end } else { end });
        Ok(if end < until { Break(end) } else { Continue(until) })
    }
}

impl Fs {
    /// Short only at the end of the file.
    pub fn read(&self, handle: &Handle, offset: u64, len: usize) -> Result<Buffer> {
        let (node, wanted) = (handle.node, offset..offset.saturating_add(len as u64));
        let ahead = handle
            .read_ahead(&wanted, |is_remote| self.store.reader.window(handle.id(), is_remote));
        let mut failed: Option<(Vec<Extent>, io::Error)> = None;
        loop {
            let (range, located, stretches, coming) = self.txs.step(|tx| {
                let inode = tx.file(node)?;
                let size = tx.size(node, &inode);
                let range = wanted.start.min(size)..wanted.end.min(size);
                let located = tx.locate(node, &inode, range.clone(), usize::MAX)?;
                let coming = tx.locate(node, &inode, ahead.clone(), MAX_EXTENTS_AHEAD)?;
                let stretches = tx.stretches(&located.extents)?;
                let coming = tx.stretches(&coming.extents).unwrap_or_default();
                self.note_access(tx, node, inode)?;
                Ok((range, located, stretches, coming))
            })?;
            // Compaction may have moved the bytes since they were located; if not, they are lost.
            if let Some((_, error)) =
                failed.take().filter(|(extents, _)| *extents == located.extents)
            {
                log::error!("cannot read inode {} at {offset}: {error}", node.ino());
                return Err(Error::Io(error));
            }
            self.read_ahead(handle, &coming);
            match self.fetch(range, &stretches) {
                Ok(bytes) => return Ok(bytes),
                Err(error) => failed = Some((located.extents, error)),
            }
        }
    }

    /// Whether some of what a read would give lies in buckets.
    pub fn is_in_buckets(&self, node: Node, offset: u64, len: usize) -> Result<bool> {
        self.txs.step(|tx| {
            let range = offset..offset.saturating_add(len as u64);
            let Located { extents, .. } = tx.locate(node, &tx.file(node)?, range, usize::MAX)?;
            let stretches = tx.stretches(&extents)?;
            Ok(stretches
                .iter()
                .filter_map(|it| it.1.share())
                .any(|it| self.store.reader.is_in_buckets(it.0)))
        })
    }

    fn read_ahead(&self, handle: &Handle, coming: &[(u64, Stretch)]) {
        if !coming.is_empty() {
            let stored_bytes = coming.iter().filter_map(|it| it.1.share()).map(|it| it.1).sum();
            let is_remote =
                coming[0].1.share().is_some_and(|it| self.store.reader.is_in_buckets(it.0));
            handle.note_ahead(coming.iter().map(|it| it.1.len()).sum(), stored_bytes, is_remote);
        }
        // Extents of different generations stay apart in the rows, even where they adjoin.
        let adjoin = |(_, one): &(u64, Stretch), (_, next): &(u64, Stretch)| {
            one.share().zip(next.share()).is_some_and(|(one, next)| one.0.plus(one.1) == next.0)
        };
        for run in coming.chunk_by(adjoin) {
            let Some((address, _)) = run[0].1.share() else { continue };
            let len = run.iter().filter_map(|it| it.1.share()).map(|it| it.1).sum();
            if let left @ 1.. = self.store.reader.read_ahead(address, len) {
                return handle.read_ahead_ends_at(offset_of(run, address.plus(len - left)));
            }
        }
    }

    fn fetch(&self, range: Range<u64>, stretches: &[(u64, Stretch)]) -> io::Result<Buffer> {
        let mut bytes = Buffer::dirty((range.end - range.start) as usize);
        let (mut rest, mut at, mut reads) = (&mut bytes[..], range.start, Vec::new());
        for (start, stretch) in stretches {
            let (hole, after) = rest.split_at_mut((start - at) as usize);
            let (data, after) = after.split_at_mut(stretch.len() as usize);
            hole.fill(0);
            reads.push((stretch, data));
            (rest, at) = (after, start + stretch.len());
        }
        rest.fill(0);
        self.store.reader.read(reads)?;
        Ok(bytes)
    }

    /// Where the next data or hole begins. The end of the file counts as a hole.
    pub fn seek(&self, node: Node, offset: u64, what: Seek) -> Result<u64> {
        let mut at = offset;
        loop {
            let outcome = self.txs.step(|tx| {
                let inode = tx.file(node)?;
                let size = tx.size(node, &inode);
                let is_dense = inode.allocated == inode.size && tx.state.overlay(node).is_none();
                if offset >= size || (at >= size && what == Seek::Data) {
                    return Err(Error::PastTheEnd);
                } else if at >= size || (is_dense && what == Seek::Hole) {
                    return Ok(Break(size));
                }
                tx.search(node, &inode, at, what)
            })?;
            match outcome {
                Break(found) => return Ok(found),
                Continue(next) => at = next,
            }
        }
    }
}

/// The offset in the file that goes with a stored byte of some adjoining stretches.
fn offset_of(run: &[(u64, Stretch)], byte: Address) -> u64 {
    let before = run.iter().rfind(|it| it.1.share().is_some_and(|(first, _)| first <= byte));
    match before.unwrap_or(&run[0]) {
        (start, Stretch::Stored(first, _)) => start + (byte.offset - first.offset),
        (start, _) => *start,
    }
}
