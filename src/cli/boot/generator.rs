//! `flexfs-generator`, which tells systemd what each `flexfs@NAME.service` must start after.
//!
//! The disks' mounts are waited for and never required: a dead disk must not stop the pool.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use itertools::Itertools;

use crate::cli::choices::Wishes;

/// Orders each pool's service after its disks; see systemd.generator(7)
#[derive(clap::Parser)]
#[command(name = "flexfs-generator", version)]
pub struct Generator {
    /// The folders for generated units, of which the first is used
    #[arg(required = true)]
    folders: Vec<PathBuf>,
    /// The folder of the config files
    #[arg(long, default_value = "/etc/flexfs")]
    configs: PathBuf,
}

impl Generator {
    pub fn run(self) -> Result<()> {
        for config in fs::read_dir(&self.configs).into_iter().flatten().flatten() {
            let file = config.file_name();
            let Some(name) = file.to_str().and_then(|it| it.strip_suffix(".toml")) else {
                continue;
            };
            let mut wishes = Wishes::default();
            if let Err(error) = wishes.fill_from(&config.path()) {
                log::warn!("{error}");
                continue;
            }
            let folder = self.folders[0].join(format!("flexfs@{name}.service.d"));
            fs::create_dir_all(&folder)?;
            fs::write(folder.join("disks.conf"), drop_in(&wishes))?;
        }
        Ok(())
    }
}

/// Any folder on the way to a disk may be its mount. A unit that does not exist orders nothing.
fn drop_in(wishes: &Wishes) -> String {
    let files = [&wishes.point, &wishes.choices.meta].into_iter().flatten();
    let folders = wishes.disks.iter().chain(&wishes.spares).map(PathBuf::as_path);
    let folders = folders.chain(files.filter_map(|path| path.parent()));
    let mounts = folders.flat_map(Path::ancestors).filter(|it| it.file_name().is_some()).unique();
    format!("[Unit]\n{}", mounts.map(|path| format!("After={}\n", mount_unit(path))).join(""))
}

/// The escaping is that of systemd.unit(5).
fn mount_unit(path: &Path) -> String {
    let bytes = path.iter().skip(1).map(OsStrExt::as_bytes).collect_vec().join(&b'/');
    let escaped = bytes.iter().enumerate().map(|(index, &byte)| match byte {
        b'/' => "-".into(),
        b'.' if index > 0 => ".".into(),
        _ if byte.is_ascii_alphanumeric() || b":_".contains(&byte) => char::from(byte).into(),
        _ => format!("\\x{byte:02x}"),
    });
    escaped.chain([".mount".into()]).collect()
}
