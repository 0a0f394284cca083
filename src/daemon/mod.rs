//! The daemon's life: it opens the pool, mounts it, keeps the timers, answers the control socket,
//! and stops with everything durable however it is asked to.

mod client;
mod commands;
mod control;
mod exports;
mod folders;
mod holder;
pub mod keys;
mod lifecycle;
pub mod logging;
mod monitor;
mod mounts;
mod open;
pub mod paths;
pub mod populate;
mod process;
mod protocol;
mod requests;
mod scan;
mod settings;
mod snapshots;
mod state;
mod streams;
pub mod timers;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use sd_notify::NotifyState;
use tokio::sync::Notify;

pub use client::{Client, Connection, IN_PASSING};
pub use holder::way_out;
pub use lifecycle::{Blueprint, destroy, require_all_named};
pub use monitor::Monitoring;
pub use open::{Creation, Opening, discover, discover_unlocked, no_pool_on};
pub use protocol::{
    ChangeInfo, EventInfo, FolderEntry, FolderInfo, FolderRequest, QuotaInfo, Report, Request,
    SnapshotListing, SnapshotRequest, StreamRequest,
};
pub use scan::{Scan, scan};
pub use settings::{Origin, Setting};
pub use state::working_copy;

use crate::fuse::{self, MountFlags};
use crate::jobs::Settings;
use crate::pool::Pool;
use crate::text::quoted;
use monitor::Monitor;

/// Set for the process that a `mount` leaves in the background.
pub const DETACHED: &str = "FLEXFS_DETACHED";
/// How long a stop waits for disks to come back, if it cannot make everything durable without them.
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Options {
    /// Like the paths of the disks, it is absolute and free of links.
    pub point: PathBuf,
    pub opening: Opening,
    pub flags: MountFlags,
    pub settings: Settings,
    /// In bytes a second.
    pub upload_rate: Option<u64>,
    pub monitoring: Monitoring,
    pub origin: Origin,
    /// Whether to leave the terminal, and log to a file, once the pool is mounted.
    pub detach: bool,
}

struct Daemon {
    point: PathBuf,
    working_copy: PathBuf,
    /// The id of the key that a file or a program has given, and will give at the next mount.
    stored_key: Option<u32>,
    log: Option<PathBuf>,
    monitor: Monitor,
    origin: Origin,
    flags: Mutex<MountFlags>,
    /// Held while settings change.
    configuring: Mutex<()>,
    /// The folder under the mount is not empty.
    hides_files: bool,
    /// Paths that were named as disks, and were none of the pool's.
    strangers: Vec<PathBuf>,
    pool: Arc<Pool>,
    /// What the mount table calls this daemon's mount.
    source: String,
    link: OnceLock<Arc<fuse::Link>>,
    commands: commands::Commands,
    /// The mount is gone.
    unmounted: Notify,
    /// The user has accepted the loss of what cannot be made durable.
    is_forced: AtomicBool,
}

/// Returns when the pool has been unmounted.
pub fn run(options: Options) -> Result<()> {
    let Options { point, opening, mut flags, settings, upload_rate, monitoring, origin, detach } =
        options;
    process::prepare(&point);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let _inside = runtime.enter();

    let made_folders = paths::prepare_mount_point(&point)?;
    let mut opened = opening.open(&point).inspect_err(|_| made_folders.undo())?;
    opened.meta.store.disks.uplink.set_rate(upload_rate);
    if !opened.meta.is_writer() {
        flags.set_read_only();
    }
    let start = || -> Result<_> {
        let pool = Pool::new(opened.meta.clone(), settings)?;
        let monitor =
            Monitor::new(&monitoring, opening.creation == Creation::Never, opened.is_new())?;
        opening.add_spares(&pool)?;
        let server = control::Server::bind()?;
        let daemon = Arc::new(Daemon {
            source: server.name.clone(),
            link: OnceLock::new(),
            commands: Default::default(),
            point: point.clone(),
            working_copy: opened.working_copy.clone(),
            stored_key: opened.stored_key,
            log: detach.then(|| state::log_file(&opened.working_copy)),
            monitor,
            origin,
            flags: flags.clone().into(),
            configuring: Mutex::default(),
            strangers: opening.strangers(&opened.meta.roster()).cloned().collect(),
            hides_files: paths::has_entries(&point),
            pool,
            unmounted: Notify::new(),
            is_forced: AtomicBool::new(false),
        });
        let ended = daemon.clone();
        let ended = move || ended.unmounted.notify_one();
        let link = fuse::mount(&daemon.pool, &point, &server.name, &flags, ended)
            .with_context(|| format!("cannot mount at {point:?}"))?;
        daemon.link.get_or_init(|| link.clone());
        Ok((daemon, server, link))
    };
    let (daemon, server, link) = start().inspect_err(|_| {
        opened.abandon();
        made_folders.undo();
    })?;

    opened.announce();
    let news = mounts::note_mount(&daemon.pool, &point);
    let timers = timers::start(&daemon)?;
    let tell_the_news = || news.iter().for_each(|line| log::info!("{line}"));
    match &daemon.log {
        Some(log) => logging::detach(log, tell_the_news),
        None => {
            tell_the_news();
            tell_systemd(NotifyState::Ready);
        }
    }
    // Only now: an event program must not inherit the output of the command that waits for us.
    let sampling = monitor::start(daemon.clone());
    let stopping = daemon.clone();
    let stop = move || {
        if !detach {
            tell_systemd(NotifyState::Stopping);
        }
        drop(sampling);
        stopping.monitor.endpoint.serve(None, None);
        stopping.commands.stop();
        if let Err(error) = snapshots::unmount_all(&stopping, true) {
            log::warn!("{error:#}");
        }
        link.cut();
        stopping.stop(timers)
    };
    let outcome = runtime.block_on(server.serve(daemon, stop));
    // Threads that are stuck on a hung disk are not waited for.
    runtime.shutdown_background();
    outcome
}

