//! The keys of encrypted pools: where secrets come from, and what a mount or a command does with them.

mod creation;
mod prompt;
mod requests;
mod source;

pub use creation::{NOT_SHOWN, NewKeys, show_recovery_key};
pub use prompt::has_terminal;
pub use requests::{KeyInfo, KeyReport, PoolKeys};
pub(super) use requests::{add, list, remove};
pub use source::{KeySource, new_secret, secret_of, unlock};

use rustix::process::{DumpableBehavior, Resource, Rlimit, set_dumpable_behavior, setrlimit};

use crate::crypto::Cipher;

/// What a mount or a creation has been told about encryption.
#[derive(Clone, Debug, Default)]
pub struct KeyOptions {
    pub encrypt: bool,
    pub cipher: Option<Cipher>,
    pub source: Option<KeySource>,
}

/// Called before a process sees a key. It also keeps its user's other programs from reading its memory.
pub fn forbid_core_dumps() -> std::io::Result<()> {
    set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    // A program that gives the key inherits only this.
    Ok(setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?)
}
