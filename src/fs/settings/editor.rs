//! Reads and changes settings and quotas. Whether a change is wise is for the pool to say.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::sync::atomic::Ordering::SeqCst;

use itertools::Itertools;

use super::rules::upwards;
use super::{Key, Setting, Settings, mark_name};
use crate::format::{Account, Features, Inode, QuotaRow, SettingRow, View};
use crate::fs::snapshots::Tree;
use crate::fs::tx::Tx;
use crate::fs::{Error, Fs, Node, Result};
use crate::store::Policy;

/// Each takes memory, and a mount reads them all.
const MAX_FOLDERS: usize = 10_000;
const MAX_QUOTAS: usize = 100_000;

/// A setting that holds in a folder, and the folder that it was set on, if any.
pub type Origin = (Setting, Option<u64>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct QuotaUsage {
    pub account: Account,
    pub limit_bytes: u64,
    pub used_bytes: u64,
}

pub struct SettingsEditor<'a>(pub &'a Fs);

impl QuotaUsage {
    pub fn free_bytes(&self) -> u64 {
        self.limit_bytes.saturating_sub(self.used_bytes)
    }

    /// Those of these accounts that have a quota.
    pub(in crate::fs) fn of(tx: &mut Tx, accounts: &[Account]) -> Result<Vec<Self>> {
        let mut found = Vec::new();
        for &account in accounts {
            if let Some(&limit_bytes) = tx.state.rules.limits.get(&account) {
                let used_bytes = tx.tables.ledger().bytes(account)? + tx.state.pending.of(account);
                found.push(Self { account, limit_bytes, used_bytes });
            }
        }
        Ok(found)
    }
}

