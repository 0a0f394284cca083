//! Translates the kernel's requests into calls on the file system, and its errors into errno.

mod attr;
mod caller;
mod errno;
mod handlers;
mod mounts;
mod open;
mod options;

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use fuser::{Errno, Notifier, Session};
use parking_lot::RwLock;

pub use mounts::{Mounted, unmount};
pub use options::MountFlags;

use crate::fs::{self, Fs};
use crate::upkeep::Upkeep;

/// So many calls can wait for the disks or for a commit before others queue behind them.
const THREADS: usize = 16;

struct Frontend {
    fs: Arc<Fs>,
    upkeep: Arc<Upkeep>,
    files: open::OpenFiles,
    link: Arc<Link>,
    syncs_folders: bool,
}

/// What the daemon keeps of a mount that is being served.
#[derive(Default)]
pub struct Link {
    /// Every call holds it for reading.
    is_cut: RwLock<bool>,
    notifier: OnceLock<Notifier>,
}

impl Link {
    /// Waits for the calls that are under way, and fails all later ones.
    pub fn cut(&self) {
        *self.is_cut.write() = true;
    }
}

impl Frontend {
    fn call<T>(&self, work: impl FnOnce(&Fs) -> fs::Result<T>) -> Result<T, Errno> {
        let is_cut = self.link.is_cut.read();
        if *is_cut {
            return Err(Errno::from_i32(libc::ENOTCONN));
        }
        work(&self.fs).map_err(errno::of)
    }
}

/// Mounts the pool and serves it on threads of its own, which call `ended` when it is unmounted.
pub fn mount(
    upkeep: &Arc<Upkeep>,
    point: &Path,
    source: &str,
    flags: &MountFlags,
    ended: impl FnOnce() + Send + 'static,
) -> io::Result<Arc<Link>> {
    let (fs, link) = (upkeep.fs.clone(), Arc::new(Link::default()));
    let mut config = flags.config(source, fs.meta.is_writer());
    config.n_threads = Some(THREADS);
    let frontend = Frontend {
        fs,
        upkeep: upkeep.clone(),
        files: Default::default(),
        link: link.clone(),
        syncs_folders: flags.syncs_folders(),
    };
    let session = Session::new(frontend, point, &config)?;
    link.notifier.get_or_init(|| session.notifier());
    std::thread::Builder::new().name("fuse".into()).spawn(move || {
        session.run().unwrap_or_else(|error| log::error!("the kernel's link failed: {error}"));
        ended();
    })?;
    if let Some(mounted) = Mounted::at(point)? {
        mounted.widen_read_ahead();
    }
    Ok(link)
}
