//! Sets of cells.

use std::fmt;

/// A set of a stripe's cells. A cell's index is `node * rows + row`.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct CellSet {
    /// The last word is never zero, so that equal sets have equal words.
    words: Vec<u64>,
}

impl CellSet {
    /// Adds `cell`, and says whether it is new.
    pub fn insert(&mut self, cell: usize) -> bool {
        let new = !self.contains(cell);
        self.words.resize(self.words.len().max(cell / 64 + 1), 0);
        self.words[cell / 64] |= 1 << (cell % 64);
        new
    }

    /// Takes `cell` out, and says whether it was there.
    pub fn remove(&mut self, cell: usize) -> bool {
        let present = self.contains(cell);
        if present {
            self.words[cell / 64] ^= 1 << (cell % 64);
            while self.words.pop_if(|word| *word == 0).is_some() {}
        }
        present
    }

    /// Whether `cell` is in the set.
    pub fn contains(&self, cell: usize) -> bool {
        self.words.get(cell / 64).is_some_and(|word| word >> (cell % 64) & 1 == 1)
    }

    /// Whether the set has no cell.
    pub fn is_empty(&self) -> bool {
        self.words.is_empty()
    }

    /// The number of cells.
    pub fn len(&self) -> usize {
        self.words.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// The cells, in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = usize> + Clone + '_ {
        (0..self.words.len() * 64).filter(|&cell| self.contains(cell))
    }
}

impl Extend<usize> for CellSet {
    fn extend<I: IntoIterator<Item = usize>>(&mut self, cells: I) {
        for cell in cells {
            self.insert(cell);
        }
    }
}

impl FromIterator<usize> for CellSet {
    fn from_iter<I: IntoIterator<Item = usize>>(cells: I) -> CellSet {
        let mut set = CellSet::default();
        set.extend(cells);
        set
    }
}

impl fmt::Debug for CellSet {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_set().entries(self.iter()).finish()
    }
}
