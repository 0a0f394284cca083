//! The options of `-o`.

use std::path::Path;
use std::str::FromStr;

use fuser::{Config, MountOption, SessionACL};
use rustix::mount::MountFlags as Kernel;

use crate::fs::{Atime, AtimePolicy};

const KNOWN: &str = "allow_other, allow_root, ro, rw, atime, noatime, relatime, strictatime, \
                     nodiratime, lazytime, dev, nodev, suid, nosuid, exec, noexec, nosymfollow, \
                     sync, async, dirsync and context=";
const SELINUX: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];
const ATIMES: Kernel = Kernel::NOATIME.union(Kernel::RELATIME).union(Kernel::STRICTATIME);
/// The option that sets each, and the one that clears it.
const SWITCHES: [(&str, &str, Kernel); 9] = [
    ("ro", "rw", Kernel::RDONLY),
    ("nodev", "dev", Kernel::NODEV),
    ("nosuid", "suid", Kernel::NOSUID),
    ("noexec", "exec", Kernel::NOEXEC),
    ("sync", "async", Kernel::SYNCHRONOUS),
    ("dirsync", "nodirsync", Kernel::DIRSYNC),
    ("nodiratime", "diratime", Kernel::NODIRATIME),
    ("lazytime", "nolazytime", Kernel::LAZYTIME),
    ("nosymfollow", "symfollow", Kernel::NOSYMFOLLOW),
];
/// Those that fuser cannot give to mount(2).
const BEYOND_FUSER: [(&str, Kernel); 4] = [
    ("strictatime", Kernel::STRICTATIME),
    ("nodiratime", Kernel::NODIRATIME),
    ("lazytime", Kernel::LAZYTIME),
    ("nosymfollow", Kernel::NOSYMFOLLOW),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountFlags {
    kernel: Kernel,
    allow_other: bool,
    allow_root: bool,
    /// SELinux's, as they were given.
    contexts: Vec<String>,
}

/// Splits a list at its commas, but for those in quotes.
pub fn split_options(list: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    list.split(move |it| {
        is_quoted ^= it == '"';
        it == ',' && !is_quoted
    })
}

/// Whether `key=…` is a mount option, and not one of `flexfs mount`.
pub fn is_selinux_option(key: &str) -> bool {
    SELINUX.contains(&key)
}

impl FromStr for MountFlags {
    type Err = String;

    /// Later options override earlier ones.
    fn from_str(list: &str) -> Result<Self, String> {
        let kernel = Kernel::NODEV | Kernel::NOSUID | Kernel::RELATIME;
        let mut flags =
            Self { kernel, allow_other: false, allow_root: false, contexts: Vec::new() };
        split_options(list).try_for_each(|option| flags.take(option)).map(|()| flags)
    }
}

impl MountFlags {
    fn take(&mut self, option: &str) -> Result<(), String> {
        if let Some((set, _, flag)) = SWITCHES.iter().find(|it| [it.0, it.1].contains(&option)) {
            self.kernel.set(*flag, option == *set);
            return Ok(());
        }
        let mut set_atime = |flag| self.kernel = self.kernel.difference(ATIMES) | flag;
        match option {
            "noatime" => set_atime(Kernel::NOATIME),
            "strictatime" => set_atime(Kernel::STRICTATIME),
            "atime" | "relatime" => set_atime(Kernel::RELATIME),
            "allow_other" => self.allow_other = true,
            "allow_root" => self.allow_root = true,
            "" | "defaults" | "default_permissions" | "norelatime" | "nostrictatime" => {}
            _ if option.split_once('=').is_some_and(|(key, _)| is_selinux_option(key)) => {
                self.contexts.push(option.into());
            }
            _ => return Err(format!("{option:?} is no mount option\n  There are {KNOWN}.")),
        }
        Ok(())
    }

    /// As `-o` takes them.
    pub fn words(&self) -> Vec<String> {
        let has = |flag| self.kernel.contains(flag);
        let switches = SWITCHES.map(|(set, _, flag)| (set, has(flag)));
        let others = [
            ("dev", !has(Kernel::NODEV)),
            ("suid", !has(Kernel::NOSUID)),
            ("noatime", has(Kernel::NOATIME)),
            ("strictatime", has(Kernel::STRICTATIME)),
            ("allow_other", self.allow_other),
            ("allow_root", self.allow_root),
        ];
        let set = switches.into_iter().chain(others).filter(|it| it.1);
        set.map(|it| it.0.into()).chain(self.contexts.iter().cloned()).collect()
    }

    pub fn is_read_only(&self) -> bool {
        self.kernel.contains(Kernel::RDONLY)
    }

    pub fn set_read_only(&mut self) {
        self.kernel |= Kernel::RDONLY;
    }

    /// Whether every change of a name or an attribute must be durable when its call returns.
    pub fn syncs_metadata(&self) -> bool {
        self.kernel.intersects(Kernel::SYNCHRONOUS | Kernel::DIRSYNC)
    }

    pub(super) fn atime(&self) -> AtimePolicy {
        let files = match self.kernel {
            flags if flags.intersects(Kernel::NOATIME | Kernel::RDONLY) => Atime::Never,
            flags if flags.contains(Kernel::STRICTATIME) => Atime::Strict,
            _ => Atime::Relative,
        };
        let folders = if self.kernel.contains(Kernel::NODIRATIME) { Atime::Never } else { files };
        AtimePolicy { files, folders }
    }

    /// What a mount has after a remount that asks for `new`. Who may enter it cannot change.
    pub fn remounted(&self, new: &Self) -> Result<Self, String> {
        let widens = !self.allow_other && (new.allow_other || new.allow_root && !self.allow_root);
        if widens || new.contexts.iter().any(|context| !self.contexts.contains(context)) {
            return Err("allow_other, allow_root and SELinux's contexts cannot be changed while \
                        the pool is mounted\n  Unmount it, and mount it again."
                .into());
        }
        Ok(Self { kernel: new.kernel, ..self.clone() })
    }

    pub(super) fn kernel(&self) -> Kernel {
        self.kernel
    }

    /// Whether it takes a remount after [`Self::config`] to have them all. fusermount3, which mounts
    /// for other users than root, takes them by name.
    pub(super) fn needs_remount(&self) -> bool {
        rustix::process::geteuid().is_root()
            && BEYOND_FUSER.iter().any(|it| self.kernel.contains(it.1))
    }

    pub(super) fn config(&self, source: &str, subtype: &str) -> Config {
        use MountOption::*;
        let (mut config, has) = (Config::default(), |flag| self.kernel.contains(flag));
        config.mount_options = vec![
            FSName(source.into()),
            // fuser hands its own `Subtype` to fusermount3 alone, which root does without.
            CUSTOM(format!("subtype={subtype}")),
            DefaultPermissions,
            if self.is_read_only() { RO } else { RW },
            if has(Kernel::NODEV) { NoDev } else { Dev },
            if has(Kernel::NOSUID) { NoSuid } else { Suid },
        ];
        let more = [
            (Kernel::NOATIME, NoAtime),
            (Kernel::NOEXEC, NoExec),
            (Kernel::SYNCHRONOUS, Sync),
            (Kernel::DIRSYNC, DirSync),
        ];
        config.mount_options.extend(more.into_iter().filter(|it| has(it.0)).map(|it| it.1));
        let by_name = BEYOND_FUSER.iter().filter(|it| has(it.1) && !self.needs_remount());
        config.mount_options.extend(by_name.map(|it| CUSTOM(it.0.into())));
        // As with mount(8), they mean nothing without SELinux. The kernel would refuse them.
        if Path::new("/sys/fs/selinux/enforce").exists() {
            config.mount_options.extend(self.contexts.iter().cloned().map(CUSTOM));
        }
        config.acl = match (self.allow_other, self.allow_root) {
            (true, _) => SessionACL::All,
            (false, true) => SessionACL::RootAndOwner,
            (false, false) => SessionACL::Owner,
        };
        config
    }
}

#[test]
fn options_are_read_back_as_they_are_written_and_a_context_keeps_its_commas() {
    let context = r#"context="system_u:object_r:samba_share_t:s0:c1,c2""#;
    let list = format!("noatime,suid,{context},strictatime,nosymfollow,sync,async,allow_other");
    let flags: MountFlags = list.parse().unwrap();
    let words = ["nodev", "nosymfollow", "suid", "strictatime", "allow_other", context];
    assert_eq!(flags.words(), words);
    assert_eq!(words.join(",").parse(), Ok(flags));
}
