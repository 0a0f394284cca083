//! Translates the kernel's requests into calls on the file system, and its errors into errno.

mod attr;
mod caller;
mod chattr;
mod errno;
mod handlers;
mod interrupts;
mod listings;
mod mounts;
mod open;
mod options;
mod reply;
mod snapshot;
mod threads;
mod workers;
mod write_reply;

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{Errno, INodeNo, Notifier, Session};
use parking_lot::RwLock;

pub use mounts::{Mounted, unmount};
pub use options::{MountFlags, is_selinux_option, split_options};
pub use snapshot::mount_snapshot;

use crate::fs::{self, Fs, Node, Outdated};
use crate::lock::{Rank, Ranked};
use crate::pool::Pool;

use reply::{Refuse, answer};
use threads::Call;

/// So many calls can wait for the disks or for a commit before others queue behind them.
const THREADS: usize = 32;
const LOOK_FOR_SIGNALS_EVERY: Duration = Duration::from_millis(500);

#[derive(Clone)]
struct Frontend {
    fs: Arc<Fs>,
    link: Arc<Link>,
}

/// What the daemon keeps of a mount that is being served.
pub struct Link {
    /// Every call holds it for reading.
    is_cut: Ranked<RwLock<bool>>,
    notifier: OnceLock<Notifier>,
    threads: threads::ThreadPool,
    bucket_reads: workers::Workers,
    files: open::OpenFiles,
    listings: listings::Listings,
    interrupts: interrupts::Interrupts,
    /// Every change of a name or an attribute is durable when its call returns.
    syncs_metadata: AtomicBool,
}

impl Link {
    /// Has the kernel hand over the pages that were changed through `mmap`, and waits for them.
    /// `syncfs` would not wait.
    pub fn collect_mapped_pages(&self) {
        self.files.mappable().into_iter().for_each(|node| self.drop_pages(node));
    }

    /// Has the kernel forget what it has cached of a file or a folder, once it has written it.
    fn drop_pages(&self, node: Node) {
        self.drop_range(node, 0..0);
    }

    /// The kernel takes an empty range to reach to the end.
    fn drop_range(&self, node: Node, Range { start, end }: Range<u64>) {
        if let Some(notifier) = self.notifier.get() {
            let _ = notifier.inval_inode(INodeNo(node.0), start as i64, (end - start) as i64);
        }
    }

    /// Returns once the kernel has forgotten what a restore has changed. No call may wait for the caller.
    pub fn forget_outdated(&self, outdated: &Outdated) {
        let Some(notifier) = self.notifier.get() else { return };
        let names = Vec::from_iter(outdated.names.lock().keys().cloned());
        let nodes = std::mem::take(&mut *outdated.nodes.lock());
        for (folder, name) in names {
            let _ = notifier.inval_entry(INodeNo(folder.0), OsStr::from_bytes(&name));
        }
        for node in nodes {
            // A page that a program has mapped and locked would outlast the call below.
            self.files.distrust_cache(node);
            self.drop_pages(node);
        }
    }

    /// Gives the mount at `point` other flags. Only root may.
    pub fn remount(&self, fs: &Fs, point: &Path, flags: &MountFlags) -> io::Result<()> {
        rustix::mount::mount_remount(point, flags.kernel(), "")?;
        self.follow(fs, flags);
        Ok(())
    }

    fn follow(&self, fs: &Fs, flags: &MountFlags) {
        self.syncs_metadata.store(flags.syncs_metadata(), Relaxed);
        fs.atime.store(flags.atime());
    }

    /// Takes in all that programs have written, and fails every later call.
    pub fn cut(&self) {
        self.collect_mapped_pages();
        *self.is_cut.write() = true;
    }

    /// Has the kernel look these names up again, once the call that holds their folders returns.
    fn outdate_entries(&self, entries: &[(INodeNo, &OsStr)]) {
        let Some(notifier) = self.notifier.get().cloned() else { return };
        let entries: Vec<_> =
            entries.iter().map(|(folder, name)| (*folder, name.to_os_string())).collect();
        std::thread::spawn(move || {
            for (folder, name) in entries {
                let _ = (notifier.inval_entry(folder, &name), notifier.inval_inode(folder, 0, 0));
            }
        });
    }

    /// Has the kernel ask for a node's attributes again.
    fn outdate(&self, node: Node) {
        if let Some(notifier) = self.notifier.get() {
            let _ = notifier.inval_inode(INodeNo(node.0), -1, 0);
        }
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

    /// The thread may be parked afterwards, so the reply goes first.
    fn serve<R: Refuse, T>(
        &self,
        call: Call,
        reply: R,
        work: impl FnOnce(&Fs) -> fs::Result<T>,
        ok: impl FnOnce(R, T),
    ) {
        let guard = self.link.threads.begin(call);
        let outcome = self.call(work);
        guard.before_reply();
        answer(reply, outcome, ok);
    }
}

/// Mounts the pool and serves it on threads of its own, which call `ended` when it is unmounted.
pub fn mount(
    pool: &Arc<Pool>,
    point: &Path,
    source: &str,
    flags: &MountFlags,
    ended: impl FnOnce() + Send + 'static,
) -> io::Result<Arc<Link>> {
    let link = Link {
        is_cut: Ranked::new(Rank::Calls, false),
        notifier: OnceLock::new(),
        threads: threads::ThreadPool::new(THREADS),
        bucket_reads: Default::default(),
        files: Default::default(),
        listings: Default::default(),
        interrupts: Default::default(),
        syncs_metadata: false.into(),
    };
    let (fs, link) = (pool.fs.clone(), Arc::new(link));
    let mut config = flags.config(source, mounts::SUBTYPE);
    link.follow(&fs, flags);
    config.n_threads = Some(THREADS);
    let frontend = Frontend { fs, link: link.clone() };
    let session = Session::new(frontend, point, &config)?;
    link.notifier.get_or_init(|| session.notifier());
    if std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
        let _ = session.as_fd().try_clone_to_owned().map(|device| link.threads.device.set(device));
    }
    std::thread::Builder::new().name("fuse".into()).spawn(move || {
        session.run().unwrap_or_else(|error| log::error!("the kernel's link failed: {error}"));
        ended();
    })?;
    if flags.needs_remount() {
        link.remount(&pool.fs, point, flags).inspect_err(|_| drop(unmount(point, true)))?;
    }
    let watched = Arc::downgrade(&link);
    std::thread::Builder::new().name("interrupts".into()).spawn(move || {
        while watched.upgrade().inspect(|link| link.interrupts.free_the_interrupted()).is_some() {
            std::thread::sleep(LOOK_FOR_SIGNALS_EVERY);
        }
    })?;
    if let Some(mounted) = Mounted::at(point)? {
        mounted.widen_read_ahead();
    }
    Ok(link)
}
