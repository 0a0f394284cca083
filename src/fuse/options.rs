//! The options of `-o`.

use std::str::FromStr;

use fuser::{Config, MountOption, SessionACL};

use super::mounts::SUBTYPE;

const KNOWN: &str = "allow_other, allow_root, ro, rw, atime, noatime, relatime, dev, nodev, suid, \
                     nosuid, exec, noexec, sync, async and dirsync";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MountFlags {
    pub read_only: bool,
    pub no_atime: bool,
    dev: bool,
    suid: bool,
    no_exec: bool,
    sync: bool,
    dir_sync: bool,
    allow_other: bool,
    allow_root: bool,
}

impl FromStr for MountFlags {
    type Err = String;

    /// Later options override earlier ones.
    fn from_str(list: &str) -> Result<Self, String> {
        let mut flags = Self::default();
        for option in list.split(',') {
            match option {
                "ro" | "rw" => flags.read_only = option == "ro",
                "atime" | "relatime" | "noatime" => flags.no_atime = option == "noatime",
                "dev" | "nodev" => flags.dev = option == "dev",
                "suid" | "nosuid" => flags.suid = option == "suid",
                "exec" | "noexec" => flags.no_exec = option == "noexec",
                "sync" | "async" => flags.sync = option == "sync",
                "dirsync" => flags.dir_sync = true,
                "allow_other" => flags.allow_other = true,
                "allow_root" => flags.allow_root = true,
                "" | "defaults" | "default_permissions" => {}
                _ => return Err(format!("{option:?} is no mount option\n  There are {KNOWN}.")),
            }
        }
        Ok(flags)
    }
}

impl MountFlags {
    /// Whether every change to a folder must be durable when its call returns.
    pub(super) fn syncs_folders(&self) -> bool {
        self.sync || self.dir_sync
    }

    pub(super) fn config(&self, source: &str, writable: bool) -> Config {
        use MountOption::*;
        let mut config = Config::default();
        config.mount_options = vec![
            FSName(source.into()),
            // fuser hands its own `Subtype` to fusermount3 alone, which root does without.
            CUSTOM(format!("subtype={SUBTYPE}")),
            DefaultPermissions,
            if writable { RW } else { RO },
            if self.dev { Dev } else { NoDev },
            if self.suid { Suid } else { NoSuid },
        ];
        let more = [
            (self.no_atime, NoAtime),
            (self.no_exec, NoExec),
            (self.sync, Sync),
            (self.dir_sync, DirSync),
        ];
        config.mount_options.extend(more.into_iter().filter(|it| it.0).map(|it| it.1));
        config.acl = match (self.allow_other, self.allow_root) {
            (true, _) => SessionACL::All,
            (false, true) => SessionACL::RootAndOwner,
            (false, false) => SessionACL::Owner,
        };
        config
    }
}
