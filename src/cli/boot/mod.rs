//! The programs that the system calls to mount and unmount. Each is `flexfs` under another name.

mod fstab;
mod generator;
mod helper;
mod shutdown;
mod stripped;
mod umount;

pub use generator::Generator;
pub use helper::MountHelper;
pub use umount::UnmountHelper;
