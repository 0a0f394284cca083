//! Keeps the rows that say which class each disk is in, and works out how each class stands.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use itertools::Itertools;

use super::status::ClassStatus;
use crate::format::{ClassRow, DiskId, Packed, Role, Roster};
use crate::fs::settings::SettingsEditor;
use crate::fs::{Census, Fs};
use crate::jobs::{checkpoint_began_at, checkpointed_at};
use crate::meta::Tables;
use crate::store::{Class, Classes, Kind, Policy, Route, routes_at_hand};
use crate::text::{nearest, quoted};

pub const MAX_CLASSES: usize = 16;

/// What a change of the roster means for the classes.
#[derive(Default)]
pub struct ClassChange {
    /// A new member, and its class.
    pub joins: Option<(DiskId, Class)>,
    /// The user has made this class smaller, so that its code follows.
    pub shrinks: Option<Class>,
}

/// Brings the rows in line with a new roster, and returns them. A class's code grows with its
/// active disks. It stays as wide when one of them fails.
pub fn update_rows(
    rows: &mut Tables,
    roster: &Roster,
    change: &ClassChange,
) -> io::Result<Vec<ClassRow>> {
    let (old, mut all) = (rows.all::<ClassRow>()?, Vec::new());
    let name_of = |class: &Class| class.name().as_bytes().to_vec();
    let joins = change.joins.as_ref().filter(|(_, class)| !class.is_default());
    let new =
        joins.map(|(_, class)| name_of(class)).filter(|name| old.iter().all(|it| it.name != *name));
    let new = new.map(|name| ClassRow { name: name.into(), size: 0, disks: Packed(Vec::new()) });
    for before in old.into_iter().chain(new) {
        let (class, mut row) = (Class::named(&before.name), before.clone());
        row.disks.0.extend(joins.filter(|it| it.1 == class).map(|it| it.0));
        let members = row.disks.0.iter().filter_map(|id| roster.member(*id)).collect_vec();
        if change.shrinks.as_ref() == Some(&class) {
            let staying = members.iter().filter(|it| it.role != Role::Spare && !it.is_leaving());
            row.size = row.size.min(staying.count() as u32);
        }
        row.size = row.size.max(members.iter().filter(|it| it.role == Role::Active).count() as u32);
        row.disks = Packed(members.iter().map(|member| member.id).collect());
        if row.disks.0.is_empty() {
            rows.delete(&before)?;
            continue;
        } else if row != before {
            rows.put(row.clone())?;
        }
        all.push(row);
    }
    Ok(all)
}

/// Fails, with the remedy, unless a class can take data.
pub fn require_usable(classes: &Classes, class: &Class) -> Result<(), String> {
    let add = format!("flexfs disk add MNT DIR --class {class}");
    if classes.code(class).is_some() {
        Ok(())
    } else if classes.all().contains(class) {
        Err(format!(
            "the class {class} needs two disks to survive the loss of one\n  Add another: {add}"
        ))
    } else {
        let names = classes.all().collect_vec();
        let nearest = nearest(class.name(), names.iter().map(Class::name));
        Err(format!("there is no class {class}; the nearest is `{nearest}`\n  To make it: {add}"))
    }
}

/// How many disks may be lost: now, and while all is well.
#[derive(Clone, Copy)]
pub struct Protection {
    pub can_lose: isize,
    pub full: usize,
    /// Whether all is as well protected as it is meant to be.
    pub is_full: bool,
}

impl Protection {
    pub fn and(self, other: Self) -> Self {
        Self {
            can_lose: self.can_lose.min(other.can_lose),
            full: self.full.min(other.full),
            is_full: self.is_full && other.is_full,
        }
    }
}

/// Of each class that holds data, or that one of these policies would send some to.
pub fn protection(fs: &Fs, census: &Census, policies: &[Policy]) -> HashMap<Class, Protection> {
    let (classes, store) = (&census.classes, &fs.store);

    let stored = store.damage.margins(&store.catalog).into_iter().map(
        |(Kind { policy, class, .. }, margin)| {
            let meant = classes.route_from(&policy, &class).spec.tolerance();
            let full = meant.max(classes.spec_in(&policy, &class).tolerance());
            (class, Protection { can_lose: margin, full, is_full: margin >= meant as isize })
        },
    );
    let coming = policies.iter().map(|policy| {
        let own = classes.own_route(policy);
        let voters = census
            .roster
            .members
            .iter()
            .filter(|it| it.is_in_service() && classes.of(it.id) == own.class)
            .count();
        let (there, full) = (own.spec.narrowed(voters).tolerance(), own.spec.tolerance());
        let can_spill =
            routes_at_hand(&classes.routes_from(policy, &own.class), &census.candidates)
                .next()
                .is_some();
        let can_lose = if can_spill { full } else { there };
        (own.class, Protection { can_lose: can_lose as isize, full, is_full: can_lose == full })
    });
    stored.chain(coming).into_grouping_map().reduce(|one, _, other| one.and(other))
}

