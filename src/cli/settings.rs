//! `set` and `reload`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use flexfs::code::Spec;
use itertools::Itertools;

use super::choices::{self, Wishes, default_settings};
use super::jobs::PoolArgs;
use super::{WrongUsage, config, members};
use crate::daemon::{Client, Origin, Report, Request, Setting, paths};
use crate::disk::MAX_DISKS;
use crate::fuse::{MountFlags, split_options};
use crate::text::{delay, nearest, period, quoted};

#[derive(clap::Args)]
pub struct SetArgs {
    #[command(flatten)]
    pool: PoolArgs,
    /// repair_after, scrub_every, job_rate, scrub_rate, upload_rate, snapshot_every, snapshot_keep,
    /// cache, read_policy, metrics, on_event or options, as in a config file; `none` lifts a rate, and turns
    /// snapshot_every, metrics or on_event off
    #[arg(required = true, value_name = "KEY=VALUE", value_parser = parse)]
    settings: Vec<Setting>,
}

#[derive(clap::Args)]
pub struct ReloadArgs {
    #[command(flatten)]
    pool: PoolArgs,
    /// Do not ask about a new spare that looks like a slip
    #[arg(long)]
    yes: bool,
}

pub fn parse(assignment: &str) -> Result<Setting, String> {
    let (key, text) =
        assignment.split_once('=').ok_or("write it as KEY=VALUE, such as scrub_rate=50M")?;
    let key = key.trim().to_lowercase().replace('-', "_");
    let given = Some(text).filter(|it| !["none", "off"].contains(&&*it.trim().to_lowercase()));
    let rate = || given.map(|text| choices::job_rate(text).map(|rate| rate.0)).transpose();
    Ok(match &*key {
        "repair_after" => Setting::RepairAfter(delay(text)?.0),
        "scrub_every" => Setting::ScrubEvery(period(text)?.0),
        "job_rate" => Setting::JobRate(rate()?),
        "scrub_rate" => Setting::ScrubRate(rate()?),
        "upload_rate" => {
            Setting::UploadRate(given.map(choices::upload_rate).transpose()?.map(|rate| rate.0))
        }
        "snapshot_every" => Setting::SnapshotEvery(choices::period_or_none(text)?.0),
        "snapshot_keep" => Setting::SnapshotKeep(text.parse()?),
        "cache" => Setting::Cache(choices::cache_size(text)?.0),
        "read_policy" => Setting::ReadPolicy(choices::read_policy(text)?),
        "metrics" => Setting::Metrics(given.map(choices::address).transpose()?),
        "on_event" => {
            let program =
                given.map(std::path::absolute).transpose().map_err(|it| it.to_string())?;
            Setting::OnEvent(program.map(PathBuf::into_os_string))
        }
        "options" => text.parse::<MountFlags>().map(|_| Setting::Options(text.into()))?,
        "code" => return Err("`flexfs convert` changes the code".into()),
        "disks" | "spare" => return Err("`flexfs disk` adds and removes disks".into()),
        _ if config::is_key(&key) => {
            return Err(format!("`{key}` cannot change while the pool is mounted"));
        }
        _ => {
            let nearest = nearest(&key, default_settings().map(|it| it.key()));
            return Err(format!(
                "there is no setting {key:?}; the nearest is `{nearest}`, and --help lists them"
            ));
        }
    })
}

/// Mount options are put after those that the mount has.
fn on_top_of(report: &Report, setting: Setting) -> Setting {
    match (setting, options_of(report)) {
        (Setting::Options(more), present) => Setting::Options(format!("{present},{more}")),
        (setting, _) => setting,
    }
}

pub fn options_of(report: &Report) -> &str {
    report.settings.get("options").and_then(|list| list.as_str()).unwrap_or_default()
}

fn configure(client: &Client, settings: Vec<Setting>) -> Result<Option<String>> {
    let changed: Vec<String> = client.ask(&Request::Configure(settings))?;
    Ok((!changed.is_empty()).then(|| format!("set {}", changed.join(" "))))
}

