//! For the simulator: sees all that is sealed under one pool's keys, in every mount and every copy
//! of it, and notices a nonce that is used for two contents.

use std::collections::{BTreeMap, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use uuid::Uuid;

use super::{KEY_BYTES, Nonce, Subkey};

static WATCHED: Mutex<BTreeMap<Uuid, Weak<NonceLog>>> = Mutex::new(BTreeMap::new());

#[derive(Debug, Default)]
pub struct NonceLog {
    /// By key and nonce, a hash of the content.
    contents: Mutex<HashMap<([u8; KEY_BYTES], Nonce), u64>>,
    reused: AtomicU64,
}

pub(super) struct Witness {
    log: Arc<NonceLog>,
    key: [u8; KEY_BYTES],
}

impl NonceLog {
    /// It sees the keys that are derived while it lives.
    pub fn of(pool: Uuid) -> Arc<Self> {
        let log = Arc::default();
        WATCHED.lock().insert(pool, Arc::downgrade(&log));
        log
    }

    pub fn used(&self) -> u64 {
        self.contents.lock().len() as u64
    }

    pub fn reused(&self) -> u64 {
        self.reused.load(Relaxed)
    }
}

pub(super) fn watch(pool: Uuid, key: &[u8; KEY_BYTES], mut subkey: Subkey) -> Subkey {
    let log = WATCHED.lock().get(&pool).and_then(Weak::upgrade);
    subkey.witness = log.map(|log| Witness { log, key: *key });
    subkey
}

impl Witness {
    pub fn note(&self, nonce: Nonce, associated: &[u8], text: &[u8]) {
        let mut hasher = DefaultHasher::new();
        [associated, text].map(twox_hash::XxHash3_64::oneshot).hash(&mut hasher);
        let earlier = self.log.contents.lock().insert((self.key, nonce), hasher.finish());
        self.log.reused.fetch_add(earlier.is_some_and(|it| it != hasher.finish()).into(), Relaxed);
    }
}

#[test]
fn a_nonce_counts_as_reused_only_for_another_content_under_the_same_key() {
    let key = super::PoolKey::generate(super::Cipher::Aes256Gcm);
    let log = NonceLog::of(key.pool);
    for (salt, content) in [(1, 7), (1, 7), (2, 8)] {
        key.for_data(1, salt).seal(Nonce::default(), &[], &mut [content]);
    }
    assert_eq!((log.used(), log.reused()), (2, 0));
    key.for_data(1, 1).seal(Nonce::default(), &[], &mut [8]);
    assert_eq!(log.reused(), 1);
}