/// Which data has a weaker code than the pool's, and so sets `can_lose`. `used` has the policies of
/// the folders.
pub fn weakest(
    fs: &Fs,
    census: &Census,
    used: &[(Policy, u64)],
    point: &Path,
) -> io::Result<Option<String>> {
    let stored = fs.store.catalog.kinds().into_keys().map(|kind| (kind.policy, None));
    let all = used.iter().map(|(policy, folder)| (policy.clone(), Some(*folder))).chain(stored);
    let weakest = all
        .map(|(policy, folder)| (census.classes.own_route(&policy), folder))
        .filter(|(route, _)| !census.classes.is_lone_bucket(&route.class))
        .filter(|(route, _)| route.spec.tolerance() < census.spec.tolerance())
        .min_by_key(|(route, _)| route.spec.tolerance());
    let Some((Route { class, spec }, folder)) = weakest else { return Ok(None) };
    let path = folder.map(|it| SettingsEditor(fs).path_of(it)).transpose()?.flatten();
    let holder = path
        .map_or("data that snapshots hold, or that has yet to follow".into(), |path| {
            quoted(point.join(OsStr::from_bytes(&path)).components().as_path())
        });
    Ok(Some(format!("{spec} in the class {class}, for {holder}")))
}

pub fn statuses(
    fs: &Fs,
    census: &Census,
    protection: &HashMap<Class, Protection>,
) -> io::Result<Vec<ClassStatus>> {
    let (classes, kinds) = (&census.classes, fs.store.catalog.kinds());
    let metadata = fs.meta.log.durable.metadata_can_lose();
    let checkpoint_time =
        if fs.store.disks.attached().is_empty() { checkpoint_began_at } else { checkpointed_at };
    let readable = fs.store.disks.readable();
    let status = |class: Class| {
        let (its, code) = (census.of_class(&class), classes.code(&class));
        let policy = Policy { class: class.clone(), ..Policy::DEFAULT };
        let present = its.active.iter().filter(|id| fs.store.disks.is_present(**id)).count();
        let unused = code.map_or(0, |code| code.narrowed(present).tolerance() as isize);
        let can_lose = protection.get(&class).map_or(unused, |it| it.can_lose);
        let room = fs.store.space.room_on(&classes.own_route(&policy));
        let has_spilled = |kind: &Kind| {
            kind.class != class && classes.route_from(&kind.policy, &kind.class).class == class
        };
        let is_buckets = classes.is_remote(&class);
        let waits = |kind: &Kind| is_buckets && kind.policy.class == class && kind.class != class;
        let checkpointed_at =
            is_buckets.then(|| checkpoint_time(&fs.maintenance, &class)).transpose()?;
        let metadata = if is_buckets { isize::MAX } else { metadata };
        Ok(ClassStatus {
            is_buckets,
            gives_eio: is_buckets
                && fs.store.catalog.has(|it| {
                    it.kind.class == class && it.margin(&|id| readable.contains(&id)) < 0
                }),
            waiting_bytes: kinds.iter().filter(|it| waits(it.0)).map(|it| it.1).sum(),
            checkpointed_at: checkpointed_at.flatten().map_or(0, |it| it.seconds()),
            name: class.to_string(),
            disks: its.active.len(),
            code: code.map(|code| code.to_string()),
            can_lose: can_lose.min(metadata).max(0) as usize,
            used_bytes: its.fill(classes, &its.candidates).0,
            free_bytes: code.map_or(0, |_| room.min(fs.store.space.available_for(&policy))),
            spilled_bytes: kinds.iter().filter(|it| has_spilled(it.0)).map(|it| it.1).sum(),
        })
    };
    classes.all().map(status).collect()
}
