//! `folder set` and `folder get`: checks a change against the disks, and says what it comes to.

use std::io;
use std::sync::Arc;

use flexfs::code::Spec;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::bucket_advice::RELIES_ON_ITS_STORE;
use super::classes::require_usable;
use super::roster::{RosterEditor, refusal};
use crate::format::{Account, ROOT_INO};
use crate::fs::Fs;
use crate::fs::settings::{Key, Setting, Settings, SettingsEditor, TreeUsage, survey};
use crate::store::{Class, Classes, Policy, Route, check_code};
use crate::text::{Bytes, counted};

/// None takes a setting off, so that the folder inherits it.
pub type Change = (Key, Option<Setting>);

pub struct Folders {
    pub(super) fs: Arc<Fs>,
    pub(super) roster: Arc<RosterEditor>,
}

/// What a change that can be made would come to.
#[derive(Default, Serialize, Deserialize)]
pub struct Forecast {
    pub moved_bytes: u64,
    /// Where it does less than the user may think.
    pub warnings: Vec<String>,
    /// Whether some of what moves goes to buckets.
    #[serde(default)]
    pub uploads: bool,
}

/// A complete spec, for so many disks. `mirror` is a name for one with `k=1`.
pub fn parse_code(text: &str, disks: usize, usual_tolerance: usize) -> Result<Spec, String> {
    let text = match text.to_lowercase().strip_prefix("mirror") {
        Some("") => format!("mds:n={},k=1", (usual_tolerance + 1).clamp(2, disks.max(2))),
        Some(rest) => match rest.strip_prefix(':').and_then(|copies| copies.parse::<u8>().ok()) {
            Some(copies @ 2..) => format!("mds:n={copies},k=1"),
            _ => {
                return Err(format!(
                    "there is no code {text:?}; the nearest is `mirror:2`, for 2 copies"
                ));
            }
        },
        None => text.into(),
    };
    Spec::parse(&text, disks).map_err(|error| {
        format!("{error}\n  A folder can also have `mirror`, `mirror:COPIES` or `default`.")
    })
}

impl Folders {
    /// Reads keys and values as they were typed. A code is for the largest of the folder's classes.
    pub fn parse(&self, folder: u64, typed: &[(Key, String)]) -> io::Result<Vec<Change>> {
        let classes = self.fs.store.space.classes();
        let parse = |(key, text): &(Key, String), (disks, tolerance)| {
            let is_unset = text.trim().eq_ignore_ascii_case("inherit");
            let parse = || Setting::parse(*key, text, |code| parse_code(code, disks, tolerance));
            let setting = (!is_unset).then(parse).transpose()?;
            let class = setting.as_ref().and_then(Setting::class);
            class.map_or(Ok(()), |class| require_usable(&classes, class)).map(|()| (*key, setting))
        };
        let (codes, others): (Vec<_>, Vec<_>) = typed.iter().partition(|it| it.0 == Key::Code);
        let parse_all =
            |all: Vec<_>, disks| all.into_iter().map(|it| parse(it, disks)).try_collect();
        let mut changes: Vec<Change> = parse_all(others, (0, 0)).or_else(refusal)?;
        let [_, after] = SettingsEditor(&self.fs).preview(folder, &changes)?;
        let routes = Settings { code: None, ..after }
            .policies()
            .map(|it| classes.own_route(&it))
            .collect_vec();
        let disks = routes.iter().map(|it| classes.active_in(&it.class).len()).max().unwrap_or(0);
        let tolerance = routes[0].spec.tolerance().max(classes.spec.tolerance());
        changes.extend::<Vec<_>>(parse_all(codes, (disks, tolerance)).or_else(refusal)?);
        code_in(&changes).map_or(Ok(()), check_code).map(|()| changes)
    }

    /// Changes nothing, and refuses what cannot fit.
    pub fn forecast(&self, folder: u64, changes: &[Change]) -> io::Result<Forecast> {
        self.roster.control.require_writable()?;
        let (editor, classes) = (SettingsEditor(&self.fs), self.fs.store.space.classes());
        let ([before, after], mut forecast) =
            (editor.preview(folder, changes)?, Forecast::default());
        self.fs.syncer.sync().or_else(|_| self.fs.syncer.commit())?;
        if changes.iter().any(|it| it.0 != Key::Quota) {
            forecast.warnings = self.weaknesses(&classes, [&before, &after], folder == ROOT_INO)?;
            let usage = survey(&self.fs, folder, after.clone())?;
            forecast.moved_bytes = usage.pending_bytes;
            forecast.uploads = usage.arriving.keys().any(|policy| classes.uploads(policy));
            forecast.warnings.extend(self.shortages(&classes, &usage)?);
        }
        for setting in changes.iter().filter_map(|it| it.1.as_ref()) {
            forecast.warnings.extend(match setting {
                Setting::Quota(Some(limit)) => self.excess(Account::Tree(folder), *limit)?,
                Setting::ColdAfter(Some(_)) if after.cold_class.is_none() => {
                    Some("cold_after does nothing until cold_class is set too".into())
                }
                Setting::SmallSize(_) if after.small_class.is_none() => {
                    Some("small_size does nothing until small_class is set too".into())
                }
                _ => None,
            });
        }
        Ok(forecast)
    }

