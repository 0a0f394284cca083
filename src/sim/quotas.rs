//! What quotas must count and allow, worked out from the model alone.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, ensure};
use itertools::Itertools;

use super::folders::{Choices, folders_down_to, home_of};
use super::life::Life;
use super::model::{Model, Tree};
use super::op::Op;
use super::space::SpaceModel;
use crate::format::{Account, Reservation};
use crate::fs::settings::SettingsEditor;
use crate::fs::{Error, Fs};

/// The quotas, and the room that was set aside, before a call.
pub struct Books {
    limits: BTreeMap<Account, u64>,
    reserved: Vec<Reservation>,
}

/// The model does not know which folder a file without a name was last in, so that of a tree is
/// known only within bounds.
#[derive(Debug)]
struct Usage {
    least: u64,
    most: u64,
}

fn covered(ranges: impl Iterator<Item = Range<u64>>) -> u64 {
    let add = |(count, seen), it: Range<u64>| {
        (count + it.end.saturating_sub(it.start.max(seen)), it.end.max(seen))
    };
    ranges.sorted_by_key(|it| it.start).fold((0, 0), add).0
}

impl Books {
    pub fn of(fs: &Fs) -> Result<Self> {
        let reserved = fs.meta.with(|rows| rows.all::<Reservation>())?;
        Ok(Self { limits: Choices::of(fs)?.limits, reserved })
    }

    fn usage(&self, tree: &Tree, space: &SpaceModel, account: Account) -> Usage {
        let mut usage = Usage { least: 0, most: 0 };
        for (&ino, file) in tree.iter().filter(|(_, it)| it.is(libc::S_IFREG)) {
            let reserved = self.reserved.iter().filter(|it| it.ino == ino);
            let bytes = covered(space.data_of(ino).chain(reserved.map(|it| it.start..it.end)));
            let counts = match account {
                Account::User(uid) => Some(file.owner.0 == uid),
                Account::Group(gid) => Some(file.owner.1 == gid),
                Account::Tree(top) => {
                    home_of(tree, ino).map(|home| folders_down_to(tree, home).contains(&top))
                }
            };
            usage.least += if counts == Some(true) { bytes } else { 0 };
            usage.most += if counts == Some(false) { 0 } else { bytes };
        }
        usage
    }

    fn trees_over(&self, tree: &Tree, folder: u64) -> Vec<u64> {
        let has_quota = |it: &u64| self.limits.contains_key(&Account::Tree(*it));
        folders_down_to(tree, folder).into_iter().filter(has_quota).collect()
    }

    /// For a call that has been carried out: no account has grown beyond its limit.
    pub fn expect_kept(&self, life: &Life, (model, space): (&Model, &SpaceModel)) -> Result<()> {
        let now = Self::of(&life.daemon.fs)?;
        for (&account, &limit) in &self.limits {
            let before = self.usage(&model.live, space, account);
            let after = now.usage(&life.run.history.now().live, &life.space, account);
            let is_kept = after.least <= limit.max(before.most);
            ensure!(is_kept, "{account:?} has grown from {before:?} to {after:?}, over {limit}");
        }
        Ok(())
    }

    /// For a call that a quota has refused, or cut short.
    pub fn expect_justified(&self, life: &Life, op: &Op, refusal: &Error) -> Result<()> {
        life.run.tally.quota_refusals.fetch_add(1, Relaxed);
        let before = life.run.history.now();
        if let Error::AcrossQuotas = refusal {
            let trees = |folder| self.trees_over(&before.live, folder);
            let crosses = |ino, to| home_of(&before.live, ino).map(trees) != Some(trees(to));
            let is_right = match op {
                Op::Link { ino, to } => crosses(*ino, to.0),
                Op::Rename { from, to, .. } => [(from, to.0), (to, from.0)]
                    .iter()
                    .any(|(place, folder)| before.at(place).is_some_and(|it| crosses(it, *folder))),
                _ => false,
            };
            ensure!(is_right, "it is refused for crossing quotas, and crosses none");
            return Ok(());
        }
        let (mut after, mut space) = (Model::clone(before), life.space.clone());
        space.apply(op, &after);
        after.apply(op, None);
        // What these would free is not set against what they need.
        let more = match op {
            Op::Allocate { len, .. } | Op::Clone { len, .. } => *len as u64,
            _ => 0,
        };
        let is_over = |(&account, &limit): (&Account, &u64)| {
            self.usage(&after.live, &space, account).most > limit
                || self.usage(&before.live, &life.space, account).most + more > limit
        };
        // Writes that cannot be published count in full, even those over older bytes.
        let is_excused = life.run.faults.excuse_changes() || !life.process.is_running();
        ensure!(is_excused || self.limits.iter().any(is_over), "it is refused within its quotas");
        Ok(())
    }
}

/// Once all is published, each account's balance must be the model's, be it with a quota or not.
pub fn check_balances(life: &Life) -> Result<()> {
    let (fs, tree) = (&life.daemon.fs, &life.run.history.now().live);
    let books = Books::of(fs)?;
    for (&ino, item) in tree.iter().filter(|_| !books.limits.is_empty()) {
        let owners = [Account::User(item.owner.0), Account::Group(item.owner.1)];
        let folder = item.is(libc::S_IFDIR).then_some(Account::Tree(ino));
        for account in owners.into_iter().chain(folder) {
            let found = SettingsEditor(fs).count(account)?;
            let expected = books.usage(tree, &life.space, account);
            let is_right = (expected.least..=expected.most).contains(&found);
            ensure!(is_right, "{account:?} holds {found} bytes, and not {expected:?}");
        }
    }
    for quota in SettingsEditor(fs).quotas()? {
        let expected = books.usage(tree, &life.space, quota.account);
        let is_right = (expected.least..=expected.most).contains(&quota.used_bytes);
        ensure!(is_right, "{quota:?} is shown, and not {expected:?}");
    }
    Ok(())
}
