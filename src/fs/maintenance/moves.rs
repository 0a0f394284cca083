//! Which bytes a rewrite copies, where each goes, and what becomes of the extents. Pure.

use std::borrow::Cow;
use std::ops::Range;

use itertools::Itertools;

use crate::format::{Address, Extent, Life, Loss};
use crate::store::Policy;

/// Looking through the extents in a gap this short is cheaper than another search.
const MAX_GAP_BYTES: u64 = 64 << 10;

/// An extent of some generations.
pub type Version = (Life, Extent);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    pub from: Address,
    pub len: u64,
    /// How many bytes of the new span come before it.
    pub to: u64,
}

pub struct Moves {
    /// Of the new span.
    pub start: Address,
    pub policy: Policy,
    /// In the order of their sources, which do not overlap.
    pieces: Vec<Move>,
}

/// The bytes that extents cover, each once, with the first extent on each stretch. The extents are
/// in the order of their addresses.
fn stretches(extents: &[Version]) -> Vec<(&Extent, u64)> {
    let mut stretches: Vec<(&Extent, u64)> = Vec::new();
    for (_, extent) in extents {
        match stretches.last_mut() {
            Some((first, len))
                if first.span == extent.span && extent.offset < first.offset + *len =>
            {
                *len = (*len).max(extent.offset + extent.len() - first.offset);
            }
            _ => stretches.push((extent, extent.len())),
        }
    }
    stretches
}

/// The parts of one span's extents that lie in none of its losses. All are in the order of their
/// addresses.
pub fn without_losses<'a>(extents: &'a [Version], losses: &[Loss]) -> Cow<'a, [Version]> {
    if losses.is_empty() {
        return extents.into();
    }
    let mut parts = Vec::new();
    for (life, extent) in extents {
        let in_file =
            |offset: u64| extent.start + offset.saturating_sub(extent.offset).min(extent.len());
        let mut at = extent.start;
        for (start, end) in losses.iter().map(|it| (it.start, it.end)).chain([(u64::MAX, u64::MAX)])
        {
            parts.extend(
                (at < in_file(start)).then(|| (*life, extent.within(&(at..in_file(start))))),
            );
            at = at.max(in_file(end));
        }
    }
    parts.sort_by_key(|(_, extent)| extent.address());
    parts.into()
}

impl Moves {
    /// Moves the first `max_bytes` that the extents cover to a span, in the order of their files.
    pub fn new(extents: &[Version], max_bytes: u64, span: u64, policy: Policy) -> Self {
        let (mut stretches, mut left) = (stretches(extents), max_bytes);
        stretches.retain_mut(|(_, len)| {
            *len = left.min(*len);
            left -= *len;
            *len > 0
        });
        stretches.sort_by_key(|(extent, _)| (extent.ino, extent.start));
        let mut end = 0;
        let place = |(extent, len): (&Extent, u64)| {
            end += len;
            Move { from: extent.address(), len, to: end - len }
        };
        let mut pieces: Vec<Move> = stretches.into_iter().map(place).collect();
        pieces.sort_by_key(|piece| piece.from);
        Self { start: policy.first_address(span), policy, pieces }
    }

    pub fn bytes(&self) -> u64 {
        self.pieces.iter().map(|piece| piece.len).sum()
    }

    /// In the order in which they are written.
    pub fn pieces(&self) -> Vec<Move> {
        let mut pieces = self.pieces.clone();
        pieces.sort_by_key(|piece| piece.to);
        pieces
    }

    /// Spans, and offsets in them, that include all that it moves.
    pub fn sources(&self) -> impl Iterator<Item = (u64, Range<u64>)> {
        let source = |it: &Move| (it.from.span, it.from.offset..it.from.offset + it.len);
        self.pieces.iter().map(source).coalesce(|one, next| {
            let is_near = one.0 == next.0 && next.1.start <= one.1.end + MAX_GAP_BYTES;
            if is_near { Ok((one.0, one.1.start..next.1.end)) } else { Err((one, next)) }
        })
    }

