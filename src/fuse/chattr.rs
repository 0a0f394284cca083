//! The `ioctl`s of `chattr` and `lsattr`.

use rustix::ioctl::opcode;

use crate::format::Inode;
use crate::fs::{Attr, Error, Result};

/// Each of ours, with its bit for `FS_IOC_GETFLAGS`, and for `FS_IOC_FSGETXATTR`.
const FLAGS: [(u32, [u32; 2]); 3] = [
    (Inode::IMMUTABLE, [0x10, 0x08]),
    (Inode::APPEND_ONLY, [0x20, 0x10]),
    (Inode::NO_DUMP, [0x40, 0x80]),
];

/// `struct fsxattr`.
type Extended = [u32; 7];

/// The two kinds of request, whose arguments both start with the flags.
#[derive(Clone, Copy)]
pub enum Form {
    Flags,
    Extended,
}

pub enum Ioctl {
    Get(Form),
    Set(Form),
}

impl Ioctl {
    /// Only these very numbers: one with another size in it comes past the kernel's checks.
    pub fn of(command: u32) -> Option<Self> {
        let known = [
            (libc::FS_IOC_GETFLAGS as u32, Self::Get(Form::Flags)),
            (libc::FS_IOC_SETFLAGS as u32, Self::Set(Form::Flags)),
            (opcode::read::<Extended>(b'X', 31), Self::Get(Form::Extended)),
            (opcode::write::<Extended>(b'X', 32), Self::Set(Form::Extended)),
        ];
        known.into_iter().find(|(number, _)| *number == command).map(|(_, ioctl)| ioctl)
    }
}

impl Form {
    pub fn encode(self, flags: u32, len: usize) -> Vec<u8> {
        let bits = FLAGS.iter().filter(|it| flags & it.0 != 0).map(|it| it.1[self as usize]);
        let mut bytes = bits.sum::<u32>().to_ne_bytes().to_vec();
        bytes.resize(len, 0);
        bytes
    }

    /// Any other flag, and any project or extent size, is refused.
    pub fn decode(self, bytes: &[u8]) -> Result<u32> {
        let bits = u32::from_ne_bytes(*bytes.first_chunk().ok_or(Error::Invalid)?);
        let flags = FLAGS.iter().filter(|it| bits & it.1[self as usize] != 0).map(|it| it.0).sum();
        if self.encode(flags, bytes.len()) == bytes { Ok(flags) } else { Err(Error::Unsupported) }
    }
}

/// Before Linux 5.13 the kernel checks nothing.
pub fn require_right(user: Option<u32>, attr: &Attr, flags: u32) -> Result<()> {
    let is_the_owners = user == Some(attr.uid) && (attr.flags ^ flags) & !Inode::NO_DUMP == 0;
    if user == Some(0) || is_the_owners { Ok(()) } else { Err(Error::NotPermitted) }
}
