//! How much a set of disks can store. Pure arithmetic on their free bytes.

use flexfs::code::Spec;

use crate::format::SECTOR_BYTES;

/// Users' bytes for each byte of shards, whose data sectors hold so many.
pub fn efficiency(spec: &Spec, sector_payload_bytes: usize) -> f64 {
    spec.rate() * sector_payload_bytes as f64 / SECTOR_BYTES as f64
}

/// The payload that fits if each segment goes to the emptiest disks, and segments get narrower as
/// disks fill up, down to `min_width`.
pub fn payload_capacity(
    mut free: Vec<u64>,
    spec: &Spec,
    min_width: usize,
    sector_payload_bytes: usize,
) -> u64 {
    let mut payload = 0.0;
    loop {
        free.retain(|&bytes| bytes > 0);
        if free.len() < min_width.max(1) {
            return payload as u64;
        }
        let spec = spec.narrowed(free.len());
        let level = fill_level(&mut free, spec.nodes());
        payload += level as f64 * spec.nodes() as f64 * efficiency(&spec, sector_payload_bytes);
        free.iter_mut().for_each(|bytes| *bytes = bytes.saturating_sub(level.max(1)));
    }
}

/// The total length of shards that one column can reach: a disk gives a segment only one shard, so
/// what it has beyond that level is of no use at this width.
fn fill_level(free: &mut [u64], width: usize) -> u64 {
    free.sort_unstable_by(|a, b| b.cmp(a));
    let mut rest: u128 = free.iter().map(|&bytes| u128::from(bytes)).sum();
    for (larger, &bytes) in free.iter().enumerate().take(width) {
        let level = rest / (width - larger) as u128;
        if u128::from(bytes) <= level {
            return level as u64;
        }
        rest -= u128::from(bytes);
    }
    0
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In units of a million sectors, where a disk's size is given in them too.
    fn capacity(spec: &str, disks: &[u64], min_width: usize) -> u64 {
        let free = disks.iter().map(|size| size * 4_096_000_000).collect();
        (payload_capacity(free, &spec.parse().unwrap(), min_width, 4080) as f64 / 4.08e9).round()
            as u64
    }

    #[test]
    fn equal_disks_store_what_the_code_allows_even_when_they_outnumber_its_columns() {
        assert_eq!(capacity("mds:n=12,k=10/8", &[3; 12], 5), 24);
        assert_eq!(capacity("mds:n=16,k=15/12", &[4; 20], 5), 60);
    }

    #[test]
    fn one_huge_disk_adds_nothing_that_could_not_be_protected() {
        assert_eq!(capacity("mds:n=3,k=2", &[10, 10, 1000], 2), 20);
    }

    #[test]
    fn what_larger_disks_have_left_is_used_by_narrower_segments() {
        assert_eq!(capacity("mds:n=3,k=2", &[10, 30, 30], 2), 20 + 20);
        assert_eq!(capacity("mds:n=3,k=2", &[0, 0, 30], 2), 0);
    }
}