impl SetArgs {
    pub fn run(self) -> Result<()> {
        if let Some(key) = self.settings.iter().map(Setting::key).duplicates().next() {
            bail!(WrongUsage(format!("`{key}` is given twice\n  Keep one of them.")));
        }
        let client = self.pool.client()?;
        let report = client.status()?;
        let settings = self.settings.into_iter().map(|it| on_top_of(&report, it)).collect();
        let summary = configure(&client, settings)?.map(|it| it + " for this mount");
        self.pool.conclude(&client, summary.unwrap_or_else(|| "no setting has changed".into()))
    }
}

/// Whether an argument that should name a mount point is a config file instead.
pub fn is_config_file(path: &Path) -> bool {
    path.extension().is_some_and(|it| it == "toml") && !path.is_dir()
}

impl ReloadArgs {
    pub fn run(self) -> Result<()> {
        let client = self.client()?;
        let (Origin { config, flags }, report) = (client.ask(&Request::Origin)?, client.status()?);
        let config = config.with_context(|| {
            let point = quoted(&client.mounted.point);
            format!("the pool was mounted with no config file\n  To change a setting: flexfs set {point} KEY=VALUE")
        })?;
        let mut wishes = Wishes::default();
        wishes.fill_from(Path::new(&config))?;
        let written = wishes.choices.settings()?;
        let summary = configure(&client, merge(&written, &flags, &report))?;
        warn_of_another_code(&wishes, &report);
        for disk in paths::resolve_disks(&wishes.disks)?.iter().filter(|it| !report.has_disk(it)) {
            log::warn!("{disk:?} is among the file's disks, and is not part of the pool");
        }
        for spare in
            paths::resolve_disks(&wishes.spares)?.into_iter().filter(|it| !report.has_disk(it))
        {
            members::confirm_joining(&client, std::slice::from_ref(&spare), None, self.yes)?;
            client.ask::<()>(&Request::AddDisk {
                path: spare.clone().into(),
                spare: true,
                class: None,
            })?;
            log::info!("added the spare {spare:?}");
        }
        let is_overridden = |it: &&Setting| {
            it.key() != "options" && flags.iter().any(|flag| flag.key() == it.key() && flag != *it)
        };
        for setting in written.iter().filter(is_overridden) {
            log::warn!(
                "`{}` was given as a flag of the mount, which takes precedence",
                setting.key()
            );
        }
        self.pool.conclude(&client, summary.unwrap_or_else(|| "no setting has changed".into()))
    }

    /// The systemd unit knows only the config file.
    fn client(&self) -> Result<Client> {
        let (mut wishes, path) = (Wishes::default(), &self.pool.point);
        if is_config_file(path) {
            wishes.fill_from(path)?;
        }
        Client::at(wishes.point.as_ref().unwrap_or(path))
    }
}

/// For a pool whose code has just changed. A file that cannot be read is a matter for `reload`.
pub fn check_code_in_config(report: &Report) {
    let mut wishes = Wishes::default();
    if report.config.as_ref().is_some_and(|file| wishes.fill_from(Path::new(file)).is_ok()) {
        warn_of_another_code(&wishes, report);
    }
}

fn warn_of_another_code(wishes: &Wishes, report: &Report) {
    let is_its_code = |code: &String| {
        (2..=MAX_DISKS)
            .filter_map(|disks| Spec::parse(code, disks).ok())
            .any(|it| it.to_string() == report.status.code)
    };
    if let Some(code) = wishes.choices.code.as_ref().filter(|code| !is_its_code(code)) {
        let file = report.config.as_deref().unwrap_or_default();
        log::warn!(
            "the pool's code is not {code:?}, so the next mount will fail; take `code` out of {file:?}"
        );
    }
}

/// What a new mount would have. A mount that has been made read-only stays so.
fn merge(written: &[Setting], flags: &[Setting], report: &Report) -> Vec<Setting> {
    let list = |setting: &Setting| match setting {
        Setting::Options(list) => Some(list.clone()),
        _ => None,
    };
    let kept = split_options(options_of(report)).filter(|option| *option == "ro").map(String::from);
    let options =
        Setting::Options(written.iter().chain(flags).filter_map(list).chain(kept).join(","));
    let all =
        [options].into_iter().chain(flags.iter().chain(written).cloned()).chain(default_settings());
    all.unique_by(Setting::key).collect()
}
