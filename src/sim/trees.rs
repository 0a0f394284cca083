//! The model's trees by path: what a rollback, a stream and a diff must come to.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use itertools::Itertools;

use super::model::{Item, Tree, reachable};
use crate::format::ROOT_INO;
use crate::fs::snapshots::{ChangeKind, PathChange};

pub fn join(folder: &str, name: &str) -> String {
    [folder, name].iter().filter(|it| !it.is_empty()).join("/")
}

/// The inode at each path under one, itself included.
pub fn paths(tree: &Tree, top: u64) -> BTreeMap<String, u64> {
    let under = |(name, ino): (&String, &u64)| {
        paths(tree, *ino).into_iter().map(|(path, ino)| (join(name, &path), ino)).collect_vec()
    };
    tree[&top].entries.iter().flat_map(under).chain([(String::new(), top)]).collect()
}

pub fn resolve(tree: &Tree, path: &str) -> Option<u64> {
    paths(tree, ROOT_INO).get(path).copied()
}

/// What is at a path, whatever its inode numbers: each file, with the first of its paths.
pub fn describe(tree: &Tree, path: &str) -> BTreeMap<String, (String, Item)> {
    let paths = resolve(tree, path).map(|top| paths(tree, top)).unwrap_or_default();
    let describe = |(path, ino): (&String, &u64)| {
        let first = paths.iter().find(|it| it.1 == ino).map(|it| it.0.clone()).unwrap_or_default();
        (path.clone(), (first, Item { entries: BTreeMap::new(), ..tree[ino].clone() }))
    };
    paths.iter().map(describe).collect()
}

/// Puts a copy of what lies under `top` in `source` at a path of `live`. The engine chooses the
/// numbers, which `number_at` gives by path. No file outside the path may change.
pub fn graft(
    live: &mut Tree,
    path: &str,
    (source, top): (&Tree, u64),
    number_at: impl Fn(&str) -> Result<u64>,
) -> Result<()> {
    let mut numbers = BTreeMap::new();
    for (below, ino) in paths(source, top) {
        let number = number_at(&join(path, &below))?;
        ensure!(
            *numbers.entry(ino).or_insert(number) == number,
            "{below} is no hard link any more"
        );
    }
    ensure!(numbers.values().all_unique(), "two files have become one");
    let (above, name) = path.rsplit_once('/').unwrap_or(("", path));
    let folder = resolve(live, above).filter(|_| !path.is_empty());
    let mut outside = BTreeSet::new();
    if let Some(folder) = folder {
        let old = live.get_mut(&folder).expect("it was found").entries.remove(name);
        outside = reachable(live, ROOT_INO);
        let folder = live.get_mut(&folder).expect("it was found");
        folder.entries.insert(name.into(), numbers[&top]);
        folder.mtime = folder.mtime.filter(|_| old == Some(numbers[&top]));
    }
    for (ino, number) in &numbers {
        let mut item = source[ino].clone();
        item.entries.values_mut().for_each(|ino| *ino = numbers[ino]);
        let old = live.insert(*number, item.clone()).filter(|_| outside.contains(number));
        let is_alike = |old: Item| Item { mtime: item.mtime, ..old } == item;
        ensure!(old.is_none_or(is_alike), "inode {number} has a name outside, and has changed");
    }
    Ok(())
}

/// Fails unless these are the changes between two trees whose times are all known.
pub fn check_changes(old: &Tree, new: &Tree, changes: &[PathChange]) -> Result<()> {
    let [old_paths, new_paths] = [old, new].map(|tree| paths(tree, ROOT_INO));
    // Each name as its folder, its last part and its inode.
    let names = |paths: &BTreeMap<String, u64>| -> BTreeMap<_, String> {
        let name = |(path, ino): (&String, &u64)| {
            let (above, last) = path.rsplit_once('/').unwrap_or(("", path));
            ((paths[above], last.to_owned(), *ino), path.clone())
        };
        paths.iter().map(name).collect()
    };
    let (before, after) = (names(&old_paths), names(&new_paths));
    let mut gone = before.iter().filter(|it| !after.contains_key(it.0)).collect_vec();
    let mut come = after.iter().filter(|it| !before.contains_key(it.0)).collect_vec();
    let is_modified = |ino: &u64| {
        let (Some(was), is) = (old.get(ino), &new[ino]) else { return false };
        let mtime = if was.entries == is.entries { was.mtime } else { is.mtime };
        Item { mtime, entries: is.entries.clone(), ..was.clone() } != *is
    };
    let mut modified: BTreeSet<_> =
        new_paths.iter().filter(|it| is_modified(it.1)).map(|it| &it.0[..]).collect();
    for change @ PathChange { path, kind, from } in changes {
        let take = |names: &mut Vec<(&(u64, String, u64), &String)>, path: &[u8]| {
            let at = names.iter().position(|it| it.1.as_bytes() == path)?;
            Some(names.remove(at).0.clone())
        };
        let is_right = match kind {
            ChangeKind::Added => take(&mut come, path).is_some(),
            ChangeKind::Removed => take(&mut gone, path).is_some(),
            ChangeKind::Renamed => {
                let was = from.as_ref().and_then(|from| take(&mut gone, from));
                was.zip(take(&mut come, path)).is_some_and(|(was, is)| was.2 == is.2)
            }
            ChangeKind::Modified if modified.remove(str::from_utf8(path)?.trim_matches('.')) => {
                true
            }
            // A new file in the place of one that is gone.
            ChangeKind::Modified => take(&mut come, path).is_some_and(|(folder, name, ino)| {
                let at = gone.iter().position(|it| (it.0.0, &it.0.1) == (folder, &name));
                at.is_some_and(|at| {
                    !new.contains_key(&gone.remove(at).0.2) && !old.contains_key(&ino)
                })
            }),
        };
        ensure!(is_right, "{change:?} is no change");
    }
    let of_kind = |kind, paths: &BTreeMap<String, u64>| -> BTreeSet<u64> {
        let some = changes.iter().filter(|it| it.kind == kind);
        some.map(|it| paths[&*String::from_utf8_lossy(&it.path)]).collect()
    };
    let (removed, added) =
        (of_kind(ChangeKind::Removed, &old_paths), of_kind(ChangeKind::Added, &new_paths));
    ensure!(removed.is_disjoint(&added), "a rename is not shown as one");
    ensure!(
        gone.is_empty() && come.is_empty() && modified.is_empty(),
        "it lacks {gone:?}, {come:?}, {modified:?}"
    );
    Ok(())
}
