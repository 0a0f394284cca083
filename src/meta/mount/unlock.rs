//! From an encrypted pool's keyrings and a secret to its key.

use std::cmp::Reverse;
use std::fmt;
use std::sync::Arc;

use itertools::Itertools;
use uuid::Uuid;

use super::discover::Seen;
use super::{Discovery, Refusal, Unlocking};
use crate::crypto::{Cipher, KeyKind, KeySlot, Keyring, MAX_KEYS, Secret};
use crate::disk::{Disk, Disks};

/// With the pool and the cipher that it claims to be for.
type Slot = ((Uuid, Cipher), KeySlot);

/// What some disks show of an encrypted pool. Anyone may have written it.
pub struct Locked {
    named: Vec<Arc<Disk>>,
    slots: Vec<Slot>,
}

impl Locked {
    /// None unless one of the roots has a key.
    pub(super) fn of(named: &[Arc<Disk>], seen: &[Seen]) -> Option<Self> {
        let roots = seen.iter().filter_map(Seen::root);
        let keyrings = roots.filter_map(|root| Some((root.pool, root.keyring.as_ref()?)));
        let slots = in_order(keyrings);
        (!slots.is_empty()).then(|| Self { named: named.into(), slots })
    }

    pub fn pool(&self) -> Uuid {
        self.slots[0].0.0
    }

    /// Finds the pool again, and believes only the roots that were made with its key.
    pub fn unlock(&self, disks: &Arc<Disks>, secret: &Secret) -> Result<Discovery, Refusal> {
        let first = self.try_slots(disks, secret, &[]);
        if !matches!(first, Err(Refusal::WrongKey)) {
            return first;
        }
        // Only drives that are spinning up, or disks that were not named, may have a key that is new.
        let all = Discovery::run_with(disks, &self.named, true, &Unlocking::OutlineOnly);
        let all = all.ok().flatten().and_then(|all| Self::of(&self.named, &all.seen));
        all.map_or(first, |all| all.try_slots(disks, secret, &self.slots))
    }

    fn try_slots(
        &self,
        disks: &Arc<Disks>,
        secret: &Secret,
        tried: &[Slot],
    ) -> Result<Discovery, Refusal> {
        let mut refusal = Refusal::WrongKey;
        for (whose, slot) in self.slots.iter().filter(|it| !tried.contains(it)) {
            let opened = slot.open(*whose, secret);
            let Ok(Some(key)) = opened.map_err(|error| refusal = Refusal::KeyUntried(error)) else {
                continue;
            };
            let found = Discovery::run_on(disks, &self.named, &Unlocking::With(key))?;
            let Some(mut found) = found else { continue };
            let keyring = found.root.keyring.as_ref().expect("a genuine root has one");
            // The newest root may have the same secret in a slot that the named disks have missed.
            let ids = match keyring.slots.contains(slot) {
                true => vec![slot.id],
                false => keyring.opened_by(found.pool(), secret).map_err(Refusal::KeyUntried)?,
            };
            found.unlocked_by = Some(*ids.first().ok_or(Refusal::RemovedKey)?);
            return Ok(found);
        }
        Err(refusal)
    }
}

/// Recovery keys are tried first, since they cost nothing. Then come the slots that most disks have,
/// so that no one disk can keep a mount busy.
fn in_order<'a>(keyrings: impl Iterator<Item = (Uuid, &'a Keyring)>) -> Vec<Slot> {
    let slots = keyrings.flat_map(|(pool, keyring)| {
        let slots = keyring.slots.iter().take(MAX_KEYS).unique();
        slots.map(move |slot| ((pool, keyring.cipher), slot.clone()))
    });
    let order = |((_, slot), holders): &(Slot, usize)| {
        (slot.derivation.kind != KeyKind::Recovery, Reverse(*holders), slot.id)
    };
    slots.counts().into_iter().sorted_by_key(order).map(|it| it.0).collect()
}

impl fmt::Debug for Locked {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} slots of {}", self.slots.len(), self.pool())
    }
}

#[test]
fn slots_that_one_disk_has_made_up_are_few_and_come_last() {
    use crate::crypto::{PoolKey, WrappingKey};
    let key = PoolKey::generate(Cipher::Aes256Gcm);
    let mut genuine = Keyring::new(key.cipher);
    let wrapping = WrappingKey::new(&Secret::recovery_key(), KeyKind::Recovery).unwrap();
    let slot = genuine.add(&key, wrapping, 0).unwrap();
    let mut forged = genuine.clone();
    forged.slots = vec![slot.clone(); 100];
    forged.slots.iter_mut().zip(0..).for_each(|(it, at)| (it.id, it.added) = (0, at / 2));
    let slots = in_order([&forged, &genuine, &genuine].into_iter().map(|it| (key.pool, it)));
    assert!(slots[0].1 == slot && slots.len() <= 1 + MAX_KEYS);
}
