//! The programs that the system calls at boot. Each is `flexfs` under another name.

mod generator;
mod helper;

pub use generator::Generator;
pub use helper::MountHelper;
