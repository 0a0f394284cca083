//! `key …`, and the flags with which other commands are given a key.

use std::ffi::OsString;
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use itertools::Itertools;
use serde::Serialize;

use super::jobs::PoolArgs;
use super::table::Table;
use super::{print, slips};
use crate::crypto::{Cipher, KeyKind, Keyring, Secret, WrappingKey};
use crate::daemon::keys::{self, KeyInfo, KeyOptions, KeyReport, KeySource, PoolKeys};
use crate::daemon::{Client, Request, StreamRequest};
use crate::format::is_bucket;
use crate::text::{name_of, printable};

#[derive(clap::Args, Clone, Default)]
pub struct KeyArgs {
    /// A file with an encrypted pool's key or passphrase; - is standard input [default: ask]
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// A program, with any arguments, that prints the key; no shell runs it
    #[arg(long, value_name = "PROGRAM", conflicts_with = "key_file")]
    pub key_command: Option<OsString>,
}

#[derive(clap::Args, Default)]
pub struct EncryptionArgs {
    /// Encrypt a new pool, and refuse one that is not encrypted
    #[arg(long)]
    pub encrypt: bool,
    /// Of a new pool: aes-256-gcm or chacha20-poly1305 [default: the faster on this CPU]
    #[arg(long, value_name = "NAME")]
    pub cipher: Option<Cipher>,
    #[command(flatten)]
    pub key: KeyArgs,
}

impl KeyArgs {
    pub fn named(&self) -> Option<KeySource> {
        let command = || self.key_command.clone().map(KeySource::Command);
        self.key_file.clone().map(KeySource::File).or_else(command)
    }

    pub fn source(&self) -> Option<KeySource> {
        self.named().or_else(KeySource::credential)
    }
}

impl EncryptionArgs {
    pub fn options(&self) -> KeyOptions {
        KeyOptions { encrypt: self.encrypt, cipher: self.cipher, source: self.key.source() }
    }
}

#[derive(clap::Subcommand)]
pub enum KeyCommand {
    /// Add a passphrase, a key file or a recovery key
    Add(AddArgs),
    /// Remove a key, by its id or by giving it
    Remove(RemoveArgs),
    /// Show a pool's keys
    List(PoolArgs),
    /// Say which of a pool's keys one is, and fail if it is none
    Check {
        #[command(flatten)]
        pool: PoolArgs,
        #[command(flatten)]
        key: KeyArgs,
    },
}

#[derive(clap::Args)]
pub struct AddArgs {
    #[command(flatten)]
    pool: PoolArgs,
    /// A file with the new key; - is standard input [default: ask for a passphrase]
    #[arg(long, value_name = "FILE", group = "new")]
    new_key_file: Option<PathBuf>,
    /// A program that prints the new key
    #[arg(long, value_name = "PROGRAM", group = "new")]
    new_key_command: Option<OsString>,
    /// Make a recovery key, and show it
    #[arg(long, group = "new")]
    recovery: bool,
    /// Go on only if this is one of the pool's keys. None is needed.
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct RemoveArgs {
    #[command(flatten)]
    pool: PoolArgs,
    /// As `key list` shows it [default: that of the key which is given]
    #[arg(conflicts_with_all = ["key_file", "key_command"])]
    id: Option<u32>,
    #[command(flatten)]
    key: KeyArgs,
    /// Do not ask
    #[arg(long)]
    yes: bool,
}

fn keys_of(client: &Client) -> Result<PoolKeys> {
    client.ask(&Request::Keys)
}

/// The ids of the key that is given, of which there is at least one.
fn identify(keys: &PoolKeys, source: Option<KeySource>, advice: &str) -> Result<Vec<u32>> {
    let ids = keys.keyring.opened_by(keys.pool, &keys::secret_of(keys.pool, source.as_ref())?)?;
    ensure!(
        !ids.is_empty(),
        "wrong key: it is none of this pool's, and nothing was changed{advice}"
    );
    Ok(ids)
}

impl KeyCommand {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Add(args) => args.run(),
            Self::Remove(args) => args.run(),
            Self::List(pool) => {
                let Keyring { cipher, slots, .. } = keys_of(&pool.client()?)?.keyring;
                print(&Listing { cipher, keys: slots.iter().map(KeyInfo::of).collect() }, pool.json)
            }
            Self::Check { pool, key } => {
                let keys = keys_of(&pool.client()?)?;
                let ids = identify(&keys, key.named(), "")?;
                let slot = keys.keyring.slots.iter().find(|slot| slot.id == ids[0]);
                print(&KeyInfo::of(slot.expect("it was just opened")), pool.json)
            }
        }
    }
}

