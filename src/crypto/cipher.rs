//! The two AEADs, and one key of either.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::aead::{self, AES_256_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, UnboundKey};
use aws_lc_rs::constant_time::verify_slices_are_equal;
use serde::{Deserialize, Serialize};

use super::KEY_BYTES;

pub const TAG_BYTES: usize = 16;

pub type Nonce = [u8; 12];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Cipher {
    #[serde(rename = "aes-256-gcm")]
    Aes256Gcm,
    #[serde(rename = "chacha20-poly1305")]
    ChaCha20Poly1305,
}

impl Cipher {
    pub const ALL: [Self; 2] = [Self::Aes256Gcm, Self::ChaCha20Poly1305];

    /// Without instructions for AES, that is several times slower than ChaCha20.
    pub fn fastest_here() -> Self {
        if has_aes_instructions() { Self::Aes256Gcm } else { Self::ChaCha20Poly1305 }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Aes256Gcm => "aes-256-gcm",
            Self::ChaCha20Poly1305 => "chacha20-poly1305",
        }
    }
}

fn has_aes_instructions() -> bool {
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    return is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq");
    // This stands for the carry-less multiplication too.
    #[cfg(target_arch = "aarch64")]
    return std::arch::is_aarch64_feature_detected!("aes");
    #[cfg(not(any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64")))]
    false
}

impl fmt::Display for Cipher {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl FromStr for Cipher {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let known = Self::ALL.into_iter().find(|it| it.name().eq_ignore_ascii_case(text));
        known.ok_or_else(|| format!("{text:?} is neither aes-256-gcm nor chacha20-poly1305"))
    }
}

/// A key for one purpose. The library wipes it when it is dropped.
pub struct Subkey {
    key: LessSafeKey,
    #[cfg(test)]
    pub(super) witness: Option<super::nonces::Witness>,
}

impl Subkey {
    pub(super) fn new(cipher: Cipher, bytes: &[u8; KEY_BYTES]) -> Self {
        let algorithm = match cipher {
            Cipher::Aes256Gcm => &AES_256_GCM,
            Cipher::ChaCha20Poly1305 => &CHACHA20_POLY1305,
        };
        Self {
            key: LessSafeKey::new(UnboundKey::new(algorithm, bytes).expect("its length is right")),
            #[cfg(test)]
            witness: None,
        }
    }

    /// Encrypts in place, and returns the tag. A nonce must never be used for two contents.
    pub fn seal(&self, nonce: Nonce, associated: &[u8], text: &mut [u8]) -> [u8; TAG_BYTES] {
        #[cfg(test)]
        self.witness.iter().for_each(|it| it.note(nonce, associated, text));
        self.seal_unseen(nonce, associated, text)
    }

    fn seal_unseen(&self, nonce: Nonce, associated: &[u8], text: &mut [u8]) -> [u8; TAG_BYTES] {
        let nonce = aead::Nonce::assume_unique_for_key(nonce);
        let tag = self.key.seal_in_place_separate_tag(nonce, Aad::from(associated), text);
        tag.expect("no text is too long").as_ref().try_into().expect("both have such tags")
    }

    /// Decrypts in place. If it returns false, the text means nothing.
    #[must_use]
    pub fn open(&self, nonce: Nonce, associated: &[u8], text: &mut [u8], tag: &[u8]) -> bool {
        let nonce = aead::Nonce::assume_unique_for_key(nonce);
        self.key.open_in_place_separate_tag(nonce, Aad::from(associated), tag, text).is_ok()
    }

    /// The same into a buffer of the text's length, for a text with no associated data.
    #[must_use]
    pub fn open_into(&self, nonce: Nonce, text: &[u8], tag: &[u8], into: &mut [u8]) -> bool {
        let nonce = aead::Nonce::assume_unique_for_key(nonce);
        self.key.open_separate_gather(nonce, Aad::empty(), text, tag, into).is_ok()
    }

    /// Authenticates bytes that need no encrypting: half the tag of an empty text with them.
    pub fn mac(&self, nonce: Nonce, bytes: &[u8]) -> [u8; 8] {
        *self.seal(nonce, bytes, &mut []).first_chunk().expect("a tag is longer")
    }

    pub fn has_mac(&self, nonce: Nonce, bytes: &[u8], mac: &[u8; 8]) -> bool {
        verify_slices_are_equal(&self.seal_unseen(nonce, bytes, &mut [])[..8], mac).is_ok()
    }
}
