//! `mount.fuse.flexfs`, which `mount` calls for a line of `/etc/fstab`. It never creates a pool.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Args, FromArgMatches};

use super::fstab::Entry;
use super::stripped;
use crate::cli::choices::{Wishes, default_settings};
use crate::cli::mount::{self, MountArgs};
use crate::cli::{WrongUsage, config, settings};
use crate::daemon::{Client, Request, paths};
use crate::fuse::{is_selinux_option, split_options};

/// Options that are meant for `mount` or systemd. `mount` adds `rw` unasked, so it must not
/// override a config file's `ro`.
const NOT_OURS: [&str; 12] = [
    "seclabel", "rw", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "owner",
    "group", "comment",
];

/// Options that FUSE adds to the mount table.
const FROM_THE_KERNEL: [&str; 3] = ["user_id", "group_id", "max_read"];

/// Mounts a flexfs pool for mount(8)
#[derive(clap::Parser)]
#[command(name = "mount.fuse.flexfs", version)]
pub struct MountHelper {
    /// The disks, as for --disks, or a config file whose name ends in .toml
    source: PathBuf,
    /// Where the pool is to appear
    #[arg(value_name = "MNT")]
    point: PathBuf,
    /// Mount options, and options of `flexfs mount` as key=value
    #[arg(short)]
    options: Vec<String>,
    /// Check the options, and mount nothing
    #[arg(short)]
    fake: bool,
    #[arg(short = 'n', short_aliases = ['s', 'v'], action = clap::ArgAction::Count, hide = true)]
    _ignored: u8,
    #[arg(short = 't', hide = true)]
    _kind: Option<String>,
}

impl MountHelper {
    pub fn run(self) -> Result<()> {
        let mut options =
            Vec::from_iter(self.options.iter().flat_map(|it| split_options(it)).map(String::from));
        let stripped = stripped::asked_for(&self.point, &options);
        options.extend(stripped.clone());
        if options.iter().any(|option| option == "remount") {
            return remount(&self.point, &options, self.fake);
        }
        let entry = Entry { source: self.source, point: self.point, options };
        let matches = mount_command().get_matches_from(entry.words()?);
        let mut wishes = MountArgs::from_arg_matches(&matches)?.into_wishes()?;
        wishes.choices.foreground = false;
        if self.fake {
            wishes.into_options().map(drop)
        } else if is_mounted(&entry.point, &wishes) {
            Ok(())
        } else {
            mount::mount(wishes, true, &Vec::from_iter(stripped.iter().map(|it| format!("-o{it}"))))
        }
    }
}

/// mount(8) passes all the options that the mount is to have, and those of fstab with them.
fn remount(point: &Path, options: &[String], is_fake: bool) -> Result<()> {
    let client = Client::at(point)?;
    let report = client.status()?;
    let present = split_options(settings::options_of(&report));
    // These are not passed, or not shown in the table that mount(8) takes the present ones from.
    let mut flags =
        Vec::from_iter(present.filter(|it| ["dev", "suid", "dirsync", "strictatime"].contains(it)));
    let mut wanted = Vec::new();
    for option in options {
        match option.split_once('=') {
            _ if option == "rw" => flags.push(option),
            _ if option == "remount" || option == "encrypt" || is_not_ours(option) => {}
            Some((key, _))
                if default_settings().iter().any(|it| it.key() == key.replace('-', "_")) =>
            {
                wanted.push(settings::parse(option).map_err(WrongUsage)?);
            }
            Some((key, _))
                if FROM_THE_KERNEL.contains(&key) || config::is_key(&key.replace('-', "_")) => {}
            _ => flags.push(option),
        }
    }
    wanted.push(settings::parse(&format!("options={}", flags.join(","))).map_err(WrongUsage)?);
    if !is_fake {
        client.ask::<Vec<String>>(&Request::Configure(wanted))?;
    }
    Ok(())
}

fn is_not_ours(option: &str) -> bool {
    let key = option.split_once('=').map_or(option, |(key, _)| key);
    NOT_OURS.contains(&key) || key.to_lowercase().starts_with("x-")
}

impl Entry {
    pub fn wishes(&self) -> Result<Wishes> {
        let matches = mount_command().try_get_matches_from(self.words()?)?;
        MountArgs::from_arg_matches(&matches)?.into_wishes()
    }

    /// The arguments of `flexfs mount` that mean the same.
    fn words(&self) -> Result<Vec<OsString>> {
        let is_config = self.source.extension().is_some_and(|it| it == "toml");
        let mut source = OsString::from(if is_config { "--config=" } else { "--disks=" });
        source.push(&self.source);
        let mut words = vec![source, "--no-create".into()];
        for option in &self.options {
            match option.split_once('=') {
                _ if is_not_ours(option) => {}
                _ if option == "encrypt" || option == "encrypt=true" => {
                    words.push("--encrypt".into())
                }
                Some((key, value)) if !is_selinux_option(key) => {
                    words.push(format!("--{}={value}", key.replace('_', "-")).into());
                }
                _ => words.push(format!("-o={option}").into()),
            }
        }
        words.extend(["--".into(), self.point.clone().into()]);
        Ok(words)
    }
}

fn mount_command() -> clap::Command {
    MountArgs::augment_args(clap::Command::new("flexfs mount")).no_binary_name(true)
}

/// `mount -a` cannot tell, because a mount's source names its daemon and not its disks.
fn is_mounted(point: &Path, wishes: &Wishes) -> bool {
    let Ok(report) = Client::at(point).and_then(|client| client.status()) else { return false };
    let named = paths::resolve_disks(&wishes.disks).unwrap_or_default();
    named.iter().any(|disk| report.has_disk(disk))
}
