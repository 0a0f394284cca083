//! Image files that take as long as seeking hard disks. It needs root:
//!
//! ```text
//! flexfs-harddisk MNT SLOWDOWN IMAGE…
//! ```
//!
//! Each IMAGE holds a disk's bytes, and is best a sparse file on a tmpfs. They appear as `MNT/0`,
//! `MNT/1` and so on, for `losetup --direct-io=on`. SLOWDOWN stretches the disks' times, so that a
//! few cores can keep many disks busy.
//!
//! It prints `ready` once it is mounted, answers each line of its input with one of output, as
//! [`control`] describes, and unmounts when the input ends.

mod control;
mod disk;
mod fuse;
mod model;

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use fuser::{Config, MountOption};

use disk::Disk;

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [point, slowdown, images @ ..] = &arguments[..] else {
        bail!("usage: flexfs-harddisk MNT SLOWDOWN IMAGE…");
    };
    let slowdown = control::factor(slowdown)?;
    let start = |it| Disk::start(Path::new(it), slowdown).with_context(|| format!("opening {it}"));
    let disks: Arc<[Disk]> = images.iter().map(start).collect::<Result<_>>()?;

    let mut config = Config::default();
    config.mount_options.push(MountOption::FSName("harddisk".into()));
    let _session = fuser::spawn_mount(fuse::Images(disks.clone()), point, &config)
        .with_context(|| format!("mounting {point}"))?;
    let served = control::serve(&disks, io::stdin().lock(), io::stdout());
    for disk in disks.iter() {
        disk.with_drive(|drive| drive.set_hung(false));
    }
    Ok(served?)
}
