//! The classes of disks, their codes, and the order in which a policy's data goes to them. Pure.
//!
//! A segment lies within one class. It leaves its policy's only for one that protects it as well.
//! Data for buckets waits on the local disks, as if it were the pool's own, and none spills over to buckets.

use std::collections::{BTreeMap, HashMap};

use flexfs::code::Spec;

use super::{Class, Policy};
use crate::format::{ClassRow, DiskId};

/// Fewer disks have no code.
const MIN_CLASS_DISKS: usize = 2;

/// A class, and the code that some data gets there.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub class: Class,
    pub spec: Spec,
}

#[derive(Clone)]
pub struct Classes {
    /// The pool's code, which is that of the default class.
    pub spec: Spec,
    /// Of all classes.
    pub active: Vec<DiskId>,
    of_disk: HashMap<DiskId, Class>,
    buckets: Vec<DiskId>,
    /// For each of the others: how many disks its code is for, and that code.
    others: BTreeMap<Class, (usize, Option<Spec>)>,
}

impl Classes {
    pub fn new(spec: Spec, active: Vec<DiskId>, rows: &[ClassRow]) -> Self {
        let mut classes = Self {
            spec,
            active,
            of_disk: HashMap::new(),
            buckets: Vec::new(),
            others: BTreeMap::new(),
        };
        for row in rows {
            let class = Class::named(&row.name);
            classes.of_disk.extend(row.disks.0.iter().map(|disk| (*disk, class.clone())));
            classes.resize(&class, row.size as usize);
        }
        classes
    }

    /// Gives a class other than the default one the code for so many disks.
    pub fn resize(&mut self, class: &Class, size: usize) {
        if !class.is_default() {
            let code = match size {
                MIN_CLASS_DISKS.. => Spec::parse("mds", size).ok(),
                // It relies on its store.
                1 if self.is_remote(class) => Spec::mds(1, 0).ok(),
                _ => None,
            };
            self.others.insert(class.clone(), (size, code));
        }
    }

    pub fn buckets(&self) -> &[DiskId] {
        &self.buckets
    }

    pub fn set_buckets(&mut self, buckets: Vec<DiskId>) {
        self.buckets = buckets;
        for (class, (size, _)) in self.others.clone() {
            self.resize(&class, size);
        }
    }

    /// Whether its disks are buckets.
    pub fn is_remote(&self, class: &Class) -> bool {
        self.buckets.iter().any(|id| self.of_disk.get(id) == Some(class))
    }

    /// The classes of buckets that take data.
    pub fn remote(&self) -> impl Iterator<Item = Class> {
        self.all().filter(|class| self.is_remote(class) && self.code(class).is_some())
    }

    /// Whether a route leads to a single bucket, which no code protects.
    pub fn is_lone_bucket(&self, class: &Class) -> bool {
        self.is_remote(class) && self.size(class) <= 1
    }

    /// Whether a policy's data belongs in buckets.
    pub fn uploads(&self, policy: &Policy) -> bool {
        self.is_remote(&policy.class) && self.code(&policy.class).is_some()
    }

    /// The policy by which data is placed while it is on local disks.
    pub fn local(&self, policy: &Policy) -> Policy {
        match self.uploads(policy) {
            true => Policy { compression: policy.compression, ..Policy::DEFAULT },
            false => policy.clone(),
        }
    }

    /// Where a policy's data that lies in a class belongs, short of an upload.
    pub fn route_from(&self, policy: &Policy, class: &Class) -> Route {
        if self.is_remote(class) {
            self.own_route(policy)
        } else {
            self.own_route(&self.local(policy))
        }
    }

    /// The same, and then where it may spill over to.
    pub fn routes_from(&self, policy: &Policy, class: &Class) -> Vec<Route> {
        if self.is_remote(class) && self.uploads(policy) {
            vec![self.own_route(policy)]
        } else {
            self.routes(policy)
        }
    }

    pub fn of(&self, disk: DiskId) -> Class {
        self.of_disk.get(&disk).cloned().unwrap_or_default()
    }

