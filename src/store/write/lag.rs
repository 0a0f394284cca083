//! Finds the disks of a segment that are not worth waiting for. Pure.
//!
//! Doing without a disk is not free. The others write a narrow copy, and later read it and write it
//! again: about three times the work. So a disk must be slower than that, and not just once.

use std::time::Duration;

use crate::disk::typical;

/// The cost of a narrow segment and its rewrite, in writes, with a margin for noise.
const FACTOR: u32 = 4;
/// A smaller gain does not pay for ending a segment.
const LEAST_GAIN: Duration = Duration::from_millis(400);

pub struct Lag {
    /// By column: the time that its disk has spent on this segment, and its longest request.
    spent: Vec<(Duration, Duration)>,
}

impl Lag {
    pub fn new(columns: usize) -> Self {
        Self { spent: vec![Default::default(); columns] }
    }

    pub fn note(&mut self, column: usize, took: Duration) {
        let (all, longest) = &mut self.spent[column];
        (*all, *longest) = (*all + took, took.max(*longest));
    }

    /// The longest request is left out: it may have been a spin-up, or a stall that is over.
    pub fn laggards(&self) -> impl Iterator<Item = usize> {
        let bound = typical(self.spent.iter().map(|it| it.0)) * FACTOR + LEAST_GAIN;
        (0..self.spent.len()).filter(move |&at| self.spent[at].0 - self.spent[at].1 > bound)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn laggards(requests: u64, mut millis: impl FnMut(u64, usize) -> u64) -> Vec<usize> {
        let mut lag = Lag::new(12);
        for (request, column) in itertools::iproduct!(0..requests, 0..12) {
            lag.note(column, Duration::from_millis(millis(request, column)));
        }
        lag.laggards().collect()
    }

    #[test]
    fn equal_disks_never_lag_however_uneven_their_requests_are() {
        let mut rng = fastrand::Rng::with_seed(0);
        for requests in 1..200 {
            assert_eq!(laggards(requests, |_, _| if rng.u8(..20) == 0 { 90 } else { 1 }), [0; 0]);
        }
    }

    #[test]
    fn a_disk_lags_only_if_a_rewrite_costs_less_than_waiting_for_it() {
        let one = |slow: fn(u64) -> u64| {
            laggards(100, |at, column| if column == 3 { slow(at) } else { 16 })
        };
        assert_eq!(one(|_| 320), [3]);
        assert_eq!(one(|_| 48), [0; 0]);
        assert_eq!(one(|request| if request == 0 { 15_000 } else { 16 }), [0; 0]);
    }
}
