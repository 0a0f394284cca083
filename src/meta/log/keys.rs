//! Changes an encrypted pool's keyring. It lives in the roots, so a change is as safe through a
//! crash as any root, and a disk that returns gets it with the next.

use std::io;

use super::Log;
use super::root_writer::Audience;
use crate::crypto::{KeySlot, Keyring, PoolKey, WrappingKey};
use crate::format::{DiskId, Role, Time};

/// A slot that has come or gone.
pub struct KeyChange {
    pub slot: KeySlot,
    /// The disks that may still hold the keyring from before.
    pub behind: Vec<DiskId>,
}

pub fn keyring(log: &Log) -> io::Result<Keyring> {
    let _settled = log.changing_keys.lock();
    log.writer.lock().roots.root.keyring.clone().ok_or_else(not_encrypted)
}

pub fn add_key(log: &Log, wrapping: WrappingKey) -> io::Result<KeyChange> {
    change(log, |keyring, key| keyring.add(key, wrapping, Time::now().seconds()))
}

pub fn remove_key(log: &Log, id: u32) -> io::Result<KeyChange> {
    change(log, |keyring, _| keyring.remove(id))
}

fn not_encrypted() -> io::Error {
    io::Error::other(
        "this pool is not encrypted, and so has no keys\n  \
         Make a new one with --encrypt, and move the files in with `flexfs send` and `receive`.",
    )
}

fn change(
    log: &Log,
    edit: impl FnOnce(&mut Keyring, &PoolKey) -> io::Result<KeySlot>,
) -> io::Result<KeyChange> {
    let _alone = log.changing_keys.lock();
    let (mut writer, disks) = (log.writer.lock(), &log.store.disks);
    let (key, old) =
        log.store.key().zip(writer.roots.root.keyring.clone()).ok_or_else(not_encrypted)?;
    if log.epoch == 0 || !disks.can_commit() {
        return Err(io::Error::other("the pool is read-only; `flexfs status` says why"));
    }
    let mut new = old.clone();
    let slot = edit(&mut new, &key)?;
    writer.roots.set_keyring(new);
    // Every disk is waited for, and commits go on meanwhile.
    let sent = writer.send_root(Audience::Both(&disks.quorum()));
    drop(writer);
    let answers = sent.wait();
    let (holders, mut writer) = (answers.holders.clone(), log.writer.lock());
    if let Err(error) = writer.roots.conclude(answers) {
        // Or a later change would count on a key that the disks may lack.
        writer.roots.set_keyring(old);
        return Err(io::Error::other(format!(
            "the keys stay as they were: {error}\n  \
             After a crash, `flexfs key list` may show the change all the same."
        )));
    }
    let roster = log.durable.roster();
    let holds_roots = roster.members.iter().filter(|it| it.role != Role::Spare);
    let behind = holds_roots.map(|it| it.id).filter(|id| !holders.contains(id));
    Ok(KeyChange { slot, behind: behind.collect() })
}
