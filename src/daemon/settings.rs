//! The settings that can change while a pool is mounted.

use std::ffi::OsString;
use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Daemon;
use super::monitor::{Endpoint, Hook};
use crate::fs::EventKind;
use crate::fs::snapshots::Retention;
use crate::store::ReadPolicy;
use crate::text::{Bytes, Delay, name_of, printable};

/// None is never, no limit, or off.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Setting {
    RepairAfter(Option<Duration>),
    ScrubEvery(Option<Duration>),
    JobRate(Option<u64>),
    ScrubRate(Option<u64>),
    UploadRate(Option<u64>),
    SnapshotEvery(Option<Duration>),
    SnapshotKeep(Retention),
    Cache(u64),
    ReadPolicy(ReadPolicy),
    Metrics(Option<SocketAddr>),
    OnEvent(Option<OsString>),
    /// As for `-o`.
    Options(String),
}

/// Where a mount's settings came from.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Origin {
    pub config: Option<OsString>,
    /// They take precedence over that file.
    pub flags: Vec<Setting>,
}

impl Setting {
    pub fn key(&self) -> &'static str {
        match self {
            Self::RepairAfter(_) => "repair_after",
            Self::ScrubEvery(_) => "scrub_every",
            Self::JobRate(_) => "job_rate",
            Self::ScrubRate(_) => "scrub_rate",
            Self::UploadRate(_) => "upload_rate",
            Self::SnapshotEvery(_) => "snapshot_every",
            Self::SnapshotKeep(_) => "snapshot_keep",
            Self::Cache(_) => "cache",
            Self::ReadPolicy(_) => "read_policy",
            Self::Metrics(_) => "metrics",
            Self::OnEvent(_) => "on_event",
            Self::Options(_) => "options",
        }
    }

    pub fn value(&self) -> Value {
        match self {
            Self::RepairAfter(delay) | Self::ScrubEvery(delay) => Delay(*delay).to_string().into(),
            Self::JobRate(rate) | Self::ScrubRate(rate) | Self::UploadRate(rate) => (*rate).into(),
            Self::SnapshotEvery(period) => period.map(|it| Delay(Some(it)).to_string()).into(),
            Self::SnapshotKeep(rules) => rules.to_string().into(),
            Self::Cache(bytes) => (*bytes).into(),
            Self::ReadPolicy(policy) => name_of(policy).into(),
            Self::Metrics(address) => address.map(|it| it.to_string()).into(),
            Self::OnEvent(program) => program.as_ref().map(|it| it.to_string_lossy()).into(),
            Self::Options(list) => list.clone().into(),
        }
    }

    /// A key and its value, for people.
    pub fn describe(key: &str, value: &Value) -> String {
        match value {
            Value::Number(bytes) => {
                format!("{key}={}", Bytes(bytes.as_u64().unwrap_or(0))).replace(' ', "")
            }
            value => format!("{key}={}", printable(value.as_str().unwrap_or("none"))),
        }
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(&Self::describe(self.key(), &self.value()))
    }
}

pub(super) fn current(daemon: &Daemon) -> Vec<Setting> {
    let (jobs, store) = (daemon.pool.control.settings(), &daemon.pool.fs.store);
    vec![
        Setting::RepairAfter(jobs.repair_after),
        Setting::ScrubEvery(jobs.scrub_every),
        Setting::JobRate(jobs.job_rate),
        Setting::ScrubRate(jobs.scrub_rate),
        Setting::UploadRate(store.disks.uplink.rate()),
        Setting::SnapshotEvery(jobs.snapshot_every),
        Setting::SnapshotKeep(jobs.snapshot_keep),
        Setting::Cache(store.stripes.memory.own_cache_bytes.load(Relaxed)),
        Setting::ReadPolicy(store.reader.policy.load()),
        Setting::Metrics(daemon.monitor.endpoint.wanted()),
        Setting::OnEvent(daemon.monitor.program().map(Into::into)),
        Setting::Options(daemon.flags.lock().words().join(",")),
    ]
}

/// Applies all of them, or none. Returns those that are a change, in words.
pub(super) fn apply(daemon: &Daemon, mut settings: Vec<Setting>) -> Result<Vec<String>> {
    let (_alone, before) = (daemon.configuring.lock(), current(daemon));
    settings.retain(|setting| !before.contains(setting));
    let (mut listener, mut hook, mut options) = (None, None, None);
    for setting in &settings {
        match setting {
            Setting::Metrics(Some(address)) => listener = Some(Endpoint::listen(*address)?),
            Setting::OnEvent(Some(program)) => {
                Hook::check(Path::new(program))?;
                hook = Some(Hook::start(Path::new(program))?);
            }
            Setting::Options(list) => options = Some(list.parse().map_err(anyhow::Error::msg)?),
            _ => {}
        }
    }
    options.iter().try_for_each(|flags| daemon.remount(flags))?;
    let (control, store) = (&daemon.pool.control, &daemon.pool.fs.store);
    for setting in settings {
        match setting {
            Setting::RepairAfter(delay) => control.configure(|it| it.repair_after = delay),
            Setting::ScrubEvery(period) => control.configure(|it| it.scrub_every = period),
            Setting::JobRate(rate) => control.configure(|it| it.job_rate = rate),
            Setting::ScrubRate(rate) => control.configure(|it| it.scrub_rate = rate),
            Setting::UploadRate(rate) => store.disks.uplink.set_rate(rate),
            Setting::SnapshotEvery(period) => control.configure(|it| it.snapshot_every = period),
            Setting::SnapshotKeep(rules) => control.configure(|it| it.snapshot_keep = rules),
            Setting::Cache(bytes) => store.stripes.memory.own_cache_bytes.store(bytes, Relaxed),
            Setting::ReadPolicy(policy) => store.reader.policy.store(policy),
            Setting::Metrics(address) => daemon.monitor.endpoint.serve(address, listener.take()),
            Setting::OnEvent(_) => daemon.monitor.set_hook(hook.take()),
            Setting::Options(_) => {}
        }
    }
    let changed = current(daemon).into_iter().filter(|setting| !before.contains(setting));
    let changed = changed.map(|setting| setting.to_string()).collect_vec();
    if !changed.is_empty() {
        let news = format!("set {}", changed.join(" "));
        daemon.pool.fs.maintenance.events.announce(EventKind::SettingsChanged, news);
    }
    Ok(changed)
}
