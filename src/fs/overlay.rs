//! What was written to one file and is not in its rows yet.
//!
//! Pieces cover all of the file beyond its published size, holes included, so whatever is published
//! up to some tick never shows zeros in place of bytes that had been written by then.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::store::Placed;

#[derive(Clone)]
pub struct Piece {
    pub range: Range<u64>,
    /// None for a hole.
    pub bytes: Option<Placed>,
    /// When this range was first left unpublished. A piece inherits the tick of those that it
    /// replaces, so a commit that owes the old bytes brings the new ones.
    pub tick: u64,
}

impl Piece {
    /// The part within a range; they must overlap.
    pub fn within(&self, range: &Range<u64>) -> Self {
        let (start, end) = (self.range.start.max(range.start), self.range.end.min(range.end));
        let bytes = self.bytes.as_ref().map(|it| it.part(start - self.range.start, end - start));
        Self { range: start..end, bytes, tick: self.tick }
    }

    fn is_continued_by(&self, next: &Self) -> bool {
        let adjoins = match (&self.bytes, &next.bytes) {
            (Some(bytes), Some(next)) => bytes.address.plus(bytes.len) == next.address,
            (bytes, next) => bytes.is_none() && next.is_none(),
        };
        adjoins && self.range.end == next.range.start && self.tick == next.tick
    }

    fn data_bytes(&self) -> u64 {
        self.bytes.as_ref().map_or(0, |bytes| bytes.len)
    }
}

#[derive(Default)]
pub struct Overlay {
    by_end: BTreeMap<u64, Piece>,
    data_bytes: u64,
}

impl Overlay {
    pub fn len(&self) -> usize {
        self.by_end.len()
    }

    pub fn end(&self) -> u64 {
        self.by_end.last_key_value().map_or(0, |(end, _)| *end)
    }

    pub fn data_bytes(&self) -> u64 {
        self.data_bytes
    }

    /// In the file's order, whole.
    pub fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = &Piece> {
        let after_start =
            self.by_end.range(range.start.saturating_add(1)..).map(|(_, piece)| piece);
        after_start.take_while(move |piece| piece.range.start < range.end && !range.is_empty())
    }

    pub fn up_to(&self, tick: u64) -> impl Iterator<Item = &Piece> {
        self.by_end.values().filter(move |piece| piece.tick <= tick)
    }

    pub fn put(&mut self, mut piece: Piece) {
        if piece.range.is_empty() {
            return;
        }
        piece.tick = piece.tick.min(self.clear(piece.range.clone()).unwrap_or(u64::MAX));
        if self.by_end.get(&piece.range.start).is_some_and(|last| last.is_continued_by(&piece)) {
            let last = self.remove(piece.range.start);
            piece.range.start = last.range.start;
            piece.bytes = last.bytes.map(|it| it.part(0, piece.range.end - piece.range.start));
        }
        self.insert(piece);
    }

    /// Removes a range, and returns the earliest tick that it had.
    pub fn clear(&mut self, range: Range<u64>) -> Option<u64> {
        let ends: Vec<u64> = self.overlapping(range.clone()).map(|piece| piece.range.end).collect();
        let cut = |end| {
            let old = self.remove(end);
            for rest in [old.range.start..range.start, range.end..old.range.end] {
                if !rest.is_empty() {
                    self.insert(old.within(&rest));
                }
            }
            old.tick
        };
        ends.into_iter().map(cut).min()
    }

    fn insert(&mut self, piece: Piece) {
        self.data_bytes += piece.data_bytes();
        self.by_end.insert(piece.range.end, piece);
    }

    fn remove(&mut self, end: u64) -> Piece {
        let piece = self.by_end.remove(&end).expect("the caller has just seen it");
        self.data_bytes -= piece.data_bytes();
        piece
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn overlay(pieces: &[(Range<u64>, u64)]) -> Vec<(Range<u64>, u64)> {
        let mut overlay = Overlay::default();
        for (range, tick) in pieces.iter().cloned() {
            overlay.put(Piece { range, bytes: None, tick });
        }
        overlay.up_to(u64::MAX).map(|piece| (piece.range.clone(), piece.tick)).collect()
    }

    #[test]
    fn neighbours_of_one_tick_merge_and_those_of_two_do_not() {
        assert_eq!(overlay(&[(0..4, 1), (4..8, 1), (8..9, 2)]), [(0..8, 1), (8..9, 2)]);
    }

    #[test]
    fn an_overwrite_is_due_as_early_as_what_it_replaces() {
        assert_eq!(overlay(&[(0..4, 1), (4..9, 2), (6..12, 3)]), [(0..4, 1), (4..12, 2)]);
    }
}
