//! What the daemon does for `key`. No secret of a user's reaches it.

use std::io::Read;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::crypto::{KeyKind, KeySlot, Keyring, WrappingKey};
use crate::fs::{EventKind, Fs};
use crate::meta::{self, KeyChange};
use crate::text::{name_of, timestamp};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyInfo {
    pub id: u32,
    pub kind: KeyKind,
    /// In UTC, as in RFC 3339.
    pub added: String,
}

#[derive(Serialize, Deserialize)]
pub struct PoolKeys {
    pub pool: Uuid,
    pub keyring: Keyring,
    /// The id of the one that this mount has got from a file or a program.
    pub stored_key: Option<u32>,
}

/// A key that has come or gone.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyReport {
    #[serde(flatten)]
    pub key: KeyInfo,
    /// The paths of those that have missed the change.
    pub disks_behind: Vec<String>,
}

impl KeyInfo {
    pub fn of(slot: &KeySlot) -> Self {
        Self { id: slot.id, kind: slot.derivation.kind, added: timestamp(slot.added) }
    }
}

pub fn list(fs: &Fs, stored_key: Option<u32>) -> Result<PoolKeys> {
    Ok(PoolKeys { pool: fs.meta.pool, keyring: meta::keyring(&fs.meta.log)?, stored_key })
}

pub fn add(fs: &Fs, command: impl Read) -> Result<KeyReport> {
    let wrapping = WrappingKey::receive(command)?;
    Ok(report(fs, meta::add_key(&fs.meta.log, wrapping)?, (EventKind::KeyAdded, "added")))
}

pub fn remove(fs: &Fs, id: u32) -> Result<KeyReport> {
    Ok(report(fs, meta::remove_key(&fs.meta.log, id)?, (EventKind::KeyRemoved, "removed")))
}

fn report(fs: &Fs, change: KeyChange, (kind, verb): (EventKind, &str)) -> KeyReport {
    let (key, roster) = (KeyInfo::of(&change.slot), fs.meta.roster());
    fs.maintenance.events.announce(kind, format!("{verb} key {} ({})", key.id, name_of(key.kind)));
    let behind = change.behind.iter().filter_map(|id| roster.member(*id));
    KeyReport { key, disks_behind: behind.map(|it| it.path().to_string_lossy().into()).collect() }
}
