//! From an encrypted pool's keyrings and a secret to its key.

use std::fmt;
use std::sync::Arc;

use itertools::Itertools;
use uuid::Uuid;

use super::{Discovery, Refusal, Unlocking};
use crate::crypto::{Cipher, KeyKind, KeySlot, Secret};
use crate::disk::Disks;
use crate::format::Root;

/// With the pool and the cipher that it claims to be for.
type Slot = ((Uuid, Cipher), KeySlot);

/// What some disks show of an encrypted pool. Anyone may have written it.
pub struct Locked {
    /// In the order to try them in: recovery keys, which cost nothing, and then the newest root's.
    slots: Vec<Slot>,
}

impl Locked {
    /// None unless one of the roots has a key.
    pub(super) fn of<'a>(roots: impl Iterator<Item = &'a Root>) -> Option<Self> {
        let newest_first = roots.sorted_by_key(|root| root.progress()).rev();
        let keyrings = newest_first.filter_map(|root| Some((root.pool, root.keyring.as_ref()?)));
        let slots = keyrings.flat_map(|(pool, keyring)| {
            keyring.slots.iter().map(move |slot| ((pool, keyring.cipher), slot.clone()))
        });
        let slots = slots.unique().sorted_by_key(|(_, it)| it.derivation.kind != KeyKind::Recovery);
        Some(Self { slots: slots.collect() }).filter(|it| !it.slots.is_empty())
    }

    pub fn pool(&self) -> Uuid {
        self.slots[0].0.0
    }

    /// Finds the pool again, and believes only the roots that were made with its key.
    pub fn unlock(&self, disks: &Arc<Disks>, secret: &Secret) -> Result<Discovery, Refusal> {
        match self.try_slots(disks, secret, &[]) {
            // Only drives that are still spinning up may have a key that is new.
            Err(Refusal::WrongKey) => match Discovery::await_stragglers(disks) {
                Err(Refusal::Locked(all)) => all.try_slots(disks, secret, &self.slots),
                _ => Err(Refusal::WrongKey),
            },
            outcome => outcome,
        }
    }

    fn try_slots(
        &self,
        disks: &Arc<Disks>,
        secret: &Secret,
        tried: &[Slot],
    ) -> Result<Discovery, Refusal> {
        for (whose, slot) in self.slots.iter().filter(|it| !tried.contains(it)) {
            let Some(key) = slot.open(*whose, secret).map_err(Refusal::KeyUntried)? else {
                continue;
            };
            let Some(mut found) = Discovery::run(disks, &Unlocking::With(key))? else { continue };
            let keyring = found.root.keyring.as_ref().expect("a genuine root has one");
            // The newest root may have the same secret in a slot that the named disks have missed.
            let id = match keyring.slots.contains(slot) {
                true => Some(slot.id),
                false => {
                    keyring.find(found.pool(), secret).map_err(Refusal::KeyUntried)?.map(|it| it.id)
                }
            };
            found.unlocked_by = Some(id.ok_or(Refusal::RemovedKey)?);
            return Ok(found);
        }
        Err(Refusal::WrongKey)
    }
}

impl fmt::Debug for Locked {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} slots of {}", self.slots.len(), self.pool())
    }
}
