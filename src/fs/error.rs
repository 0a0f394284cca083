//! What a file system call can fail with.

use std::io::{self, ErrorKind};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("no such file or folder")]
    NotFound,
    #[error("it exists already")]
    Exists,
    #[error("not a folder")]
    NotAFolder,
    #[error("it is a folder")]
    IsAFolder,
    #[error("the folder is not empty")]
    NotEmpty,
    #[error("the name is longer than 255 bytes")]
    NameTooLong,
    #[error("invalid argument")]
    Invalid,
    #[error("not permitted")]
    NotPermitted,
    #[error("not supported")]
    Unsupported,
    #[error("the file would be too large")]
    TooLarge,
    #[error("too many links")]
    TooManyLinks,
    #[error("no such attribute")]
    NoAttribute,
    #[error("no data or hole from there on")]
    PastTheEnd,
    #[error("snapshots and live files cannot share a name or an inode")]
    AcrossSnapshots,
    #[error("a file cannot have names under different quotas")]
    AcrossQuotas,
    /// With `may_pass`, some of what counts may be about to be given back.
    #[error("a quota would be exceeded")]
    OverQuota { may_pass: bool },
    #[error("the file is gone")]
    Stale,
    #[error("the caller has gone")]
    Interrupted,
    #[error("the pool is full")]
    NoSpace,
    #[error("the pool is read-only; `flexfs status` says why")]
    ReadOnly,
    /// A step that gets it waits for the fence around this inode, and runs again.
    #[error("a rollback has not been finished")]
    Fenced(u64),
    /// Why a command cannot be carried out, and what to do.
    #[error("{0}")]
    Refused(String),
    /// The same, for as long as another command needs what this one would change.
    #[error("{0}")]
    InUse(String),
    #[error("it has been carried out, but is not durable yet, and a crash may undo it: {0}")]
    NotDurable(Box<Self>),
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Self::NoSpace,
            _ => Self::Io(error),
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Io(error) => error,
            Error::NoSpace => Self::new(ErrorKind::StorageFull, error),
            _ => Self::other(error),
        }
    }
}
