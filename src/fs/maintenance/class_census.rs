//! The part of a census that is about one class of disks.

use flexfs::code::Spec;

use super::Census;
use crate::format::DiskId;
use crate::store::{Candidate, Class, Classes, Policy, Purpose, capacity_of};

pub struct ClassCensus<'a> {
    census: &'a Census,
    pub class: Class,
    pub candidates: Vec<Candidate>,
    pub active: Vec<DiskId>,
}

impl<'a> ClassCensus<'a> {
    pub(super) fn new(census: &'a Census, class: &Class) -> Self {
        let (candidates, active) =
            (class.among(&census.candidates), census.classes.active_in(class));
        Self { census, class: class.clone(), candidates, active }
    }

    fn own_policy(&self) -> Policy {
        Policy { class: self.class.clone(), ..Policy::DEFAULT }
    }

    pub fn spec(&self) -> Spec {
        self.census.classes.own_route(&self.own_policy()).spec
    }

    /// Whether every active disk takes writes promptly, so that a new segment is as wide as any.
    pub fn has_all_disks(&self) -> bool {
        self.candidates.iter().filter(|it| !it.disk.is_late()).count() >= self.active.len()
    }

    /// The same for buckets, of which there must be one at least.
    pub fn takes_uploads(&self) -> bool {
        !self.active.is_empty() && self.has_all_disks()
    }

    /// Whether enough disks have the room for one rewrite after another at a code's best width.
    pub fn has_room_to_rewrite(&self, spec: &Spec) -> bool {
        let needed = 2 * self.census.store.space.max_shard_bytes();
        let roomy = self.candidates.iter().filter(|it| it.room_bytes(Purpose::Job) > needed);
        roomy.count() >= spec.narrowed(self.candidates.len()).nodes()
    }

    /// The bytes that are needed under each policy. One that is in several classes is taken to be
    /// as dead in each.
    pub fn used_by_policy(&self) -> Vec<(Policy, u64)> {
        let Census { classes, used_by_policy, store, .. } = self.census;
        let kinds = store.catalog.kinds();
        let part = |(policy, &used): (&Policy, &u64)| {
            let its = kinds.iter().filter(|(kind, _)| kind.policy == *policy);
            let here: u64 = its.clone().filter(|it| it.0.class == self.class).map(|it| it.1).sum();
            let used = match its.map(|it| u128::from(*it.1)).sum() {
                0 => {
                    used * u64::from(
                        classes.route_from(policy, &Class::DEFAULT).class == self.class,
                    )
                }
                all => (u128::from(used) * u128::from(here) / all) as u64,
            };
            (used > 0).then(|| (policy.clone(), used))
        };
        used_by_policy.iter().filter_map(part).collect()
    }

    /// The bytes that it must hold, and how many some disks would hold of that mix of policies if
    /// everything were written anew under these codes.
    pub fn fill(&self, classes: &Classes, disks: &[Candidate]) -> (u64, u64) {
        let capacity = |policy: &Policy| {
            let room = |disk: &Candidate| disk.fs_info.free_bytes + self.census.share(disk.id);
            capacity_of(&classes.spec_in(policy, &self.class), disks, room)
        };
        match &self.used_by_policy()[..] {
            [] => (0, capacity(&self.own_policy())),
            [(policy, used)] => (*used, capacity(policy)),
            several => {
                let share =
                    several.iter().map(|(policy, used)| *used as f64 / capacity(policy) as f64);
                let used: u64 = several.iter().map(|it| it.1).sum();
                (used, (used as f64 / share.sum::<f64>()) as u64)
            }
        }
    }

    /// Whether the disks at hand, of any class, can hold everything as well protected as its codes demand, and
    /// stay under 85% full.
    pub fn fits_narrower(&self) -> bool {
        self.bytes_over_the_limit() == Some(0)
    }

    /// How much would have to be deleted for that. None if the disks are too few, unless another
    /// class can take over from them.
    pub fn bytes_over_the_limit(&self) -> Option<u64> {
        let (used, capacity) = self.fill(&self.census.classes, &self.candidates);
        let has_a_code = self.census.classes.code(&self.class).is_some();
        if has_a_code && self.candidates.len() > self.spec().tolerance() {
            return Some(used.saturating_sub((capacity + self.room_elsewhere()) / 100 * 85));
        }
        (!self.class.is_default()).then(|| used.saturating_sub(self.room_elsewhere()))
    }

    /// How much of what it holds could spill over.
    pub fn room_elsewhere(&self) -> u64 {
        let room = |policy: &Policy| self.census.store.space.room_beside(&self.class, policy);
        self.used_by_policy().iter().map(|(policy, _)| room(policy)).min().unwrap_or(0)
    }
}
