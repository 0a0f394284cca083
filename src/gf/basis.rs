//! Gaussian elimination, one vector at a time. Every question of rank is answered here.

use super::{add_scaled, inverse, mul};

/// Vectors that are independent on a chosen set of columns. The other columns are carried along,
/// and record how a vector was combined.
pub struct Basis {
    free_columns: Vec<usize>,
    /// Each vector is 1 in its own pivot column, and 0 in those of the vectors before it.
    vectors: Vec<(usize, Vec<u8>)>,
}

impl Basis {
    pub fn on(columns: impl IntoIterator<Item = usize>) -> Basis {
        Basis { free_columns: columns.into_iter().collect(), vectors: Vec::new() }
    }

    /// Whether the basis spans everything on its columns.
    pub fn is_complete(&self) -> bool {
        self.free_columns.is_empty()
    }

    /// Adds `vector` if it is independent of those before it, and says whether it was.
    pub fn insert(&mut self, mut vector: Vec<u8>) -> bool {
        if self.is_complete() {
            return false;
        }
        self.reduce(&mut vector);
        let Some(place) = self.free_columns.iter().position(|&column| vector[column] != 0) else {
            return false;
        };
        let pivot = self.free_columns.remove(place);
        let scale = inverse(vector[pivot]);
        vector.iter_mut().for_each(|entry| *entry = mul(scale, *entry));
        self.vectors.push((pivot, vector));
        true
    }

    /// What is left of `vector` once the basis has cancelled its chosen columns, if it can.
    pub fn cancel(&self, mut vector: Vec<u8>) -> Option<Vec<u8>> {
        self.reduce(&mut vector);
        self.free_columns.iter().all(|&column| vector[column] == 0).then_some(vector)
    }

    fn reduce(&self, vector: &mut [u8]) {
        for (pivot, other) in &self.vectors {
            let factor = vector[*pivot];
            add_scaled(vector, factor, other);
        }
    }
}
