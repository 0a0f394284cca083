//! The one place where errors become errno.

use fuser::Errno;

use crate::fs::Error;

pub fn of(error: Error) -> Errno {
    Errno::from_i32(match error {
        Error::NotFound => libc::ENOENT,
        Error::Exists => libc::EEXIST,
        Error::NotAFolder => libc::ENOTDIR,
        Error::IsAFolder => libc::EISDIR,
        Error::NotEmpty => libc::ENOTEMPTY,
        Error::NameTooLong => libc::ENAMETOOLONG,
        Error::Invalid | Error::Refused(_) => libc::EINVAL,
        Error::NotPermitted => libc::EPERM,
        Error::Unsupported => libc::EOPNOTSUPP,
        Error::TooLarge => libc::EFBIG,
        Error::TooManyLinks => libc::EMLINK,
        Error::NoAttribute => libc::ENODATA,
        Error::PastTheEnd => libc::ENXIO,
        Error::AcrossSnapshots | Error::AcrossQuotas => libc::EXDEV,
        Error::OverQuota { .. } => libc::EDQUOT,
        Error::Stale => libc::ESTALE,
        Error::Interrupted => libc::EINTR,
        Error::NoSpace => libc::ENOSPC,
        Error::ReadOnly => libc::EROFS,
        Error::InUse(_) => libc::EBUSY,
        Error::Fenced(_) | Error::NotDurable(_) => libc::EIO,
        // A disk's own errno would mislead, and ENOSYS would switch the call off for good.
        Error::Io(error) => {
            log::debug!("a call fails with EIO: {error}");
            libc::EIO
        }
    })
}
