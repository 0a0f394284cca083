//! The pool key as the disks keep it: wrapped once for each secret that may unlock it.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use zeroize::Zeroizing;

use super::{
    Cipher, KEY_BYTES, KeyBytes, Nonce, PoolKey, Secret, Subkey, TAG_BYTES, fill_random,
    wiping_stack,
};

/// A wrong secret is tried on each.
pub const MAX_KEYS: usize = 16;
/// KiB, passes and lanes.
const USUAL_COST: (u32, u32, u32) = (128 << 10, 4, 4);
const RECOVERY_COST: (u32, u32, u32) = (8, 1, 1);
/// A disk may claim any cost. Beyond these, its slot is not tried.
const MAX_MEMORY_KIB: u32 = 1 << 20;
const MAX_PASSES: u32 = 16;
const MAX_LANES: u32 = 16;

/// Where a secret came from when it was added. Any may later be given in any way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum KeyKind {
    Passphrase,
    File,
    Command,
    Recovery,
}

/// The parameters of Argon2id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Derivation {
    pub kind: KeyKind,
    memory_kib: u32,
    passes: u32,
    lanes: u32,
    salt: [u8; 16],
}

/// What wraps the pool key in one slot. Its salt is new, so it wraps nothing else.
pub struct WrappingKey {
    derivation: Derivation,
    bytes: KeyBytes,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeySlot {
    pub id: u32,
    /// In seconds since 1970.
    pub added: u64,
    pub derivation: Derivation,
    wrapped: [u8; KEY_BYTES],
    tag: [u8; TAG_BYTES],
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keyring {
    pub cipher: Cipher,
    /// No id is given out twice.
    last_id: u32,
    pub slots: Vec<KeySlot>,
}

impl Derivation {
    /// None if the secret cannot be one of this kind, or the parameters are past the limits.
    fn run(self, secret: &Secret) -> io::Result<Option<WrappingKey>> {
        let Self { kind, memory_kib, passes, lanes, salt } = self;
        let recovery_key = secret.as_recovery_key();
        let secret = if kind == KeyKind::Recovery { recovery_key.as_ref() } else { Some(secret) };
        let is_bearable = match kind {
            KeyKind::Recovery => (memory_kib, passes, lanes) == RECOVERY_COST,
            _ => memory_kib <= MAX_MEMORY_KIB && passes <= MAX_PASSES && lanes <= MAX_LANES,
        };
        let params = is_bearable.then(|| Params::new(memory_kib, passes, lanes, Some(KEY_BYTES)));
        let (Some(secret), Some(Ok(params))) = (secret, params) else { return Ok(None) };

        let (mut memory, mut bytes) = (Zeroizing::new(Vec::new()), KeyBytes::default());
        memory.try_reserve_exact(params.block_count()).map_err(|_| {
            let why = format!("trying a key takes {} MiB of memory", memory_kib >> 10);
            io::Error::new(ErrorKind::OutOfMemory, why)
        })?;
        memory.resize(params.block_count(), Block::default());
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        wiping_stack(|| {
            argon2.hash_password_into_with_memory(
                secret.expose(),
                &salt,
                &mut bytes[..],
                &mut *memory,
            )
        })
        .map_err(|error| io::Error::other(error.to_string()))?;
        Ok(Some(WrappingKey { derivation: self, bytes }))
    }
}

impl WrappingKey {
    /// It takes about half a second, but for a recovery key, which cannot be guessed anyway.
    pub fn new(secret: &Secret, kind: KeyKind) -> io::Result<Self> {
        let (memory_kib, passes, lanes) =
            if kind == KeyKind::Recovery { RECOVERY_COST } else { USUAL_COST };
        let mut derivation = Derivation { kind, memory_kib, passes, lanes, salt: [0; 16] };
        fill_random(&mut derivation.salt);
        derivation.run(secret)?.ok_or_else(|| io::Error::other("it is no recovery key"))
    }

    /// Hands it to another process, through no buffer.
    pub fn send(&self, mut to: impl Write) -> io::Result<()> {
        let derivation = postcard::to_stdvec(&self.derivation).map_err(io::Error::other)?;
        to.write_all(&self.bytes[..])?;
        to.write_all(&[&[derivation.len() as u8], &derivation[..]].concat())
    }

    pub fn receive(mut from: impl Read) -> io::Result<Self> {
        let (mut bytes, mut len) = (KeyBytes::default(), [0]);
        from.read_exact(&mut bytes[..]).and_then(|()| from.read_exact(&mut len))?;
        let mut derivation = vec![0; len[0].into()];
        from.read_exact(&mut derivation)?;
        Ok(Self { derivation: postcard::from_bytes(&derivation).map_err(io::Error::other)?, bytes })
    }

    fn wrap(self, key: &PoolKey, id: u32, added: u64) -> KeySlot {
        let mut wrapped = key.bytes.clone();
        let tag = wiping_stack(|| {
            let subkey = Subkey::new(key.cipher, &self.bytes);
            subkey.seal(Nonce::default(), key.pool.as_bytes(), &mut wrapped[..])
        });
        KeySlot { id, added, derivation: self.derivation, wrapped: **wrapped, tag }
    }
}

impl KeySlot {
    /// The pool key, if this is the slot's secret.
    pub fn open(
        &self,
        (pool, cipher): (Uuid, Cipher),
        secret: &Secret,
    ) -> io::Result<Option<Arc<PoolKey>>> {
        let Some(wrapping) = self.derivation.run(secret)? else { return Ok(None) };
        let mut bytes: KeyBytes = Box::new(self.wrapped.into());
        let is_right = wiping_stack(|| {
            let subkey = Subkey::new(cipher, &wrapping.bytes);
            subkey.open(Nonce::default(), pool.as_bytes(), &mut bytes[..], &self.tag)
        });
        Ok(is_right.then(|| PoolKey::new(pool, cipher, bytes)))
    }
}

impl Keyring {
    pub fn new(cipher: Cipher) -> Self {
        Self { cipher, last_id: 0, slots: Vec::new() }
    }

    pub fn add(&mut self, key: &PoolKey, wrapping: WrappingKey, now: u64) -> io::Result<KeySlot> {
        if self.slots.len() >= MAX_KEYS {
            return Err(io::Error::other(format!(
                "the pool has {MAX_KEYS} keys, and can have no more\n  Remove one first."
            )));
        }
        self.last_id += 1;
        let slot = wrapping.wrap(key, self.last_id, now);
        self.slots.push(slot.clone());
        Ok(slot)
    }

    pub fn remove(&mut self, id: u32) -> io::Result<KeySlot> {
        match self.slots.iter().position(|slot| slot.id == id) {
            None => Err(io::Error::other(format!(
                "the pool has no key {id}\n  `flexfs key list` shows those that it has."
            ))),
            Some(_) if self.slots.len() == 1 => Err(io::Error::other(format!(
                "key {id} is the last, and without it nothing could be read again\n  \
                 Add another first."
            ))),
            Some(at) => Ok(self.slots.remove(at)),
        }
    }

    /// The ids of the slots that a secret opens. It has several if it was added twice at once.
    pub fn opened_by(&self, pool: Uuid, secret: &Secret) -> io::Result<Vec<u32>> {
        let id = |slot: &KeySlot| Ok(slot.open((pool, self.cipher), secret)?.map(|_| slot.id));
        self.slots.iter().filter_map(|slot| id(slot).transpose()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn add(keyring: &mut Keyring, key: &PoolKey, secret: &Secret) -> io::Result<KeySlot> {
        keyring.add(key, WrappingKey::new(secret, KeyKind::Recovery)?, 0)
    }

    #[test]
    fn a_slot_opens_only_with_its_secret_and_for_its_pool() {
        for cipher in Cipher::ALL {
            let (key, secret) = (PoolKey::generate(cipher), Secret::recovery_key());
            let slot = add(&mut Keyring::new(cipher), &key, &secret).unwrap();
            assert!(slot.open((key.pool, cipher), &secret).unwrap().unwrap().bytes == key.bytes);
            assert!(slot.open((key.pool, cipher), &Secret::recovery_key()).unwrap().is_none());
            assert!(slot.open((Uuid::new_v4(), cipher), &secret).unwrap().is_none());
        }
    }

    #[test]
    fn a_slot_that_claims_an_unbearable_cost_is_not_tried() {
        let (key, secret) = (PoolKey::generate(Cipher::Aes256Gcm), Secret::recovery_key());
        let sound = add(&mut Keyring::new(key.cipher), &key, &secret).unwrap().derivation;
        let (recovery, sound) = (sound, Derivation { kind: KeyKind::File, ..sound });
        assert!(sound.run(&secret).unwrap().is_some());
        for derivation in [
            Derivation { passes: 2, ..recovery },
            Derivation { memory_kib: u32::MAX, ..sound },
            Derivation { passes: u32::MAX, ..sound },
            Derivation { lanes: u32::MAX, ..sound },
            Derivation { passes: 0, ..sound },
        ] {
            assert!(derivation.run(&secret).unwrap().is_none());
        }
    }

    #[test]
    fn a_keyring_has_from_one_to_sixteen_keys_and_gives_no_id_twice() {
        let (key, secret) = (PoolKey::generate(Cipher::Aes256Gcm), Secret::recovery_key());
        let mut keyring = Keyring::new(key.cipher);
        assert_eq!((0..20).filter(|_| add(&mut keyring, &key, &secret).is_ok()).count(), 16);
        assert_eq!((0..20).rev().filter(|id| keyring.remove(*id).is_ok()).count(), 15);
        assert_eq!(add(&mut keyring, &key, &secret).unwrap().id, 17);
    }
}
