//! Why a pool is not opened. Each message names the cause, and on its second line the remedy.

use std::io;
use std::path::{Path, PathBuf};

use itertools::Itertools;

use super::Locked;
use crate::format::is_bucket;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(
        "{0:?} is in use: the pool is already mounted\n  \
         `flexfs status` shows where; unmount it there first."
    )]
    InUse(PathBuf),

    #[error("{0:?} and {1:?} belong to different pools\n  Name the disks of one pool only.")]
    TwoPools(PathBuf, PathBuf),

    #[error(
        "{0:?} and {1:?} are the same disk twice, or one is a copy of the other\n  \
         Name only the one that the pool used last."
    )]
    SameDisk(PathBuf, PathBuf),

    #[error(
        "{0:?} and {1:?} were written to separately, and hold different histories of this pool\n  \
         Name only the disks of the history that you want to keep, and unmount or move the \
         others: a mount also looks at the paths that the pool remembers."
    )]
    TwoHistories(PathBuf, PathBuf),

    #[error(
        "{path:?} has {what}, which this flexfs does not know\n  Mount it with a newer flexfs."
    )]
    Unsupported { path: PathBuf, what: String },

    #[error(
        "the pool is encrypted, and there is no terminal to ask for its passphrase on\n  \
         Give its key with --key-file FILE or --key-command PROGRAM."
    )]
    Locked(Locked),

    #[error(
        "wrong key: it is none of this pool's, and nothing was changed\n  \
         Try another of its passphrases or key files, or its recovery key. Disks that were away \
         know only the keys from before."
    )]
    WrongKey,

    #[error(
        "wrong key: it has been removed from this pool, and nothing was changed\n  \
         Try another of its passphrases or key files, or its recovery key."
    )]
    RemovedKey,

    #[error("the key cannot be tried: {0}\n  End other programs, or use the recovery key.")]
    KeyUntried(io::Error),

    #[error("cannot use {path:?} as a disk: {error}\n  {}", remedy(path, error))]
    Unusable { path: PathBuf, error: io::Error },

    #[error(
        "{0:?} holds files of flexfs, but none of these disks has both a label and a root\n  \
         Name the pool's other disks too. To make a new pool here, delete its `flexfs` folder."
    )]
    Remains(PathBuf),
    #[error(
        "{0:?} has no checkpoint of its pool, and nor have the other buckets\n  \
         Name all buckets of the class. `flexfs upload` on the mounted pool writes one."
    )]
    NoCheckpoint(PathBuf),
    #[error(
        "only buckets are named, and they hold just a checkpoint of their pool\n  \
         Name its folders. If those are gone, copy the files out with: flexfs mount --salvage …"
    )]
    OnlyBuckets,
    #[error(
        "the checkpoint cannot be read from these buckets: {error}\n  \
         Name the others of their class too. The pool also had: {}",
        list(others)
    )]
    TooFewBuckets { error: io::Error, others: Vec<PathBuf> },

    #[error(
        "{} of {of} disks are missing ({}), and this pool can lose {can_lose}\n  \
         Reconnect them, or copy out what is left with: flexfs mount --salvage …",
        missing.len(), list(missing)
    )]
    TooManyMissing { missing: Vec<PathBuf>, of: usize, can_lose: usize },

    #[error(
        "the journal cannot be read on {}, so the newest state is unknown\n  \
         Check those disks and try again, or copy out what is left with: flexfs mount --salvage …",
        list(.0)
    )]
    JournalUnreadable(Vec<PathBuf>),

    #[error(
        "the journal is damaged: it reaches commit {reached}, and the pool had got to {known}\n  \
         Reconnect any missing disk. Else `flexfs mount --salvage …` shows the older state, and \
         `flexfs recover` goes on from it."
    )]
    JournalBroken { reached: u64, known: u64 },

    #[error(
        "the metadata cannot be read from these disks: {0}\n  \
         Reconnect any missing disk, or see what is left with: flexfs mount --salvage …"
    )]
    MetadataLost(io::Error),

    #[error(
        "the disks are older than the working copy {copy:?}: they end at commit {disks}, and it has \
         seen {seen}\n  If disks are missing, reconnect them. If these were restored from a backup \
         or are a copy, mount with --accept-rollback."
    )]
    RolledBack { copy: PathBuf, disks: u64, seen: u64 },

    #[error("cannot keep the working copy at {path:?}: {why}\n  Name another file with --meta.")]
    WorkingCopy { path: PathBuf, why: String },

    #[error(
        "the pool cannot be written to: {0}\n  \
         Check the disks' permissions and free space, or mount with --read-only."
    )]
    Unwritable(io::Error),
}

fn list(paths: &[PathBuf]) -> String {
    paths.iter().map(|path| format!("{path:?}")).join(", ")
}

fn remedy(path: &Path, error: &io::Error) -> &'static str {
    if is_bucket(path) {
        return "Check its URL and its credentials.";
    } else if error.kind() == io::ErrorKind::PermissionDenied
        && !rustix::process::geteuid().is_root()
    {
        return "If it belongs to root, run this with sudo. Else name a folder that this user can write to.";
    }
    "It must be a folder that this user can write to."
}