    /// A warning if an account holds more than a new quota.
    pub fn excess(&self, account: Account, limit: u64) -> io::Result<Option<String>> {
        let used = SettingsEditor(&self.fs).count(account)?;
        Ok((used > limit).then(|| {
            format!(
                "{} is in use, which is over the quota: no file can grow until some are deleted",
                Bytes(used)
            )
        }))
    }

    /// For the policies that are new to a folder.
    fn weaknesses(
        &self,
        classes: &Classes,
        [before, after]: [&Settings; 2],
        is_top: bool,
    ) -> io::Result<Vec<String>> {
        let old = before.policies().map(|policy| classes.own_route(&policy)).collect_vec();
        let others = SettingsEditor(&self.fs).policies()?.into_iter().map(|it| it.0);
        let others = others
            .chain([Policy::DEFAULT])
            .map(|it| classes.route_from(&it, &Class::DEFAULT).spec.tolerance());
        let (pool, mut warnings) = (others.min().unwrap_or(0), Vec::new());
        let usual = old[0].spec.tolerance().max(classes.spec.tolerance());
        for policy in after.policies().unique() {
            let route @ Route { class, spec } = &classes.own_route(&policy);
            let (disks, tolerance) = (classes.size(class), spec.tolerance());
            if old.contains(route) {
                continue;
            } else if let Some(code) = policy.code.filter(|code| **code != *spec) {
                warnings.push(format!(
                    "the class {class} has {disks} disks, too few for {code}, so data there gets {spec}"
                ));
            }
            if classes.is_lone_bucket(class) {
                warnings.push(format!("the class {class} {RELIES_ON_ITS_STORE}"));
            } else if tolerance < usual {
                let whole = match tolerance < pool && !classes.is_remote(class) {
                    true => {
                        ". So will the pool, which does not go on while some of its data is out of reach"
                    }
                    false => "",
                };
                warnings.push(format!(
                    "its data in the class {class}, under {spec}, will survive the loss of {} instead of {usual}{whole}",
                    counted(tolerance, "disk")
                ));
            } else if tolerance > classes.spec.tolerance() && !is_top && !classes.is_remote(class) {
                warnings.push(format!(
                    "its data and the names will survive the loss of {tolerance} disks, but the pool's other \
                     files only that of {}; after more, `mount --salvage` shows it",
                    classes.spec.tolerance()
                ));
            }
        }
        Ok(warnings)
    }

    fn shortages(&self, classes: &Classes, usage: &TreeUsage) -> io::Result<Vec<String>> {
        let (space, mut warnings) = (&self.fs.store.space, Vec::new());
        self.fs.store.probe(true);
        for (policy, &(bytes, may_shrink)) in
            usage.arriving.iter().filter(|it| !classes.uploads(it.0))
        {
            let routes = classes.routes(policy);
            let freed = |it: &Route| {
                (*usage.leaving.get(&it.class).unwrap_or(&0) as f64 * it.spec.rate()) as u64
            };
            let own = space.room_on(&routes[0]) + freed(&routes[0]);
            let all = self.fs.maintenance.usage.room_to_follow(policy)
                + routes.iter().map(freed).sum::<u64>();
            let (Route { class, spec }, needed) = (&routes[0], Bytes(bytes));
            if bytes - may_shrink > all {
                return refusal(format!(
                    "it would take {needed} under {spec}, and there is room for {}\n  \
                     Add a disk, delete files or snapshots, or choose another code.",
                    Bytes(all)
                ));
            } else if bytes > all {
                warnings.push(format!("its {needed} fit only if they shrink to {}", Bytes(all)));
            } else if bytes > own && routes.len() > 1 {
                warnings.push(format!(
                    "the class {class} has room for {} of these {needed}, and the rest will spill over",
                    Bytes(own)
                ));
            }
        }
        Ok(warnings)
    }

    /// Makes changes durable, and has the data follow in the background.
    pub fn set(&self, folder: u64, changes: &[Change]) -> io::Result<()> {
        let editor = SettingsEditor(&self.fs);
        // A count of all files must not keep the disks from being looked after.
        if changes.iter().any(|it| matches!(it.1, Some(Setting::Quota(Some(_))))) {
            editor.count(Account::Tree(folder))?;
        }
        let _roster = self.roster.lock.lock();
        self.roster.control.require_writable()?;
        let classes = self.fs.store.space.classes();
        let mut named = changes.iter().filter_map(|it| it.1.as_ref()?.class());
        named.try_for_each(|class| require_usable(&classes, class)).or_else(refusal)?;
        if let Some(code) = code_in(changes) {
            // Names are of no use if they are lost sooner than the data.
            self.roster.edit(|roster| roster.protect_like(code))?;
        }
        editor.set(folder, changes)?;
        if changes.iter().any(|it| it.0 != Key::Quota) {
            // So that the spans which the data leaves can go at once. It follows in any case.
            let _ = self.fs.store.appender.close_spans();
            let _ = self.fs.syncer.sync();
        }
        self.roster.control.note_change();
        self.roster.commit()
    }

    /// None lifts it.
    pub fn set_quota(&self, account: Account, limit: Option<u64>) -> io::Result<()> {
        SettingsEditor(&self.fs).set_quota(account, limit)?;
        self.roster.commit()
    }
}

fn code_in(changes: &[Change]) -> Option<&Spec> {
    changes.iter().find_map(|change| match &change.1 {
        Some(Setting::Code(code)) => code.as_deref(),
        _ => None,
    })
}
