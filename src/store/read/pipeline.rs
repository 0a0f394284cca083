//! Keeps several stripes under way while their caller takes them in order. Every read of more than
//! one stripe goes through here: a user's, a rewrite's, a scrub's, a rebuild's and a checkpoint's.

use std::collections::VecDeque;

/// `reads` starts each read as it yields it, with its weight. Enough to fill `window` are started
/// before the oldest is handed on.
pub fn pipeline<T>(
    mut reads: impl Iterator<Item = (u64, T)>,
    window: u64,
) -> impl Iterator<Item = T> {
    let (mut under_way, mut total) = (VecDeque::new(), 0);
    std::iter::from_fn(move || {
        while total < window
            && let Some((weight, read)) = reads.next()
        {
            total += weight;
            under_way.push_back((weight, read));
        }
        let (weight, read) = under_way.pop_front()?;
        total -= weight;
        Some(read)
    })
}
