//! The disks that a segment depends on, and how many more of them it can lose. Pure.

use flexfs::code::Spec;
use itertools::Itertools;

use super::{Class, Policy, Segment};
use crate::format::DiskId;

/// What a segment is meant to be, the class that it lies in, and the code that it has.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Kind {
    pub policy: Policy,
    pub class: Class,
    pub spec: Spec,
}

impl Kind {
    pub fn of(segment: &Segment) -> Self {
        let Segment { policy, class, .. } = segment;
        Self { policy: policy.clone(), class: class.clone(), spec: segment.spec().clone() }
    }
}

/// Many segments have the same one.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Footprint {
    pub kind: Kind,
    /// Of the columns that are not parked, in ascending order.
    pub disks: Vec<DiskId>,
    /// Those of the carriers of the others.
    pub carriers: Vec<Footprint>,
}

impl Footprint {
    pub fn of(segment: &Segment) -> Self {
        Self {
            kind: Kind::of(segment),
            disks: segment.shards().map(|(_, disk)| disk).sorted().collect(),
            carriers: segment.carriers().map(|carrier| Self::of(carrier)).collect(),
        }
    }

    pub fn touches(&self, disk: DiskId) -> bool {
        self.disks.contains(&disk) || self.carriers.iter().any(|it| it.touches(disk))
    }

    /// How many more disks can go, with those at hand that `has` admits.
    pub fn margin(&self, has: &dyn Fn(DiskId) -> bool) -> isize {
        let absent = self.disks.iter().filter(|disk| !has(**disk)).count();
        let carriers: Vec<_> = self.carriers.iter().map(|it| it.margin(has)).collect();
        margin(&self.kind.spec, absent, &carriers)
    }
}

/// How many more disks can go, whichever they are, from a segment that lacks so many columns, and
/// whose carriers have these margins. A parked column counts for as long as its carrier holds out.
pub fn margin(spec: &Spec, lacking: usize, carriers: &[isize]) -> isize {
    let left = spec.tolerance() as isize - lacking as isize;
    let failing = |more: isize| carriers.iter().filter(|margin| **margin < more).count() as isize;
    (0..=left).rev().find(|&more| more + failing(more) <= left).unwrap_or(left - failing(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn footprint(spec: &str, disks: std::ops::Range<u64>, carriers: Vec<Footprint>) -> Footprint {
        let kind =
            Kind { policy: Policy::DEFAULT, class: Class::DEFAULT, spec: spec.parse().unwrap() };
        Footprint { kind, disks: disks.map(DiskId).collect(), carriers }
    }

    #[test]
    fn a_parked_column_gives_full_protection_until_its_carrier_fails() {
        let carrier = footprint("mds:n=11,k=7", 1..12, Vec::new());
        let segment = footprint("mds:n=12,k=10/8", 1..12, vec![carrier]);
        let margins = [0, 1, 4, 5].map(|gone| segment.margin(&|disk| disk.0 > gone));
        assert_eq!(margins, [4, 3, 0, -2]);
    }

    #[test]
    fn no_loss_within_the_margin_leaves_a_segment_with_too_few_columns() {
        let carriers = [("mds:n=5,k=2", 2..7), ("mds:n=4,k=3", 5..9)];
        let carriers = carriers.map(|(spec, disks)| footprint(spec, disks, Vec::new()));
        let segment = footprint("mds:n=7,k=4", 2..7, carriers.into());
        for (before, further) in itertools::iproduct!(0..512u32, 0..512u32) {
            let margin = |gone: u32| segment.margin(&|disk| gone >> disk.0 & 1 == 0);
            if further.count_ones() as isize <= margin(before) {
                let lacks = |it: &Footprint| {
                    it.disks.iter().filter(|disk| (before | further) >> disk.0 & 1 == 1).count()
                };
                let failed =
                    segment.carriers.iter().filter(|it| lacks(it) > it.kind.spec.tolerance());
                assert!(lacks(&segment) + failed.count() <= 3, "{before:b} {further:b}");
            }
        }
    }
}
