//! `flexfs-generator`, which tells systemd what each pool must start after and stop before, whether
//! `flexfs@NAME.service` mounts it or `/etc/fstab`.
//!
//! The disks' mounts are waited for and never required: a dead disk must not stop the pool.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use itertools::Itertools;

use super::{fstab, shutdown};
use crate::cli::choices::Wishes;

const LAST_COMMIT_UNIT: &str = include_str!("../../../packaging/flexfs-fstab@.service");
/// As with the service, the file servers wait for the pool, and an open file does not keep it mounted.
const MOUNT_SETTINGS: &str =
    "Before=smbd.service smb.service nfs-server.service\n[Mount]\nLazyUnmount=yes\n";
/// A file in root's state folder, which the service requires by itself.
const USUAL_WORKING_COPY: &str = "/var/lib/flexfs/pool.db";

/// Orders each pool's unit after its disks; see systemd.generator(7)
#[derive(clap::Parser)]
#[command(name = "flexfs-generator", version)]
pub struct Generator {
    /// The folders for generated units, of which the first is used
    #[arg(required_unless_present = "stop")]
    folders: Vec<PathBuf>,
    /// The folder of the config files
    #[arg(long, default_value = "/etc/flexfs")]
    configs: PathBuf,
    /// The table of file systems
    #[arg(long, default_value = "/etc/fstab")]
    fstab: PathBuf,
    /// For the generated units: wait for the daemon of the pool that was mounted here
    #[arg(long, value_name = "MNT", conflicts_with = "folders")]
    stop: Option<PathBuf>,
}

impl Generator {
    pub fn run(self) -> Result<()> {
        if let Some(point) = &self.stop {
            shutdown::stop_daemon(point);
            return Ok(());
        }
        self.order_services()?;
        self.order_mounts()
    }

    fn order_services(&self) -> Result<()> {
        for config in fs::read_dir(&self.configs).into_iter().flatten().flatten() {
            let file = config.file_name();
            let Some(name) = file.to_str().and_then(|it| it.strip_suffix(".toml")) else {
                continue;
            };
            let mut wishes = Wishes::default();
            match wishes.fill_from(&config.path()) {
                Ok(()) => self.drop_in(&format!("flexfs@{name}.service"), &after_disks(&wishes))?,
                Err(error) => log::warn!("{error}"),
            }
        }
        Ok(())
    }

    fn order_mounts(&self) -> Result<()> {
        for entry in fstab::pools(&fs::read(&self.fstab).unwrap_or_default()) {
            let mut wishes = match entry.wishes() {
                Ok(wishes) => wishes,
                Err(error) => {
                    log::warn!("{:?}: {error}", entry.point);
                    continue;
                }
            };
            wishes.choices.meta.get_or_insert(USUAL_WORKING_COPY.into());
            // systemd names the mount after the folder that any links lead to.
            let name = escape(&entry.point.canonicalize().unwrap_or(entry.point));
            let last_commit = format!("flexfs-fstab@{name}.service");
            fs::create_dir_all(&self.folders[0])?;
            fs::write(self.folders[0].join("flexfs-fstab@.service"), LAST_COMMIT_UNIT)?;
            self.drop_in(&last_commit, &after_disks(&wishes))?;
            let settings = format!("Wants={last_commit}\n{MOUNT_SETTINGS}");
            self.drop_in(&format!("{name}.mount"), &settings)?;
        }
        Ok(())
    }

    fn drop_in(&self, unit: &str, settings: &str) -> Result<()> {
        let folder = self.folders[0].join(format!("{unit}.d"));
        fs::create_dir_all(&folder)?;
        Ok(fs::write(folder.join("disks.conf"), format!("[Unit]\n{settings}"))?)
    }
}

/// Any folder on the way to a disk may be its mount. A unit that does not exist orders nothing.
fn after_disks(wishes: &Wishes) -> String {
    let files = [&wishes.point, &wishes.choices.meta, &wishes.choices.encryption.key.key_file]
        .into_iter()
        .flatten();
    let folders = wishes.disks.iter().chain(&wishes.spares).map(PathBuf::as_path);
    let folders = folders.chain(files.filter_map(|path| path.parent()));
    let mounts = folders.flat_map(Path::ancestors).filter(|it| it.file_name().is_some()).unique();
    mounts.map(|path| format!("After={}.mount\n", escape(path))).collect()
}

/// The escaping is that of systemd.unit(5).
fn escape(path: &Path) -> String {
    let bytes = path.iter().skip(1).map(OsStrExt::as_bytes).collect_vec().join(&b'/');
    let escaped = bytes.iter().enumerate().map(|(index, &byte)| match byte {
        b'/' => "-".into(),
        b'.' if index > 0 => ".".into(),
        _ if byte.is_ascii_alphanumeric() || b":_".contains(&byte) => char::from(byte).into(),
        _ => format!("\\x{byte:02x}"),
    });
    escaped.collect()
}
