//! The states that the model has been in, and which of them a crash may bring back.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::model::{Item, Model, Tree, named};

/// Moments count the changes since the last mount.
#[derive(Clone)]
pub struct History {
    moments: Vec<Arc<Model>>,
    /// Names and attributes were acknowledged as of this moment.
    committed: usize,
    /// So were these files' bytes.
    synced: BTreeMap<u64, usize>,
    /// Files that got a new name or a snapshot at a moment: whoever keeps that, keeps their bytes.
    ties: Vec<(usize, u64)>,
}

impl History {
    pub fn starting_at(model: Model) -> Self {
        Self { moments: vec![model.into()], committed: 0, synced: BTreeMap::new(), ties: vec![] }
    }

    pub fn now(&self) -> &Arc<Model> {
        self.moments.last().expect("there is a first moment")
    }

    pub fn push(&mut self, model: Model, tied: Vec<u64>) {
        self.ties.extend(tied.into_iter().map(|ino| (self.moments.len(), ino)));
        self.moments.push(model.into());
    }

    /// The engine has acknowledged all names and attributes, and the bytes of these files.
    pub fn acknowledge(&mut self, files: impl IntoIterator<Item = u64>) {
        self.committed = self.moments.len() - 1;
        self.synced.extend(files.into_iter().map(|ino| (ino, self.committed)));
    }

    /// Succeeds if a running pool shows exactly the present state.
    pub fn expect_now(&self, seen: &Model) -> Result<()> {
        same_names(self.now(), seen)?;
        same_bytes(&self.now().live, &seen.live)
    }

    /// Succeeds if a crash may leave this.
    pub fn allows(&self, seen: &Model) -> Result<()> {
        let mut complaint = None;
        for moment in (self.committed..self.moments.len()).rev() {
            if same_names(&self.moments[moment], seen).is_ok() {
                let check = |(ino, item): (&u64, &Item)| {
                    self.allows_bytes(*ino, &item.bytes.0, moment)
                        .with_context(|| format!("inode {ino}, with the names of moment {moment}"))
                };
                match seen.live.iter().try_for_each(check) {
                    Ok(()) => return Ok(()),
                    Err(error) => complaint = complaint.or(Some(error)),
                }
            }
        }
        complaint.map_or_else(|| same_names(&self.moments[self.committed], seen), Err).with_context(
            || format!("it fits no moment from {} to {}", self.committed, self.moments.len() - 1),
        )
    }

    /// Every byte must be one that the file had there, at some time since it was last made durable.
    fn allows_bytes(&self, ino: u64, bytes: &[u8], moment: usize) -> Result<()> {
        let ties = self.ties.iter().filter(|(at, tied)| *at <= moment && *tied == ino);
        let since =
            ties.map(|(at, _)| *at).chain(self.synced.get(&ino).copied()).max().unwrap_or(0);
        let items = self.moments[since..=moment].iter().filter_map(|model| model.live.get(&ino));
        let versions: Vec<&[u8]> = items.map(|item| &item.bytes.0[..]).collect();
        if versions.contains(&bytes) {
            return Ok(());
        }
        let is_long_enough = versions.iter().any(|version| version.len() <= bytes.len());
        ensure!(is_long_enough, "it has lost its end at {}, since moment {since}", bytes.len());
        let mut at = 0;
        while at < bytes.len() {
            let agreeing =
                |version: &&[u8]| agreement(version.get(at..).unwrap_or(&[]), &bytes[at..]);
            match versions.iter().map(agreeing).max() {
                Some(len @ 1..) => at += len,
                _ => bail!("byte {at} is none that it has had since moment {since}"),
            }
        }
        Ok(())
    }
}

/// How many bytes at the start are the same.
fn agreement(one: &[u8], other: &[u8]) -> usize {
    one.iter().zip(other).take_while(|(one, other)| one == other).count()
}

/// Compares all but the bytes of live files.
fn same_names(model: &Model, seen: &Model) -> Result<()> {
    same_items(&named(&model.live), &seen.live)?;
    let [expected, found] = [model, seen].map(|it| it.snapshots.keys().collect::<Vec<_>>());
    ensure!(expected == found, "the snapshots are {found:?}, and should be {expected:?}");
    model.snapshots.iter().try_for_each(|(name, tree)| {
        let seen = &seen.snapshots[name];
        let same = same_items(tree, seen).and_then(|()| same_bytes(tree, seen));
        same.with_context(|| format!("in snapshot {name}"))
    })
}

fn same_items(tree: &Tree, seen: &Tree) -> Result<()> {
    for (ino, item) in tree {
        let found = seen.get(ino).with_context(|| format!("inode {ino} is gone"))?;
        let mtime = item.mtime.or(found.mtime);
        let expected = Item { mtime, bytes: found.bytes.clone(), ..item.clone() };
        ensure!(expected == *found, "inode {ino} is {found:?}, and should be {item:?}");
    }
    Ok(())
}

fn same_bytes(tree: &Tree, seen: &Tree) -> Result<()> {
    for (ino, Item { bytes: found, .. }) in seen {
        let expected = &tree[ino].bytes;
        ensure!(
            found == expected,
            "inode {ino} has {found:?}, should have {expected:?}, and is wrong from byte {}",
            agreement(&found.0, &expected.0)
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::op::Bytes;

    fn with_file(name: &str, bytes: &[u8]) -> Model {
        let top = Item { entries: [(name.into(), 2)].into(), ..Item::default() };
        let file = Item { bytes: Bytes(bytes.to_vec().into()), ..Item::default() };
        Model { live: [(1, top), (2, file)].into(), ..Model::default() }
    }

    #[test]
    fn a_crash_may_mix_unsynced_writes_but_not_lose_synced_ones_or_invent_bytes() {
        let mut history = History::starting_at(with_file("a", b"old"));
        history.push(with_file("a", b"abc"), vec![]);
        history.acknowledge([2]);
        history.push(with_file("a", b"XYZW"), vec![]);
        let allows = |bytes: &[u8]| history.allows(&with_file("a", bytes)).is_ok();
        assert!(allows(b"abc") && allows(b"XYZW") && allows(b"aYc"));
        assert!(!allows(b"old") && !allows(b"ab") && !allows(b"abc\0") && !allows(b"XYZW\0"));
    }

    #[test]
    fn a_new_name_needs_the_bytes_and_an_acknowledged_one_cannot_be_undone() {
        let mut history = History::starting_at(with_file("draft", b""));
        history.push(with_file("draft", b"text"), vec![]);
        history.push(with_file("final", b"text"), vec![2]);
        assert!(history.allows(&with_file("draft", b"")).is_ok());
        assert!(history.allows(&with_file("final", b"")).is_err());
        history.acknowledge([]);
        assert!(history.allows(&with_file("draft", b"text")).is_err());
    }
}