    /// The default one first.
    pub fn all(&self) -> impl Iterator<Item = Class> {
        [Class::DEFAULT].into_iter().chain(self.others.keys().cloned())
    }

    pub fn are_several(&self) -> bool {
        !self.others.is_empty()
    }

    pub fn active_in(&self, class: &Class) -> Vec<DiskId> {
        self.active.iter().copied().filter(|disk| self.of(*disk) == *class).collect()
    }

    /// How many disks it has while all is well.
    pub fn size(&self, class: &Class) -> usize {
        match class.is_default() {
            true => self.spec.nodes().max(self.active_in(class).len()),
            false => self.others.get(class).map_or(0, |it| it.0),
        }
    }

    /// None if it has too few disks to take data.
    pub fn code(&self, class: &Class) -> Option<&Spec> {
        if class.is_default() { Some(&self.spec) } else { self.others.get(class)?.1.as_ref() }
    }

    /// Where a policy's data belongs. The default class stands in for one that takes none.
    pub fn own_route(&self, policy: &Policy) -> Route {
        let (class, its_code) = self
            .code(&policy.class)
            .map_or((&Class::DEFAULT, &self.spec), |it| (&policy.class, it));
        let chosen = policy.code.as_ref().map(|code| code.narrowed(self.size(class)));
        Route { class: class.clone(), spec: chosen.unwrap_or_else(|| its_code.clone()) }
    }

    /// The code that a policy's data is to have while it lies in a class.
    pub fn spec_in(&self, policy: &Policy, class: &Class) -> Spec {
        if self.uploads(policy) && !self.is_remote(class) {
            return self.spec_in(&self.local(policy), class);
        }
        let own = self.own_route(policy);
        match self.code(class) {
            Some(its) if policy.code.is_none() && its.tolerance() >= own.spec.tolerance() => {
                its.clone()
            }
            Some(_) if *class != own.class => own.spec.narrowed(self.size(class)),
            _ => own.spec,
        }
    }

    /// On local disks: its own, and then those that it may spill over to.
    pub fn routes(&self, policy: &Policy) -> Vec<Route> {
        let policy = &self.local(policy);
        let own = self.own_route(policy);
        let others = self.all().filter(|class| {
            *class != own.class && self.code(class).is_some() && !self.is_remote(class)
        });
        let others = others.map(|class| Route { spec: self.spec_in(policy, &class), class });
        let others = others.filter(|it| {
            it.spec.tolerance() >= own.spec.tolerance()
                && it.spec.spare_cells() >= own.spec.spare_cells()
        });
        [own.clone()].into_iter().chain(others).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::format::Packed;

    /// Twelve disks, three in `ssd` and one in `usb`.
    fn routes(class: &str, code: Option<&str>) -> Vec<(String, usize, usize)> {
        let row = |name: &str, disks: std::ops::Range<u64>| ClassRow {
            name: name.as_bytes().to_vec().into(),
            size: disks.clone().count() as u32,
            disks: Packed(disks.map(DiskId).collect()),
        };
        let classes = Classes::new(
            Spec::parse("mds", 12).unwrap(),
            (0..16).map(DiskId).collect(),
            &[row("ssd", 12..15), row("usb", 15..16)],
        );
        let code = code.map(|it| Arc::new(it.parse().unwrap()));
        let policy = Policy { class: Class::named(class.as_bytes()), code, ..Policy::DEFAULT };
        let brief = |it: Route| (it.class.to_string(), it.spec.nodes(), it.spec.tolerance());
        classes.routes(&policy).into_iter().map(brief).collect()
    }

    #[test]
    fn data_spills_over_only_to_a_class_that_protects_it_as_well() {
        let route = |class: &str, nodes, tolerance| (class.to_string(), nodes, tolerance);
        assert_eq!(routes("ssd", None), [route("ssd", 3, 1), route("default", 12, 4)]);
        assert_eq!(routes("default", None), [route("default", 12, 4)]);
        assert_eq!(routes("usb", None), [route("default", 12, 4)]);
        let wide = routes("default", Some("mds:n=12,k=10"));
        assert_eq!(wide, [route("default", 12, 2), route("ssd", 3, 2)]);
    }
}