/// Does nothing unless systemd has started this process and waits for it.
fn tell_systemd(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        log::warn!("cannot notify systemd: {error}");
    }
}

impl Daemon {
    fn report(&self) -> io::Result<Report> {
        let text = |path: &Path| path.to_string_lossy().into_owned();
        let mut status = self.pool.status(&self.point)?;
        status.warnings.extend(self.warnings());
        Ok(Report {
            status,
            mount: text(&self.point),
            pid: std::process::id(),
            meta: text(&self.working_copy),
            log: self.log.as_deref().map(text),
            metrics: self.monitor.endpoint.address(),
            settings: settings::current(self)
                .iter()
                .map(|it| (it.key().into(), it.value()))
                .collect(),
            config: self.origin.config.as_ref().map(|path| text(path.as_ref())),
        })
    }

    fn warnings(&self) -> Vec<String> {
        let (point, mut warnings) = (quoted(&self.point), self.monitor.warnings());
        if self.hides_files {
            warnings.push(format!(
                "the pool hides files that were in {point}; unmount it to reach them"
            ));
        }
        let roster = self.pool.fs.meta.roster();
        for path in self.strangers.iter().filter(|path| !roster.has_path(path)) {
            warnings
                .push(format!("{} was named as a disk, and is not part of the pool", quoted(path)));
        }
        let flags = self.flags.lock().clone();
        if !flags.syncs_metadata() && !flags.is_read_only() && exports::has_sync_export(&self.point)
        {
            warnings.push(
                "NFS tells its clients that changes of names are durable, and they are not yet; \
                 add dirsync to the mount options"
                    .into(),
            );
        }
        warnings.extend(snapshots::warnings(self));
        warnings
    }

    fn remount(&self, wanted: &MountFlags) -> Result<()> {
        let (point, fs, old) = (&self.point, &self.pool.fs, self.flags.lock().clone());
        let new = old.remounted(wanted).map_err(anyhow::Error::msg)?;
        if new == old {
            return Ok(());
        }
        ensure!(
            new.is_read_only() || fs.meta.is_writer(),
            "the pool was opened read-only\n  Unmount it, and mount it again."
        );
        let is_ours =
            fuse::Mounted::at(point)?.is_some_and(|it| it.source == self.source && it.is_on_top());
        let link = self
            .link
            .get()
            .filter(|_| is_ours)
            .with_context(|| format!("it is no longer at {point:?}"))?;
        link.remount(fs, point, &new)
            .with_context(|| format!("cannot change the options of {point:?}"))?;
        *self.flags.lock() = new;
        link.collect_mapped_pages();
        if let Err(error) = fs.syncer.sync() {
            log::warn!("what was written is not durable yet: {error}");
        }
        Ok(())
    }

    /// Takes the mount away, after making everything durable unless that is `forced`.
    fn unmount(&self, forced: bool) -> Result<()> {
        let point = &self.point;
        if forced {
            self.is_forced.store(true, SeqCst);
            self.detach_mount();
            return Ok(());
        }
        self.pool.fs.syncer.sync_with_access_times().map_err(|error| {
            anyhow::anyhow!(
                "what was written cannot be made durable: {error}\n  \
                 Reconnect the disks or free some space, or give it up with --force."
            )
        })?;
        snapshots::unmount_all(self, false)?;
        match self.remove_mount(false) {
            Err(error) if error.kind() == std::io::ErrorKind::ResourceBusy => anyhow::bail!(
                "{point:?} is busy\n  \
                 End the programs that use it (`fuser -vm` lists them), \
                 or cut them off with --force."
            ),
            unmounted => unmounted.with_context(|| format!("cannot unmount {point:?}"))?,
        }
        // The mount may live on elsewhere, as a bind mount.
        self.unmounted.notify_one();
        Ok(())
    }

    /// Takes the mount away even if files are open.
    fn detach_mount(&self) {
        if let Err(error) = self.remove_mount(true) {
            log::warn!("cannot unmount {:?}: {error}", self.point);
        }
        self.unmounted.notify_one();
    }

    /// After a lazy `umount`, or under a later mount, the path leads to another file system.
    fn remove_mount(&self, lazy: bool) -> std::io::Result<()> {
        match fuse::Mounted::at(&self.point)? {
            Some(mounted) if mounted.source == self.source && mounted.is_on_top() => {
                fuse::unmount(&self.point, lazy)
            }
            Some(mounted) if mounted.source == self.source && !lazy => {
                Err(std::io::Error::other("another mount covers it; unmount that one first"))
            }
            _ => Ok(()),
        }
    }

    fn collect_mapped_pages(&self) {
        self.link.get().inspect(|link| link.collect_mapped_pages());
    }

    fn stop(&self, timers: timers::Timers) -> Result<()> {
        let (fs, began) = (&self.pool.fs, Instant::now());
        while fs.syncer.sync().is_err()
            && !self.is_forced.load(SeqCst)
            && began.elapsed() < PATIENCE
        {
            std::thread::sleep(Duration::from_millis(200));
        }
        self.pool.stop();
        timers.stop();
        // The history must not cost an unmount that is sound without it.
        let closed = match fs.syncer.sync().map(|()| mounts::note_unmount(&self.pool)) {
            Ok(Err(error)) => {
                log::warn!("cannot note the unmount in the pool's history: {error}");
                fs.close().or(Ok(()))
            }
            _ => fs.close(),
        };
        fs.meta.release();
        closed.context("the last changes may not be on the disks")
    }
}