impl SettingsEditor<'_> {
    /// Comes before the first setting, quota or class.
    pub fn turn_on(&self) -> Result<()> {
        let fs = self.0;
        fs.prepare_change()?;
        fs.syncer.record_features(&[Features::ADMIN_ROWS, Features::FOLDER_SETTINGS])?;
        // The commit timer tries again.
        let _ = crate::meta::adopt_features(&fs.meta.log);
        fs.txs.step(|tx| {
            tx.state.rules.are_on = true;
            Ok(())
        })?;
        fs.txs.has_rules.store(true, SeqCst);
        Ok(())
    }

    /// The inode at a path from the pool's top, and the folder whose settings it falls under.
    pub fn find(&self, path: &[u8]) -> Result<Option<(u64, u64)>> {
        let Some(ino) = Tree::whole(&self.0.meta, View::LIVE).resolve(path)? else {
            return Ok(None);
        };
        self.0.txs.step(|tx| match tx.inode(Node(ino))? {
            inode if inode.is_folder() => Ok(Some((ino, ino))),
            inode => Ok(tx.tables.home_of(&inode)?.map(|home| (ino, home))),
        })
    }

    /// From the pool's top. None for a folder that has been deleted.
    pub fn path_of(&self, folder: u64) -> io::Result<Option<Vec<u8>>> {
        Tree::whole(&self.0.meta, View::LIVE).path_of(folder)
    }

    /// What has been set on a folder itself, but for a quota.
    pub fn own(&self, folder: u64) -> Vec<Setting> {
        self.0.txs.state.lock().rules.own.get(&folder).cloned().unwrap_or_default()
    }

    /// Each key's setting in a folder, but for the quota.
    pub fn origins(&self, folder: u64) -> Result<Vec<Origin>> {
        self.0.txs.step(|tx| {
            let defaults = Settings::default().each().map(|it| (it.key(), (it, None)));
            let mut found = BTreeMap::from(defaults);
            for ino in upwards(tx.tables, folder, |_| true)?.into_iter().rev() {
                let own = tx.state.rules.own.get(&ino).into_iter().flatten();
                found.extend(own.map(|it| (it.key(), (it.clone(), Some(ino)))));
            }
            Ok(found.into_values().collect())
        })
    }

    /// What holds in a folder, and what would after some changes. None takes a setting off.
    pub fn preview(
        &self,
        folder: u64,
        changes: &[(Key, Option<Setting>)],
    ) -> Result<[Settings; 2]> {
        self.0.txs.step(|tx| {
            let (parent, rules) = (tx.folder(Node(folder))?.parent, &mut tx.state.rules);
            let above = match parent == folder {
                true => Settings::default(),
                false => rules.in_folder(tx.tables, parent)?.settings.clone(),
            };
            let own = rules.own.get(&folder).cloned().unwrap_or_default();
            Ok([above.with(&own), above.with(&changed(own, changes))])
        })
    }

    /// The policies that files of some folder may get, each with one such folder.
    pub fn policies(&self) -> io::Result<Vec<(Policy, u64)>> {
        let (mut found, folders) = (Vec::new(), self.folders());
        for some in folders.chunks(self.0.store.tuning.batch_rows) {
            self.0.txs.step(|tx| {
                for &folder in some {
                    if is_there(tx, folder)? {
                        let in_effect = tx.state.rules.in_folder(tx.tables, folder)?;
                        found.extend(in_effect.settings.policies().map(|it| (it, folder)));
                    }
                }
                Ok(())
            })?;
        }
        Ok(found.into_iter().unique_by(|it| it.0.clone()).collect())
    }

    /// Those with settings of their own, and perhaps some that have been deleted.
    pub fn folders(&self) -> Vec<u64> {
        self.0.txs.state.lock().rules.own.keys().copied().sorted().collect()
    }

    /// Those of the trees that a folder is in, the outermost first.
    pub fn quotas_over(&self, folder: u64) -> Result<Vec<QuotaUsage>> {
        self.0.txs.step(|tx| {
            let in_effect = tx.state.rules.in_folder(tx.tables, folder)?;
            QuotaUsage::of(tx, &in_effect.trees)
        })
    }

    pub fn quotas(&self) -> Result<Vec<QuotaUsage>> {
        let accounts = self.0.txs.state.lock().rules.limits.keys().copied().sorted().collect_vec();
        let some = accounts.chunks(self.0.store.tuning.batch_rows);
        some.map(|some| self.0.txs.step(|tx| QuotaUsage::of(tx, some))).flatten_ok().collect()
    }

    /// What the rows hold for an account. The first call on a pool without quotas counts all files.
    pub fn count(&self, account: Account) -> Result<u64> {
        loop {
            let counted = self.0.txs.step(|tx| {
                let mut ledger = tx.tables.ledger();
                Ok(ledger.count_some(tx.budget)?.then(|| ledger.bytes(account)).transpose()?)
            })?;
            if let Some(bytes) = counted {
                return Ok(bytes);
            } else if self.0.meta.log.is_stopping.load(SeqCst) {
                return Err(Error::Refused("the pool is being unmounted".into()));
            }
        }
    }

    /// Whether the data of a folder has yet to follow its settings.
    pub fn is_marked(&self, folder: u64) -> io::Result<bool> {
        Ok(self.0.maintenance.cursors.get(&mark_name(folder))? > 0)
    }

    /// Makes all changes or none, and has the data follow. They are durable with the next commit.
    pub fn set(&self, folder: u64, changes: &[(Key, Option<Setting>)]) -> Result<()> {
        let quota = changes.iter().find(|it| it.0 == Key::Quota).map(|it| match it.1 {
            Some(Setting::Quota(limit)) => (Account::Tree(folder), limit),
            _ => (Account::Tree(folder), None),
        });
        self.change(quota, |tx| {
            let old = tx.state.rules.own.get(&folder).cloned().unwrap_or_default();
            let new = changed(old.clone(), changes);
            if tx.folder(Node(folder))?.links == 0 {
                return Err(Error::NotFound);
            } else if old.is_empty() && !new.is_empty() && tx.state.rules.own.len() >= MAX_FOLDERS {
                let why = format!("at most {MAX_FOLDERS} folders can have settings of their own");
                return Err(Error::Refused(why));
            }
            old.iter().try_for_each(|it| tx.tables.delete(&row(folder, it)))?;
            new.iter().try_for_each(|it| tx.tables.put(row(folder, it)))?;
            if changes.iter().any(|it| it.0 != Key::Quota) {
                tx.mark_misplaced(folder)?;
            }
            Ok(Some((folder, new)))
        })
    }

    /// None lifts it. It is durable with the next commit.
    pub fn set_quota(&self, account: Account, limit: Option<u64>) -> Result<()> {
        self.change(Some((account, limit)), |_| Ok(None))
    }

    /// `work` puts a folder's new settings in the rows, and returns them.
    fn change(
        &self,
        quota: Option<(Account, Option<u64>)>,
        work: impl Fn(&mut Tx) -> Result<Option<(u64, Vec<Setting>)>>,
    ) -> Result<()> {
        self.turn_on()?;
        self.forget_gone_folders()?;
        self.0.change_in_steps(|tx| {
            let limits = &tx.state.rules.limits;
            if let Some((account, Some(_))) = quota {
                if limits.len() >= MAX_QUOTAS && !limits.contains_key(&account) {
                    return Err(Error::Refused(format!("a pool has at most {MAX_QUOTAS} quotas")));
                } else if !tx.tables.ledger().count_some(tx.budget)? {
                    return Ok(None);
                }
            }
            let own = work(tx)?;
            if let Some((account, limit)) = quota {
                put_quota(tx, account, limit)?;
            }
            let rules = &mut tx.state.rules;
            if let Some((account, limit)) = quota {
                rules.limits.remove(&account);
                rules.limits.extend(limit.map(|limit| (account, limit)));
            }
            if let Some((folder, own)) = own {
                rules.own.remove(&folder);
                rules.own.extend((!own.is_empty()).then_some((folder, own)));
            }
            (rules.version, rules.have_changed_for_files) = (rules.version + 1, true);
            rules.forget_cached();
            Ok(Some(()))
        })?;
        self.0.txs.step(|tx| quota.map_or(Ok(()), |_| tx.recharge(None)))
    }

    /// Drops what was set on folders that no snapshot could bring back.
    fn forget_gone_folders(&self) -> Result<()> {
        let mut folders = HashSet::<u64>::from_iter(self.folders());
        for account in self.0.txs.state.lock().rules.limits.keys() {
            if let Account::Tree(folder) = account {
                folders.insert(*folder);
            }
        }
        folders.into_iter().try_for_each(|folder| {
            self.0.txs.step(|tx| {
                if !tx.tables.has_inode(folder)? {
                    let mut own = tx.state.rules.own.get(&folder).into_iter().flatten();
                    own.try_for_each(|it| tx.tables.delete(&row(folder, it)))?;
                    put_quota(tx, Account::Tree(folder), None)?;
                    tx.state.rules.own.remove(&folder);
                    tx.state.rules.limits.remove(&Account::Tree(folder));
                }
                Ok(())
            })
        })
    }
}

fn is_there(tx: &Tx, folder: u64) -> io::Result<bool> {
    Ok(tx.tables.get::<Inode>(View::LIVE, &(folder,))?.is_some_and(|it| it.links > 0))
}

fn changed(mut own: Vec<Setting>, changes: &[(Key, Option<Setting>)]) -> Vec<Setting> {
    own.retain(|old| changes.iter().all(|(key, _)| *key != old.key()));
    own.extend(changes.iter().filter(|it| it.0 != Key::Quota).filter_map(|it| it.1.clone()));
    own
}

fn row(ino: u64, setting: &Setting) -> SettingRow {
    let [name, value] = [setting.key().to_string(), setting.to_string()].map(String::into_bytes);
    SettingRow { ino, name: name.into(), value: value.into() }
}

fn put_quota(tx: &mut Tx, account: Account, limit: Option<u64>) -> io::Result<()> {
    let row = QuotaRow { account: account.number(), bytes: limit.unwrap_or(0) };
    match limit {
        Some(_) => tx.tables.put(row),
        None if tx.state.rules.limits.contains_key(&account) => tx.tables.delete(&row),
        None => Ok(()),
    }
}
