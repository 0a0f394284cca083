//! Keys, and what is done with them. It knows nothing of disks, and has no primitive of its own:
//! those are AWS-LC's, and Argon2 is RustCrypto's.
//!
//! `docs/format.md` gives the construction, and `docs/encryption.md` what it protects against.

mod cipher;
mod keyring;
#[cfg(test)]
pub mod nonces;
mod pool_key;
mod secret;

pub use cipher::{Cipher, Nonce, Subkey, TAG_BYTES};
pub use keyring::{KeyKind, KeySlot, Keyring, MAX_KEYS, WrappingKey};
pub use pool_key::{Envelope, PoolKey, TRAILER_BYTES};
pub use secret::Secret;

use zeroize::Zeroizing;

const KEY_BYTES: usize = 32;

/// On the heap, so that no move leaves a copy behind.
type KeyBytes = Box<Zeroizing<[u8; KEY_BYTES]>>;

/// From the kernel, each time: a generator of our own would repeat itself in a cloned machine.
fn fill_random(mut bytes: &mut [u8]) {
    use rustix::rand::{GetRandomFlags, getrandom};
    while !bytes.is_empty() {
        let count = rustix::io::retry_on_intr(|| getrandom(&mut *bytes, GetRandomFlags::empty()));
        bytes = &mut bytes[count.expect("the kernel has random numbers")..];
    }
}

/// Runs `work`, and then wipes what it has left of keys on the stack.
fn wiping_stack<T>(work: impl FnOnce() -> T) -> T {
    #[inline(never)]
    fn below<T>(work: impl FnOnce() -> T) -> T {
        work()
    }
    let result = below(work);
    zeroize::zeroize_stack::<{ 32 << 10 }>();
    result
}
