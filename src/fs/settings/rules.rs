//! The settings and quotas that have been set, in memory, and what holds in each folder by them.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;

use super::{Setting, Settings};
use crate::format::{Account, Inode, JobRow, QuotaRow, ROOT_INO, SettingRow, View};
use crate::meta::Tables;

const MAX_CACHED_FOLDERS: usize = 4096;

#[derive(Default)]
pub struct Rules {
    /// False in a pool that has never had any.
    pub are_on: bool,
    /// By folder, without the quotas. A deleted one keeps them while a rollback may bring it back.
    pub own: HashMap<u64, Vec<Setting>>,
    pub limits: HashMap<Account, u64>,
    /// A job is going through a tree, and would miss what is moved behind its back.
    pub is_walking: bool,
    /// Some file may have other settings than when reserved room was last counted.
    pub have_changed_for_files: bool,
    /// It grows whenever they change.
    pub version: u64,
    cache: HashMap<u64, Arc<InEffect>>,
}

/// What holds in a folder.
#[derive(Default, PartialEq)]
pub struct InEffect {
    pub settings: Settings,
    /// The trees with a quota that it is in.
    pub trees: Vec<Account>,
}

impl Rules {
    pub fn load(rows: &Tables, are_on: bool) -> io::Result<Self> {
        let mut rules = Self { are_on, ..Self::default() };
        for SettingRow { ino, name, value } in rows.all()? {
            let [name, value] = [&name, &value].map(|text| String::from_utf8_lossy(text));
            let code = |text: &str| text.parse().map_err(|error| format!("{error}"));
            match name.parse().and_then(|key| Setting::parse(key, &value, code)) {
                Ok(setting) => rules.own.entry(ino).or_default().push(setting),
                Err(why) => {
                    log::warn!("a setting of the folder with inode {ino} is ignored: {why}")
                }
            }
        }
        let limits = rows.all::<QuotaRow>()?.into_iter();
        rules.limits = limits.map(|row| (Account::of(row.account), row.bytes)).collect();
        // A crash may have come before the roots listed the feature.
        rules.are_on |= !rules.own.is_empty()
            || !rules.limits.is_empty()
            || !rows.jobs_named_like(JobRow::MISPLACED, 1)?.is_empty();
        Ok(rules)
    }

    /// For when they have changed, or a folder has moved.
    pub fn forget_cached(&mut self) {
        self.cache.clear();
    }

    pub fn in_folder(&mut self, rows: &Tables, folder: u64) -> io::Result<Arc<InEffect>> {
        if let Some(known) = self.cache.get(&folder) {
            return Ok(known.clone());
        }
        let mut found = Arc::<InEffect>::default();
        let unknown = upwards(rows, folder, |above| {
            self.cache.get(&above).map(|known| found = known.clone()).is_none()
        })?;
        if self.cache.len() > MAX_CACHED_FOLDERS {
            self.cache.clear();
        }
        for ino in unknown.into_iter().rev() {
            let own = self.own.get(&ino).map_or(&[][..], |own| own);
            let tree = Some(Account::Tree(ino)).filter(|it| self.limits.contains_key(it));
            if !own.is_empty() || tree.is_some() {
                let trees = found.trees.iter().copied().chain(tree).collect();
                found = InEffect { settings: found.settings.with(own), trees }.into();
            }
            self.cache.insert(ino, found.clone());
        }
        Ok(found)
    }

    /// For a live inode. An orphan that has no home falls under the top folder.
    pub fn over(&mut self, rows: &Tables, inode: &Inode) -> io::Result<Arc<InEffect>> {
        let folder = if inode.is_folder() { Some(inode.ino) } else { rows.home_of(inode)? };
        self.in_folder(rows, folder.unwrap_or(ROOT_INO))
    }
}

/// A folder and those above it, for as long as `goes_on` admits them. In the middle of a restore
/// they may be missing, or lie within each other.
pub fn upwards(
    rows: &Tables,
    mut folder: u64,
    mut goes_on: impl FnMut(u64) -> bool,
) -> io::Result<Vec<u64>> {
    let (mut found, mut passed) = (Vec::new(), HashSet::new());
    while passed.insert(folder) && goes_on(folder) {
        found.push(folder);
        folder = rows.get::<Inode>(View::LIVE, &(folder,))?.map_or(ROOT_INO, |it| it.parent);
    }
    Ok(found)
}
