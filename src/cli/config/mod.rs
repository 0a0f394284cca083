//! The config file: a key for each option of `mount`, which counts where no flag is given.

mod file;

use std::path::{Path, PathBuf};

use itertools::Itertools;

use super::WrongUsage;
use super::choices::{self, Wishes};
use crate::fuse::{MountFlags, split_options};
use crate::text::{delay, nearest, period};
use file::Value;

type Fill = fn(&mut Wishes, &Value) -> Result<(), String>;

/// A value is checked even where a flag overrides it, so a file that works once always does.
const KEYS: [(&str, Fill); 27] = [
    ("mount", |it, value| fill(&mut it.point, value.path())),
    ("disks", |it, value| fill_disks(&mut it.disks, &mut it.doubts, value)),
    ("spare", |it, value| fill_disks(&mut it.spares, &mut it.doubts, value)),
    ("code", |it, value| fill(&mut it.choices.code, value.text().map(|it| it.to_lowercase()))),
    ("create", |it, value| switch(&mut it.choices.create, value)),
    ("no_create", |it, value| switch(&mut it.choices.no_create, value)),
    ("encrypt", |it, value| switch(&mut it.choices.encryption.encrypt, value)),
    ("cipher", |it, value| fill(&mut it.choices.encryption.cipher, value.parse(str::parse))),
    ("key_file", |it, value| fill(&mut it.choices.encryption.key.key_file, value.path())),
    ("key_command", |it, value| fill(&mut it.choices.encryption.key.key_command, value.command())),
    ("meta", |it, value| fill(&mut it.choices.meta, value.path())),
    ("foreground", |it, value| switch(&mut it.choices.foreground, value)),
    ("read_only", |it, value| switch(&mut it.choices.read_only, value)),
    ("salvage", |it, value| switch(&mut it.choices.salvage, value)),
    ("accept_rollback", |it, value| switch(&mut it.choices.accept_rollback, value)),
    ("read_policy", |it, value| {
        fill(&mut it.choices.read_policy, value.parse(choices::read_policy))
    }),
    ("repair_after", |it, value| fill(&mut it.choices.repair_after, value.parse(delay))),
    ("scrub_every", |it, value| fill(&mut it.choices.scrub_every, value.parse(period))),
    ("job_rate", |it, value| fill(&mut it.choices.job_rate, value.parse(choices::job_rate))),
    ("scrub_rate", |it, value| fill(&mut it.choices.scrub_rate, value.parse(choices::job_rate))),
    ("upload_rate", |it, value| {
        fill(&mut it.choices.upload_rate, value.parse(choices::upload_rate))
    }),
    ("snapshot_every", |it, value| {
        fill(&mut it.choices.snapshot_every, value.parse(choices::period_or_none))
    }),
    ("snapshot_keep", |it, value| {
        fill(&mut it.choices.snapshot_keep, value.assignments().and_then(|rules| rules.parse()))
    }),
    ("cache", |it, value| fill(&mut it.choices.cache, value.parse(choices::cache_size))),
    ("metrics", |it, value| fill(&mut it.choices.metrics, value.parse(choices::address))),
    ("on_event", |it, value| fill(&mut it.choices.on_event, value.path())),
    ("options", mount_options),
];

impl Wishes {
    /// Takes from a config file whatever has not been asked for yet.
    pub fn fill_from(&mut self, path: &Path) -> Result<(), WrongUsage> {
        let (entries, is_told_to_create) = (file::read(path)?, self.choices.create);
        let (mut seen, given_key) = (Vec::new(), self.choices.encryption.key.clone());
        for entry in entries {
            let wrong = |why: String| file::wrong(path, entry.line, &why);
            let key = entry.key.to_lowercase().replace('-', "_");
            let Some((name, fill)) = KEYS.iter().find(|(name, _)| *name == key) else {
                return Err(wrong(unknown(&entry.key, &key, &entry.value)));
            };
            if seen.contains(name) {
                return Err(wrong(format!("`{name}` is given twice\n  Keep one of them.")));
            }
            seen.push(name);
            if seen.contains(&"key_file") && seen.contains(&"key_command") {
                return Err(wrong(
                    "both `key_file` and `key_command` are given\n  Keep one of them.".into(),
                ));
            }
            fill(self, &entry.value).map_err(|why| wrong(format!("`{name}`: {why}")))?;
        }
        if given_key.named().is_some() {
            self.choices.encryption.key = given_key;
        }
        self.choices.no_create &= !is_told_to_create;
        Ok(())
    }
}

fn unknown(written: &str, key: &str, value: &Value) -> String {
    let nearest = nearest(key, KEYS.map(|(name, _)| name));
    if ["key", "passphrase", "password"].contains(&key) {
        return "no secret belongs in this file\n  Put it in one of its own, and name that as `key_file`.".into();
    } else if value.is_section() && nearest != "snapshot_keep" {
        return format!(
            "{written:?} is a section, and there are none\n  Write all keys at the top level."
        );
    }
    format!("there is no key {written:?}\n  The nearest is `{nearest}`.")
}

pub fn is_key(key: &str) -> bool {
    KEYS.iter().any(|(name, _)| *name == key)
}

fn fill<T>(place: &mut Option<T>, value: Result<T, String>) -> Result<(), String> {
    place.get_or_insert(value?);
    Ok(())
}

fn fill_disks(
    place: &mut Vec<PathBuf>,
    doubts: &mut Vec<String>,
    value: &Value,
) -> Result<(), String> {
    let list = value.disks()?;
    if place.is_empty() {
        *place = list.paths;
        doubts.extend(list.doubts);
    }
    Ok(())
}

fn switch(place: &mut bool, value: &Value) -> Result<(), String> {
    *place |= value.parse(|text| {
        text.to_lowercase().parse::<bool>().map_err(|_| format!("{text:?} is not true or false"))
    })?;
    Ok(())
}

/// They go before those of `-o`, since later ones override earlier ones.
fn mount_options(wishes: &mut Wishes, value: &Value) -> Result<(), String> {
    // An SELinux context keeps its case.
    let tidy = |option: &str| match option.trim().split_once('=') {
        Some((key, value)) => format!("{}={value}", key.to_lowercase()),
        None => option.trim().to_lowercase(),
    };
    let list = split_options(&value.list()?.join(",")).map(tidy).join(",");
    list.parse::<MountFlags>()?;
    wishes.choices.options.insert(0, list);
    Ok(())
}

#[cfg(test)]
mod tests;
