//! What the daemon does for the commands on folders' settings and on quotas.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use serde_json::{Value, to_value};

use super::Daemon;
use super::protocol::{FolderEntry, FolderInfo, FolderRequest, QuotaInfo, SettingInfo};
use crate::format::Account;
use crate::fs::settings::{QuotaUsage, Setting, SettingsEditor, survey};
use crate::fs::{EventKind, SNAPSHOTS_NAME};

pub(super) fn answer(daemon: &Daemon, request: FolderRequest) -> Result<Value> {
    let (pool, editor) = (&daemon.pool, SettingsEditor(&daemon.pool.fs));
    let _running = daemon.commands.begin(None)?;
    let announce = |news| pool.fs.maintenance.events.announce(EventKind::SettingsChanged, news);
    Ok(match request {
        FolderRequest::Check(path, typed) => {
            let folder = folder_at(daemon, &path)?;
            to_value(pool.folders.forecast(folder, &pool.folders.parse(folder, &typed)?)?)?
        }
        FolderRequest::Set(path, typed) => {
            let folder = folder_at(daemon, &path)?;
            let changes = pool.folders.parse(folder, &typed)?;
            pool.folders.set(folder, &changes)?;
            let value =
                |it: &Option<Setting>| it.as_ref().map_or("inherit".into(), Setting::to_string);
            let set = changes.iter().map(|(key, it)| format!("{key}={}", value(it))).join(" ");
            announce(format!("set {set} on {:?}", shown(daemon, path.as_bytes())));
            set.into()
        }
        FolderRequest::IsMarked(path) => editor.is_marked(folder_at(daemon, &path)?)?.into(),
        FolderRequest::Get(path) => to_value(describe(daemon, &path)?)?,
        FolderRequest::List => to_value(list(daemon)?)?,
        FolderRequest::SetQuota(account, limit) => {
            pool.folders.set_quota(account, limit)?;
            let (kind, name) = name_of(daemon, account)?.unwrap_or_default();
            announce(format!("set the quota of the {kind} {name} to {}", Setting::Quota(limit)));
            to_value(limit.map(|it| pool.folders.excess(account, it)).transpose()?.flatten())?
        }
        FolderRequest::Quotas => {
            publish(daemon);
            to_value(quota_infos(daemon, editor.quotas()?)?)?
        }
    })
}

/// So that figures include what was written a moment ago, if the pool can commit.
fn publish(daemon: &Daemon) {
    let _ = daemon.pool.fs.syncer.sync();
}

fn shown(daemon: &Daemon, path: &[u8]) -> String {
    daemon.point.join(OsStr::from_bytes(path)).components().as_path().to_string_lossy().into()
}

/// With the folder whose settings it falls under.
fn inode_at(daemon: &Daemon, path: &OsStr) -> Result<(u64, u64)> {
    let (path, editor) = (path.as_bytes(), SettingsEditor(&daemon.pool.fs));
    let is_frozen = path.split(|byte| *byte == b'/').next() == Some(SNAPSHOTS_NAME);
    ensure!(!is_frozen, "snapshots have no settings\n  Name a live folder.");
    editor.find(path)?.with_context(|| format!("there is no folder {:?}", shown(daemon, path)))
}

fn folder_at(daemon: &Daemon, path: &OsStr) -> Result<u64> {
    let ((ino, folder), path) = (inode_at(daemon, path)?, shown(daemon, path.as_bytes()));
    ensure!(ino == folder, "{path:?} is not a folder\n  A file has the settings of its folder.");
    Ok(folder)
}

fn path_of(daemon: &Daemon, folder: u64) -> Result<Option<String>> {
    Ok(SettingsEditor(&daemon.pool.fs).path_of(folder)?.map(|path| shown(daemon, &path)))
}

/// Its kind and its name. None for a folder that has been deleted.
fn name_of(daemon: &Daemon, account: Account) -> Result<Option<(&'static str, String)>> {
    let or_number = |name: Option<&OsStr>, id: u32| {
        name.map_or(id.to_string(), |it| it.to_string_lossy().into())
    };
    Ok(match account {
        Account::Tree(folder) => path_of(daemon, folder)?.map(|path| ("folder", path)),
        Account::User(id) => {
            Some(("user", or_number(uzers::get_user_by_uid(id).as_ref().map(|it| it.name()), id)))
        }
        Account::Group(id) => {
            Some(("group", or_number(uzers::get_group_by_gid(id).as_ref().map(|it| it.name()), id)))
        }
    })
}

fn quota_infos(daemon: &Daemon, quotas: Vec<QuotaUsage>) -> Result<Vec<QuotaInfo>> {
    let mut infos = Vec::new();
    for QuotaUsage { account, limit_bytes: quota_bytes, used_bytes } in quotas {
        let id = if let Account::User(id) | Account::Group(id) = account { Some(id) } else { None };
        let info = |(kind, name): (&str, _)| QuotaInfo {
            kind: kind.into(),
            name,
            id,
            quota_bytes,
            used_bytes,
        };
        infos.extend(name_of(daemon, account)?.map(info));
    }
    Ok(infos)
}

fn describe(daemon: &Daemon, path: &OsStr) -> Result<FolderInfo> {
    let (fs, (ino, folder)) = (&*daemon.pool.fs, inode_at(daemon, path)?);
    let (editor, classes) = (SettingsEditor(fs), fs.store.space.classes());
    publish(daemon);
    let (quotas, [in_effect, _]) = (editor.quotas_over(folder)?, editor.preview(folder, &[])?);
    let innermost = quotas.last().map(|it| (it.limit_bytes, it.account.number())).unzip();
    let mut settings = BTreeMap::new();
    for (setting, from) in
        editor.origins(folder)?.into_iter().chain([(Setting::Quota(innermost.0), innermost.1)])
    {
        let from = from.map(|folder| path_of(daemon, folder)).transpose()?.flatten();
        settings.insert(setting.key(), SettingInfo { value: setting.to_string(), from });
    }
    let tolerances = in_effect.policies().map(|policy| classes.own_route(&policy).spec.tolerance());
    let (full_can_lose, usage) = (tolerances.min().unwrap_or(0), survey(fs, ino, in_effect)?);
    Ok(FolderInfo {
        path: shown(daemon, path.as_bytes()),
        settings,
        files: usage.files,
        used_bytes: usage.used_bytes,
        stored_bytes: usage.stored_bytes,
        ratio: usage.used_bytes.max(1) as f64 / usage.stored_bytes.max(1) as f64,
        disk_bytes: usage.disk_bytes,
        pending_bytes: usage.pending_bytes,
        classes: usage.classes.iter().map(|(class, bytes)| (class.to_string(), *bytes)).collect(),
        full_can_lose,
        quotas: quota_infos(daemon, quotas)?,
    })
}

fn list(daemon: &Daemon) -> Result<Vec<FolderEntry>> {
    let editor = SettingsEditor(&daemon.pool.fs);
    let mut own: BTreeMap<_, _> =
        editor.folders().into_iter().map(|it| (it, editor.own(it))).collect();
    for quota in editor.quotas()? {
        if let Account::Tree(folder) = quota.account {
            own.entry(folder).or_default().push(Setting::Quota(Some(quota.limit_bytes)));
        }
    }
    let mut entries = Vec::new();
    for (folder, own) in own {
        let settings = own.iter().map(|it| (it.key(), it.to_string())).collect();
        entries.extend(path_of(daemon, folder)?.map(|path| FolderEntry { path, settings }));
    }
    Ok(entries.into_iter().sorted_by(|one, other| one.path.cmp(&other.path)).collect())
}
