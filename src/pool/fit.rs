//! Whether the data would fit on other disks or under another code, and what moving it would take.

use std::io;
use std::sync::Arc;

use flexfs::code::Spec;
use itertools::Itertools;

use super::roster::refusal;
use crate::disk::Disk;
use crate::format::{DiskId, Role};
use crate::fs::Fs;
use crate::fs::settings::SettingsEditor;
use crate::jobs::{Estimate, Reshaping};
use crate::store::{Class, Classes, Policy};
use crate::text::{Bytes, counted};

/// The classes under a code, with one disk less, which a new one may stand in for.
fn reshaped(fs: &Fs, spec: &Spec, less: Option<DiskId>, has_new_disk: bool) -> Classes {
    let mut classes = Classes::clone(&fs.store.space.classes());
    classes.spec = spec.clone();
    let Some(less) = less else { return classes };
    classes.active.retain(|id| *id != less);
    classes.active.extend(has_new_disk.then_some(less));
    let (class, roster) = (classes.of(less), fs.meta.roster());
    let staying = roster.members.iter().filter(|it| it.role != Role::Spare && !it.is_leaving());
    let staying = staying.filter(|it| classes.of(it.id) == class && it.id != less).count();
    if !has_new_disk {
        classes.resize(&class, classes.size(&class).min(staying));
    }
    classes
}

/// Fails, with the figures, unless everything fits under a code on the disks that take new
/// shards now, less one and with one more. It looks at the class of that one, or the default class.
pub fn require_fit(
    fs: &Fs,
    spec: &Spec,
    less: Option<DiskId>,
    more: Option<&Arc<Disk>>,
) -> io::Result<()> {
    fs.syncer.sync()?;
    fs.store.probe(fs.meta.is_writer());
    let (census, classes) =
        (fs.maintenance.usage.census()?, reshaped(fs, spec, less, more.is_some()));
    let class = less.map_or(Class::DEFAULT, |id| classes.of(id));
    let its = census.of_class(&class);
    let staying =
        its.candidates.iter().filter(|it| Some(it.id) != less).map(|it| (it.id, it.disk.clone()));
    let disks =
        fs.store.space.shares(staying.chain(more.map(|disk| (DiskId(0), disk.clone()))).collect());

    for policy in policies(fs)?.iter().filter(|policy| policy.class == class) {
        let spec = classes.own_route(policy).spec;
        if classes.code(&class).is_none() {
            return refusal(format!(
                "the class {class} would be left with too few disks, and a folder's settings name it\n  \
                 Add a disk to it first, or change those: `flexfs folder list MNT` shows them."
            ));
        } else if disks.len() <= spec.tolerance() {
            let command = if policy.is_placed_as_usual() { "convert" } else { "folder set" };
            return refusal(format!(
                "{} disks would be left at hand, and the code {spec} needs {} to survive the \
                 loss of {}\n  \
                 Add a disk first, or choose another code with `flexfs {command}`.",
                disks.len(),
                spec.tolerance() + 1,
                spec.tolerance()
            ));
        }
    }
    // What only snapshots hold keeps its code too.
    for (policy, _) in its.used_by_policy().iter().filter(|_| class.is_default()) {
        let spec = classes.route_from(policy, &class).spec;
        if disks.len() <= spec.tolerance() && fs.store.space.room_beside(&class, policy) == 0 {
            return refusal(format!(
                "{} disks would be left at hand, too few for some data under the code {spec}\n  \
                 Add a disk first, or delete the snapshots that hold it.",
                disks.len()
            ));
        }
    }
    let (used, capacity) = its.fill(&classes, &disks);
    let (holder, used, capacity) = match classes.code(&class) {
        _ if class.is_default() => {
            ("pool".into(), used + fs.maintenance.usage.totals().reserved_bytes, capacity)
        }
        // The rest spills over.
        code => {
            let capacity = code.map_or(0, |_| capacity) + its.room_elsewhere();
            (format!("class {class}"), used, capacity)
        }
    };
    if used > capacity {
        return refusal(format!(
            "the {holder} holds {}, and {} disks that survive the loss of {} would have room for {}\n  \
             Add a disk, or delete files or snapshots.",
            Bytes(used),
            disks.len(),
            classes.code(&class).unwrap_or(spec).tolerance(),
            Bytes(capacity)
        ));
    }
    Ok(())
}

/// For the active disks, less one and perhaps with one more.
pub fn estimate(
    fs: &Fs,
    spec: &Spec,
    less: Option<DiskId>,
    has_new_disk: bool,
    may_park: bool,
) -> io::Result<Estimate> {
    let (store, census) = (&fs.store, fs.maintenance.usage.census()?);
    let mut staying = census.roster.ids_with(Role::Active);
    staying.retain(|id| Some(*id) != less);
    let classes = &reshaped(fs, spec, less, has_new_disk);
    let estimate = Reshaping { store, classes, staying: &staying, may_park }.estimate(&census);
    let out = staying
        .iter()
        .filter(|id| !store.disks.is_present(**id) && !store.disks.is_bucket(**id))
        .count();
    let can_lose_now = fs.meta.log.durable.can_lose().max(0) as usize;
    let (can_lose, mut policies) = (estimate.can_lose.saturating_sub(out), policies(fs)?);
    policies.extend(census.used_by_policy.keys().cloned());
    let weakening = |policy: &Policy| {
        let (old, new) = (census.classes.own_route(policy), classes.own_route(policy).spec);
        (!policy.is_placed_as_usual() && new.tolerance() < old.spec.tolerance()).then(|| {
            format!(
                "data under {} in the class {} gets {new}, which survives the loss of {} instead of {}",
                old.spec,
                old.class,
                counted(new.tolerance(), "disk"),
                old.spec.tolerance()
            )
        })
    };
    let warnings = policies.iter().filter_map(weakening).unique().collect();
    Ok(Estimate { can_lose, can_lose_now, warnings, ..estimate })
}

/// Those that new data may get.
fn policies(fs: &Fs) -> io::Result<Vec<Policy>> {
    let of_folders = SettingsEditor(fs).policies()?.into_iter().map(|it| it.0);
    Ok(of_folders.chain([Policy::DEFAULT]).collect())
}
