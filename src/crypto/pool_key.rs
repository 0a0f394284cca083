//! The pool key, and the keys that are derived from it. It encrypts nothing itself.
//!
//! What has a place with one content for ever, as a segment's sectors do, takes its nonce from that
//! place. All else goes in an envelope, whose nonce is random.

use std::fmt;
use std::sync::Arc;

use aws_lc_rs::{hkdf, hmac};
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use uuid::Uuid;

use super::{Cipher, KEY_BYTES, KeyBytes, Nonce, Subkey, TAG_BYTES, fill_random, wiping_stack};

const BATCH_BYTES: usize = 12;
/// What follows the text in an envelope: its batch, its nonce and its tag.
pub const TRAILER_BYTES: usize = BATCH_BYTES + size_of::<Nonce>() + TAG_BYTES;
/// Each batch has keys of its own. Two of its random nonces are equal with a chance of 2⁻⁵⁷.
const ENVELOPES_PER_BATCH: u32 = 1 << 20;
const CACHED_SUBKEYS: usize = 512;

type Batch = [u8; BATCH_BYTES];
/// Tells the keys of one purpose apart.
type Context = [u8; 24];

/// What an envelope holds. None opens as another kind.
#[derive(Clone, Copy, Debug)]
pub enum Envelope {
    Root,
    Journal,
    Page,
    Spool,
}

impl Envelope {
    fn purpose(self) -> &'static str {
        match self {
            Self::Root => "root",
            Self::Journal => "journal",
            Self::Page => "page",
            Self::Spool => "spool",
        }
    }
}

pub struct PoolKey {
    pub pool: Uuid,
    pub cipher: Cipher,
    pub(super) bytes: KeyBytes,
    subkeys: Cache<(&'static str, Context), Arc<Subkey>>,
    /// With the number of envelopes that it may still get.
    batch: Mutex<(Batch, u32)>,
    digests: hmac::Key,
}

impl PoolKey {
    /// For a new pool, whose id it draws too.
    pub fn generate(cipher: Cipher) -> Arc<Self> {
        let mut bytes = KeyBytes::default();
        fill_random(&mut bytes[..]);
        Self::new(Uuid::new_v4(), cipher, bytes)
    }

    pub(super) fn new(pool: Uuid, cipher: Cipher, bytes: KeyBytes) -> Arc<Self> {
        let digests = derive(pool, &bytes, "digest", &Context::default(), |key| {
            hmac::Key::new(hmac::HMAC_SHA256, key)
        });
        let (subkeys, batch) = (Cache::new(CACHED_SUBKEYS), Mutex::default());
        Arc::new(Self { pool, cipher, bytes, subkeys, batch, digests })
    }

    #[cfg(test)]
    pub fn known(pool: Uuid, cipher: Cipher, bytes: [u8; KEY_BYTES]) -> Arc<Self> {
        Self::new(pool, cipher, Box::new(bytes.into()))
    }

    fn subkey(&self, purpose: &'static str, context: Context) -> Arc<Subkey> {
        self.subkeys.get(&(purpose, context)).unwrap_or_else(|| {
            let subkey = derive(self.pool, &self.bytes, purpose, &context, |bytes| {
                let subkey = Subkey::new(self.cipher, bytes);
                #[cfg(test)]
                let subkey = super::nonces::watch(self.pool, bytes, subkey);
                Arc::new(subkey)
            });
            self.subkeys.insert((purpose, context), subkey.clone());
            subkey
        })
    }

    /// For the payload of the segment with this id and salt.
    pub fn for_data(&self, id: u64, salt: u64) -> Arc<Subkey> {
        self.subkey("data", context_of([id, salt, 0].map(u64::to_le_bytes).as_flattened()))
    }

    /// For its parity. `layers` tells apart the files that it may have in the course of time.
    pub fn for_parity(&self, id: u64, salt: u64, layers: u64) -> Arc<Subkey> {
        self.subkey("parity", context_of([id, salt, layers].map(u64::to_le_bytes).as_flattened()))
    }

    /// Encrypts all but the last [`TRAILER_BYTES`] in place, and fills those in.
    pub fn seal(&self, kind: Envelope, associated: &[u8], envelope: &mut [u8]) {
        let (text, trailer) = envelope.split_at_mut(envelope.len() - TRAILER_BYTES);
        let (batch, mut nonce) = (self.next_batch(), Nonce::default());
        fill_random(&mut nonce);
        let tag = self.subkey(kind.purpose(), context_of(&batch)).seal(nonce, associated, text);
        trailer.copy_from_slice(&[&batch[..], &nonce, &tag].concat());
    }

