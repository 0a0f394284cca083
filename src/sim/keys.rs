//! What only an encrypted pool goes through: keys come and go, sectors are forged, and every nonce
//! is watched.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, ensure};

use super::daemon::Daemon;
use super::drive::Drive;
use super::faults::any_file;
use super::life::Life;
use super::run::Run;
use super::{Rng, skewed};
use crate::crypto::nonces::NonceLog;
use crate::crypto::{Cipher, KeyKind, Keyring, PoolKey, Secret, WrappingKey};
use crate::format::{Address, ROOT_MAGIC, SECTOR_BYTES, ShardPart, pool_seed, sector};
use crate::meta::{self, Encryption};

/// A copy of the machine shares the log of nonces, as a copy of a pool shares its key.
#[derive(Clone)]
pub struct Keys {
    pub key: Arc<PoolKey>,
    pub nonces: Arc<NonceLog>,
    /// By id, those whose adding was acknowledged. The first stays.
    pub added: BTreeMap<u32, Arc<Secret>>,
    /// Those whose removal was.
    pub removed: Vec<Arc<Secret>>,
    /// Otherwise mounts use the newest.
    pub uses_the_first: bool,
}

/// A recovery key, since a passphrase takes long to try.
pub fn new_key() -> (Arc<Secret>, WrappingKey) {
    let secret = Secret::recovery_key();
    let wrapping = WrappingKey::new(&secret, KeyKind::Recovery).expect("it takes little memory");
    (secret.into(), wrapping)
}

impl Keys {
    pub fn new(cipher: Cipher) -> (Self, Encryption) {
        let (key, mut keyring, (secret, wrapping)) =
            (PoolKey::generate(cipher), Keyring::new(cipher), new_key());
        let first = keyring.add(&key, wrapping, 0).expect("it is empty");
        let keys = Self {
            key: key.clone(),
            nonces: NonceLog::of(key.pool),
            added: [(first.id, secret)].into(),
            removed: Vec::new(),
            uses_the_first: false,
        };
        (keys, Encryption { key, keyring })
    }

    pub fn secret(&self) -> Arc<Secret> {
        let mut all = self.added.values();
        if self.uses_the_first { all.next() } else { all.next_back() }.expect("one stays").clone()
    }
}

/// Adds a key, or removes one.
pub fn change(life: &mut Life) -> Result<()> {
    let Some(mut keys) = life.run.machine.lock().keys.clone() else { return Ok(()) };
    let meta = life.daemon.fs.meta.clone();
    let present = meta::keyring(&meta.log)?.slots.into_iter().map(|slot| slot.id).skip(1);
    let present = Vec::from_iter(present);
    if let Some(id) =
        life.run.rng.choice(&present).filter(|_| present.len() > 8 || life.run.rng.bool())
    {
        life.run.note(format!("key {id} is removed"));
        let (secret, outcome) = (keys.added.remove(id), meta::remove_key(&meta.log, *id));
        if life.is_acknowledged(outcome.map(drop).map_err(Into::into))? {
            keys.removed.extend(secret);
        }
    } else {
        life.run.note("a key is added");
        let (secret, wrapping) = new_key();
        let outcome = meta::add_key(&meta.log, wrapping);
        let id = outcome.as_ref().map(|change| change.slot.id).ok();
        if life.is_acknowledged(outcome.map(drop).map_err(Into::into))? {
            keys.added.extend(id.map(|id| (id, secret)));
        }
    }
    life.run.tally.key_changes.fetch_add(1, Relaxed);
    life.run.machine.lock().keys = Some(keys);
    Ok(())
}

/// A mount that shows all commits shows all changes of the keys too.
pub fn check(run: &Run, daemon: &Daemon) -> Result<()> {
    let Some(keys) = run.machine.lock().keys.clone() else { return Ok(()) };
    ensure!(keys.nonces.reused() == 0, "a nonce was used for two contents");
    let keyring = meta::keyring(&daemon.fs.meta.log)?;
    let ids_of = |secret| keyring.opened_by(keys.key.pool, secret);
    for (id, secret) in &keys.added {
        ensure!(ids_of(secret)? == [*id], "key {id} has been lost");
    }
    for secret in &keys.removed {
        ensure!(ids_of(secret)?.is_empty(), "a key that was removed is back");
    }
    Ok(())
}

pub fn conclude(run: &Run) -> Result<()> {
    let Some(Keys { nonces, .. }) = run.machine.lock().keys.clone() else { return Ok(()) };
    ensure!(nonces.used() > 0, "no nonce was seen");
    run.tally.nonces.fetch_add(nonces.used(), Relaxed);
    Ok(())
}

/// Someone who lacks the key changes sectors of a disk, and makes their checksums fit.
pub fn forge(run: &mut Run) {
    let mut machine = run.machine.lock();
    let Some(pool) = machine.keys.as_ref().map(|keys| keys.key.pool) else { return };
    let Some(bay) = run.faults.victim(&mut machine) else { return };
    run.faults.damaged.insert(bay);
    run.faults.note_narrowing();
    for _ in 0..=skewed(&mut run.rng, 40) {
        let drive = &mut machine.bays[bay].drive;
        let is_sealed = |name: &str| !name.starts_with("label") && !name.starts_with("reserve");
        let Some((name, sectors)) = any_file(drive, &mut run.rng, is_sealed) else { return };
        let at = run.rng.usize(..sectors);
        if forge_sector(drive, (&name, at), pool_seed(pool), &mut run.rng).is_some() {
            run.note(format!("on disk {bay}: sector {at} of {name} is forged"));
            run.tally.forgeries.fetch_add(1, Relaxed);
        }
    }
}

/// Of a root, it takes any part. None if the file is too damaged to know the checksum's seed from.
pub fn forge_sector(
    drive: &mut Drive,
    (name, at): (&str, usize),
    journal_seed: u64,
    rng: &mut Rng,
) -> Option<()> {
    let read = |at: usize, len: usize| {
        let mut bytes = vec![0; len];
        let count = drive.read(drive.find(name).ok()?, (at * SECTOR_BYTES) as u64, &mut bytes);
        (count.ok()? == len).then_some(bytes)
    };
    let mut flip = |bytes: &mut [u8]| bytes[rng.usize(..bytes.len())] ^= 1 << rng.u8(..8);
    let first = read(0, SECTOR_BYTES)?;
    if name.starts_with("root") {
        let frame = read(0, sector::claimed_frame_bytes(ROOT_MAGIC, &first)?.min(1 << 20))?;
        let mut body = sector::unframe(ROOT_MAGIC, &frame)?.to_vec();
        flip(&mut body);
        let frame = sector::frame(ROOT_MAGIC, &body);
        frame.chunks(SECTOR_BYTES).enumerate().for_each(|(at, it)| drive.replace(name, at, it));
        return Some(());
    }
    let seed = match ShardPart::parse_name(name) {
        None => journal_seed,
        Some(_) if at == 0 => return None,
        Some(_) => {
            let head = postcard::from_bytes(sector::unframe(b"FLEXSHRD", &first)?).ok()?;
            let (id, salt, _, code, _, column): (u64, u64, Address, &str, u32, u32) = head;
            let parts = [id, salt, column.into(), sector::hash(0, code.as_bytes())];
            sector::seed(&parts[..3 + usize::from(name.contains(".k"))]).wrapping_add(at as u64)
        }
    };
    let mut bytes = read(at, SECTOR_BYTES)?;
    flip(&mut bytes[..sector::BODY_BYTES]);
    sector::set_checksum(&mut bytes, seed);
    drive.replace(name, at, &bytes);
    Some(())
}
