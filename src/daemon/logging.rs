//! Where messages go: to the terminal, and for a daemon in the background to a file.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use log::Level;

/// What a detached daemon prints once the pool is mounted, for the command that waits for it.
pub const READY: &str = "ready";
/// A log that is longer than this at mount is put aside, in place of the one before.
const MAX_LOG_BYTES: u64 = 16 << 20;

static IS_DETACHED: AtomicBool = AtomicBool::new(false);

pub fn start() {
    let filter = env_logger::Env::new().filter_or("FLEXFS_LOG", "flexfs=info");
    let format = |out: &mut env_logger::fmt::Formatter, record: &log::Record| {
        if IS_DETACHED.load(Relaxed) {
            write!(out, "{} ", out.timestamp_seconds())?;
        }
        match record.level() {
            Level::Error => writeln!(out, "error: {}", record.args()),
            Level::Warn => writeln!(out, "warning: {}", record.args()),
            _ => writeln!(out, "{}", record.args()),
        }
    };
    env_logger::Builder::from_env(filter).format(format).init();
}

fn open(log: &Path) -> io::Result<File> {
    File::options().append(true).create(true).mode(0o600).open(log)
}

/// Starts the log anew if it has been deleted.
pub(super) fn keep(log: &Path) {
    if IS_DETACHED.load(Relaxed)
        && !log.exists()
        && let Ok(file) = open(log)
    {
        let _ = (rustix::stdio::dup2_stderr(&file), rustix::stdio::dup2_stdout(&file));
    }
}

/// Lets go of the terminal and the working folder, and tells the waiting command. `begin` logs the
/// first lines of the file.
pub(super) fn detach(log: &Path, begin: impl FnOnce()) {
    if fs::metadata(log).is_ok_and(|log| log.len() > MAX_LOG_BYTES) {
        let _ = fs::rename(log, log.with_extension("log.old"));
    }
    // A mount that writes nothing has made no state folder.
    let _ = log.parent().map(|it| fs::DirBuilder::new().recursive(true).mode(0o700).create(it));
    let file = open(log).inspect_err(|error| log::warn!("cannot keep a log at {log:?}: {error}"));
    let file = file.or_else(|_| File::options().write(true).open("/dev/null"));
    let _ = File::open("/dev/null").map(rustix::stdio::dup2_stdin);
    let _ = (rustix::process::setsid(), std::env::set_current_dir("/"));
    IS_DETACHED.store(true, Relaxed);
    if let Ok(file) = &file {
        let _ = rustix::stdio::dup2_stderr(file);
    }
    begin();
    let _ = writeln!(io::stdout(), "{READY}");
    if let Ok(file) = &file {
        let _ = rustix::stdio::dup2_stdout(file);
    }
}
