//! The keys of a new pool.

use std::io::{self, Write};
use std::os::fd::AsFd;

use anyhow::{Context, Result, ensure};

use super::{KeyOptions, forbid_core_dumps, new_secret};
use crate::crypto::{Cipher, KeyKind, Keyring, PoolKey, Secret, WrappingKey};
use crate::format::Time;
use crate::meta::Encryption;

pub const NOT_SHOWN: &str = "the pool has a recovery key that nobody has seen; `flexfs key` can remove \
    it, and add another with --recovery";

pub struct NewKeys {
    pub encryption: Encryption,
    /// None if it would be shown to a log.
    pub recovery_key: Option<Secret>,
}

impl NewKeys {
    /// Refuses a key for a pool that would not be encrypted.
    pub fn check(options: &KeyOptions) -> Result<()> {
        ensure!(
            options.encrypt || (options.source.is_none() && options.cipher.is_none()),
            "a key or a cipher is given, but the new pool would not be encrypted\n  Add --encrypt."
        );
        Ok(())
    }

    /// None unless encryption is asked for.
    pub fn make(options: &KeyOptions) -> Result<Option<Self>> {
        Self::check(options)?;
        if !options.encrypt {
            return Ok(None);
        }
        forbid_core_dumps()?;
        let key = PoolKey::generate(options.cipher.unwrap_or_else(Cipher::fastest_here));
        let (secret, kind) = new_secret(key.pool, options.source.as_ref(), "--key-file")?;
        let (mut keyring, now) = (Keyring::new(key.cipher), Time::now().seconds());
        keyring.add(&key, WrappingKey::new(&secret, kind)?, now)?;
        let recovery_key = (!is_output_logged()).then(Secret::recovery_key);
        match &recovery_key {
            Some(it) => _ = keyring.add(&key, WrappingKey::new(it, KeyKind::Recovery)?, now)?,
            None => log::warn!(
                "the pool gets no recovery key, since this output goes to the system's journal; \
                 add one with: flexfs key add MNT --recovery"
            ),
        }
        Ok(Some(Self { encryption: Encryption { key, keyring }, recovery_key }))
    }
}

/// systemd names the journal's socket by its device and inode.
fn is_output_logged() -> bool {
    let output = rustix::fs::fstat(io::stdout()).map(|it| format!("{}:{}", it.st_dev, it.st_ino));
    output.is_ok_and(|output| std::env::var("JOURNAL_STREAM").is_ok_and(|it| it == output))
}

/// On standard output, past the buffer that would keep it.
pub fn show_recovery_key(key: &Secret) -> Result<()> {
    let advice = b"\nIt unlocks the pool in place of any other key, and is not shown again. \
                   Keep it off this machine.\n";
    let mut out = std::fs::File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let pieces = [b"Recovery key: ", key.expose(), advice];
    pieces.iter().try_for_each(|piece| out.write_all(piece)).context(NOT_SHOWN)
}