    fn touching(&self, extent: &Extent) -> impl Iterator<Item = &Move> {
        let (start, end) = (extent.address(), extent.address().plus(extent.len()));
        let first = self.pieces.partition_point(|piece| piece.from.plus(piece.len) <= start);
        self.pieces[first..].iter().take_while(move |piece| piece.from < end)
    }

    pub fn touches(&self, extent: &Extent) -> bool {
        self.touching(extent).next().is_some()
    }

    /// The extents that take these ones' place. Neighbours that continue each other are joined.
    pub fn apply(&self, extents: &[Version]) -> Vec<Version> {
        let mut moved: Vec<Version> = Vec::new();
        for (life, extent) in extents {
            let mut add = |part: Extent| match moved.last_mut() {
                _ if part.len() == 0 => {}
                Some((its_life, last))
                    if its_life == life && last.ino == part.ino && last.adjoins(&part) =>
                {
                    last.end = part.end;
                }
                _ => moved.push((*life, part)),
            };
            let in_file =
                |offset: u64| extent.start + offset.saturating_sub(extent.offset).min(extent.len());
            let mut at = extent.start;
            for piece in self.touching(extent) {
                let range = in_file(piece.from.offset)..in_file(piece.from.offset + piece.len);
                add(extent.within(&(at..range.start)));
                let part = extent.within(&range);
                add(Extent {
                    span: self.start.span,
                    offset: self.start.offset + piece.to + (part.offset - piece.from.offset),
                    ..part
                });
                at = range.end;
            }
            add(extent.within(&(at..extent.end)));
        }
        moved
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From (inode, start, length, span, offset).
    fn extents(rows: &[(u64, u64, u64, u64, u64)]) -> Vec<Version> {
        let version = |&(ino, start, len, span, offset)| {
            (Life { born: 0, died: 7 }, Extent::new(ino, start, len, Address { span, offset }))
        };
        rows.iter().map(version).collect()
    }

    fn rewritten(mut rows: Vec<Version>, max_bytes: u64) -> (u64, Vec<Version>) {
        let moves = Moves::new(&rows, max_bytes, 9, Policy::DEFAULT);
        rows.sort_by_key(|(_, extent)| (extent.ino, extent.start));
        (moves.bytes(), moves.apply(&rows))
    }

    #[test]
    fn a_fragmented_file_becomes_one_extent() {
        let rows = extents(&[(2, 20, 10, 1, 0), (2, 0, 10, 1, 10), (2, 10, 10, 3, 500)]);
        assert_eq!(rewritten(rows, 100), (30, extents(&[(2, 0, 30, 9, 0)])));
    }

    #[test]
    fn shared_bytes_are_copied_once_and_stay_shared() {
        let rows = extents(&[(2, 0, 10, 1, 100), (3, 50, 10, 1, 105)]);
        assert_eq!(rewritten(rows, 100), (15, extents(&[(2, 0, 10, 9, 0), (3, 50, 10, 9, 5)])));
    }

    #[test]
    fn lost_bytes_stay_where_they_are_and_the_rest_moves() {
        let rows = extents(&[(2, 0, 10, 1, 100), (3, 0, 5, 1, 110)]);
        let losses = [(104, 106), (112, 200)].map(|(start, end)| Loss { span: 1, start, end });
        let moved =
            Moves::new(&without_losses(&rows, &losses), 100, 9, Policy::DEFAULT).apply(&rows);
        let first = [(2, 0, 4, 9, 0), (2, 4, 2, 1, 104), (2, 6, 4, 9, 4)];
        assert_eq!(moved, extents(&[&first[..], &[(3, 0, 2, 9, 8), (3, 2, 3, 1, 112)]].concat()));
    }

    #[test]
    fn what_does_not_fit_stays_where_it_is() {
        let rows = extents(&[(2, 0, 10, 1, 100), (3, 0, 5, 1, 200)]);
        let expected = extents(&[(2, 0, 4, 9, 0), (2, 4, 6, 1, 104), (3, 0, 5, 1, 200)]);
        assert_eq!(rewritten(rows, 4), (4, expected));
    }
}