    /// Decrypts it in place, and returns its text, unless it is not as it was sealed.
    #[must_use]
    pub fn open<'a>(
        &self,
        kind: Envelope,
        associated: &[u8],
        envelope: &'a mut [u8],
    ) -> Option<&'a [u8]> {
        let (text, trailer) = envelope.split_last_chunk_mut::<TRAILER_BYTES>()?;
        let (batch, rest) = trailer.split_at(BATCH_BYTES);
        let (nonce, tag) = rest.split_first_chunk()?;
        let subkey = self.subkey(kind.purpose(), context_of(batch));
        subkey.open(*nonce, associated, text, tag).then_some(text)
    }

    fn next_batch(&self) -> Batch {
        let (batch, left) = &mut *self.batch.lock();
        if *left == 0 {
            fill_random(batch);
            *left = ENVELOPES_PER_BATCH;
        }
        *left -= 1;
        *batch
    }

    /// A hash that nobody can work out without the key.
    pub fn digest(&self, bytes: &[u8]) -> u64 {
        let tag = hmac::sign(&self.digests, bytes);
        u64::from_le_bytes(*tag.as_ref().first_chunk().expect("it has 32 bytes"))
    }
}

impl fmt::Debug for PoolKey {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "the {} key of {}", self.cipher, self.pool)
    }
}

fn context_of(bytes: &[u8]) -> Context {
    let mut context = Context::default();
    context[..bytes.len()].copy_from_slice(bytes);
    context
}

/// HKDF with SHA-256.
fn derive<T>(
    pool: Uuid,
    pool_key: &KeyBytes,
    purpose: &str,
    context: &Context,
    make: impl FnOnce(&[u8; KEY_BYTES]) -> T,
) -> T {
    wiping_stack(|| {
        let extracted = hkdf::Salt::new(hkdf::HKDF_SHA256, pool.as_bytes()).extract(&pool_key[..]);
        let (info, mut bytes) = ([context, purpose.as_bytes()], KeyBytes::default());
        let expanded = extracted.expand(&info, hkdf::HKDF_SHA256);
        expanded.and_then(|it| it.fill(&mut bytes[..])).expect("a key is as long as the hash");
        make(&bytes)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sealed(key: &PoolKey) -> Vec<u8> {
        let mut envelope = [&b"some text"[..], &[0; TRAILER_BYTES]].concat();
        key.seal(Envelope::Page, b"place", &mut envelope);
        envelope
    }

    #[test]
    fn an_envelope_opens_only_unchanged_in_its_place_and_under_its_key() {
        for cipher in Cipher::ALL {
            let (key, other) = (PoolKey::generate(cipher), PoolKey::generate(cipher));
            let envelope = sealed(&key);
            let open = |key: &PoolKey, kind, place: &[u8], mut envelope: Vec<u8>| {
                key.open(kind, place, &mut envelope).map(Vec::from)
            };
            assert_eq!(
                open(&key, Envelope::Page, b"place", envelope.clone()).unwrap(),
                b"some text"
            );
            assert_eq!(open(&other, Envelope::Page, b"place", envelope.clone()), None);
            assert_eq!(open(&key, Envelope::Root, b"place", envelope.clone()), None);
            assert_eq!(open(&key, Envelope::Page, b"other", envelope.clone()), None);
            for bit in 0..envelope.len() * 8 {
                let mut changed = envelope.clone();
                changed[bit / 8] ^= 1 << (bit % 8);
                assert_eq!(open(&key, Envelope::Page, b"place", changed), None);
                assert_eq!(open(&key, Envelope::Page, b"place", envelope[..bit / 8].into()), None);
            }
        }
    }

    #[test]
    fn a_batch_that_is_used_up_is_followed_by_another_and_still_opens() {
        let key = PoolKey::generate(Cipher::Aes256Gcm);
        let batch_of = |envelope: &[u8]| envelope[9..][..BATCH_BYTES].to_vec();
        let mut first = sealed(&key);
        key.batch.lock().1 = 1;
        assert_eq!(batch_of(&sealed(&key)), batch_of(&first));
        assert_ne!(batch_of(&sealed(&key)), batch_of(&first));
        assert!(key.open(Envelope::Page, b"place", &mut first).is_some());
    }
}
