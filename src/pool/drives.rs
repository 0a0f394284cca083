//! Which disks share a drive or lie on the system's, and what that costs. Pure.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use itertools::Itertools;

use crate::disk::Backing;
use crate::text::{counted, quoted};

const MAX_NAMED: usize = 4;

/// Disks that hold data, each with what it lies on.
pub struct DriveMap(pub Vec<(PathBuf, Backing)>);

impl DriveMap {
    fn by_drive(&self) -> BTreeMap<&str, Vec<&Path>> {
        let mut drives = BTreeMap::<&str, Vec<&Path>>::new();
        for (path, backing) in &self.0 {
            backing.drives.iter().for_each(|drive| drives.entry(drive).or_default().push(path));
        }
        drives
    }

    /// How many drives can go, whichever they are, if so many disks can.
    pub fn can_lose_drives(&self, can_lose: usize) -> usize {
        let shared = self.by_drive().into_values().map(|disks| disks.len()).sorted().rev();
        let mut lost = 0;
        let is_borne = |disks: &usize| {
            lost += disks;
            lost <= can_lose
        };
        shared.chain(std::iter::repeat(1)).take_while(is_borne).count()
    }

    /// For disks that are no pool yet.
    pub fn warnings(&self, can_lose: usize) -> Vec<String> {
        let odd = self.on_the_system_disk().map(is_it_mounted);
        self.of_shared_drives(can_lose).into_iter().chain(odd).collect()
    }

    /// None of a pool that is all there, which is a trial, and is warned of for its one drive.
    pub fn on_the_system_disk(&self) -> impl Iterator<Item = &Path> {
        let is_trial = self.0.iter().all(|(_, backing)| backing.is_system);
        self.0.iter().filter(move |(_, it)| it.is_system && !is_trial).map(|(path, _)| &**path)
    }

    /// A warning for each.
    pub fn of_shared_drives(&self, can_lose: usize) -> Vec<String> {
        let cost = match self.can_lose_drives(can_lose) {
            0 => "the loss of one drive can lose data".into(),
            drives => format!("the pool can lose only {}", counted(drives, "drive")),
        };
        let shared = self.by_drive().into_iter().filter(|(_, disks)| disks.len() > 1);
        let shared = shared.unique_by(|(_, disks)| disks.clone());
        shared
            .map(|(drive, disks)| match disks.len() {
                all if all == self.0.len() => {
                    format!("all {all} disks are folders on one drive, {drive}, so {cost}")
                }
                _ => format!("{} are on one drive, {drive}, so {cost}", named(&disks)),
            })
            .collect()
    }

    /// For a further disk: a spare, or one that is about to be added.
    pub fn warnings_beside(&self, path: &Path, backing: &Backing) -> Vec<String> {
        let drives = self.by_drive();
        let shared = backing.drives.iter().find_map(|drive| drives.get_key_value(&**drive));
        let shared = shared.map(|(drive, disks)| {
            format!("{} is on the same drive, {drive}, as {}", quoted(path), named(disks))
        });
        let is_odd = backing.is_system && !self.0.iter().all(|(_, other)| other.is_system);
        shared.into_iter().chain(is_odd.then(|| is_it_mounted(path))).collect()
    }
}

fn is_it_mounted(path: &Path) -> String {
    format!("{} is on the system disk: is its own drive mounted there?", quoted(path))
}

/// The first few, and how many more there are.
pub fn named(paths: &[&Path]) -> String {
    let mut names = paths.iter().take(MAX_NAMED).map(|path| quoted(path)).collect_vec();
    names.extend((paths.len() > MAX_NAMED).then(|| format!("{} more", paths.len() - MAX_NAMED)));
    match names.split_last() {
        Some((last, others @ [_, ..])) => format!("{} and {last}", others.join(", ")),
        _ => names.concat(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A word for each disk, with a letter for each drive under it. `s` is the system's.
    fn layout(disks: &str) -> DriveMap {
        let disk = |(number, drives): (usize, &str)| {
            let (is_system, drives) = (drives == "s", drives.chars().map(String::from).collect());
            (format!("d{number}").into(), Backing { drives, is_system, ..Backing::default() })
        };
        DriveMap((1..).zip(disks.split(' ')).map(disk).collect())
    }

    #[test]
    fn the_fullest_drives_are_taken_to_fail_first() {
        for (disks, can_lose, drives) in [
            ("a b c d", 2, 2),
            ("a a b c", 2, 1),
            ("a a a b", 2, 0),
            ("a a b b c c d e", 4, 2),
            ("a a b c d e f g", 4, 3),
            ("ab bc d e", 2, 1),
            ("a b", 0, 0),
        ] {
            assert_eq!(layout(disks).can_lose_drives(can_lose), drives, "{disks}");
        }
    }

    #[test]
    fn only_what_is_odd_is_warned_of() {
        let warnings = |disks| layout(disks).warnings(2);
        assert!(warnings("a b c d").is_empty());
        assert_eq!(
            warnings("a b a c"),
            ["d1 and d3 are on one drive, a, so the pool can lose only 1 drive"]
        );
        assert!(matches!(&warnings("a s b c")[..], [it] if it.starts_with("d2 is on the system")));
        assert!(matches!(&warnings("s s s")[..], [it] if it.starts_with("all 3 disks")));
    }
}