impl AddArgs {
    fn run(self) -> Result<()> {
        let client = self.pool.client()?;
        let keys = keys_of(&client)?;
        if let Some(file) = self.key_file.clone() {
            let advice = "\n  To add that file, name it with --new-key-file.";
            identify(&keys, Some(KeySource::File(file)), advice)?;
        }
        let (secret, kind) = self.new_secret(&client, &keys)?;
        let wrapping = WrappingKey::new(&secret, kind)?;
        let mut connection = client.open_stream(StreamRequest::AddKey)?;
        wrapping.send(connection.input.get_ref())?;
        let report: KeyReport = connection.response()?;
        for disk in folders_behind(&report) {
            log::warn!("{} has missed this, and gets the key once it works again", printable(disk));
        }
        let recovery_key = self.recovery.then(|| String::from_utf8_lossy(secret.expose()));
        let change = Change { verb: "added", report, recovery_key: recovery_key.as_deref() };
        match (print(&change, self.pool.json), self.recovery) {
            (Err(error), true) => Err(error.context(keys::NOT_SHOWN)),
            (Ok(()), true) if !self.pool.json => keys::show_recovery_key(&secret),
            (printed, _) => printed,
        }
    }

    fn new_secret(&self, client: &Client, keys: &PoolKeys) -> Result<(Secret, KeyKind)> {
        if self.recovery {
            keys::forbid_core_dumps()?;
            return Ok((Secret::recovery_key(), KeyKind::Recovery));
        }
        let (key_file, key_command) = (self.new_key_file.clone(), self.new_key_command.clone());
        let source = KeyArgs { key_file, key_command }.named();
        if let Some(source) = &source {
            ensure!(
                !source.lies_in(&client.mounted.point),
                "the key file lies in the pool that it is to unlock\n  Keep it elsewhere."
            );
            source.warn_if_within(client.status()?.status.disks.iter().map(|it| it.path.as_ref()));
        }
        let new = keys::new_secret(keys.pool, source.as_ref(), "--new-key-file")?;
        // Removing one of two would leave it in force.
        if let Some(id) = keys.keyring.opened_by(keys.pool, &new.0)?.first() {
            bail!("the pool has this key already, as key {id}");
        }
        Ok(new)
    }
}

impl RemoveArgs {
    fn run(self) -> Result<()> {
        let client = self.pool.client()?;
        let mut keys = keys_of(&client)?;
        let ids =
            self.id.map_or_else(|| identify(&keys, self.key.named(), ""), |id| Ok(vec![id]))?;
        let gone: Vec<_> = ids.iter().map(|id| keys.keyring.remove(*id)).try_collect()?;
        let [gone, left] =
            [&gone, &keys.keyring.slots].map(|it| it.iter().map(KeyInfo::of).collect_vec());
        let has_recovery_key =
            |keys: &[KeyInfo]| keys.iter().any(|it| it.kind == KeyKind::Recovery);
        if has_recovery_key(&gone) && !has_recovery_key(&left) {
            log::warn!("this is the last recovery key; `key add --recovery` makes another");
        }
        if keys.stored_key.is_some_and(|id| ids.contains(&id)) {
            log::warn!(
                "the pool was mounted with this key; before the next mount, put another in its \
                 key file, key command or credential"
            );
        }
        if !self.yes {
            let (gone, left) = (gone.iter().join(" and "), left.iter().join("\n  "));
            slips::ask_on_a_terminal(&format!(
                "Without {gone}, only these unlock the pool:\n  {left}"
            ))?;
        }
        let remove = |id: &u32| client.ask::<KeyReport>(&Request::RemoveKey(*id));
        let mut reports: Vec<_> = ids.iter().map(remove).try_collect()?;
        let report = reports.pop().expect("there is at least one");
        for disk in folders_behind(&report) {
            log::warn!(
                "{} has missed this, and still holds the key: with that disk, it opens the whole \
                 pool. The disk loses it only if it works in the pool again.",
                printable(disk)
            );
        }
        print(&Change { verb: "removed", report, recovery_key: None }, self.pool.json)
    }
}

impl fmt::Display for KeyInfo {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "key {} ({}, of {})", self.id, name_of(self.kind), self.added)
    }
}

#[derive(Serialize)]
struct Change<'a> {
    #[serde(skip)]
    verb: &'a str,
    #[serde(flatten)]
    report: KeyReport,
    #[serde(skip_serializing_if = "Option::is_none")]
    recovery_key: Option<&'a str>,
}

impl fmt::Display for Change<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} {}", self.verb, self.report.key)
    }
}

#[derive(Serialize)]
struct Listing {
    cipher: Cipher,
    keys: Vec<KeyInfo>,
}

impl fmt::Display for Listing {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut table = Table::new(&["id", "kind", "added"], 3);
        for KeyInfo { id, kind, added } in &self.keys {
            table.add([&id.to_string(), &name_of(kind), added]);
        }
        write!(out, "{table}")
    }
}

/// Says once that the buckets are behind too, which they are after every change.
fn folders_behind(report: &KeyReport) -> Vec<&String> {
    let (buckets, folders): (Vec<_>, Vec<_>) =
        report.disks_behind.iter().partition(|it| is_bucket(Path::new(it)));
    if !buckets.is_empty() {
        log::warn!(
            "the buckets keep the old keys until their next checkpoint; to wait for it: flexfs upload MNT"
        );
    }
    folders
}
