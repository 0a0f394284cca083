//! One look at an attached disk: whether it is still there, and whether its fault is over.

use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering::Relaxed;

use super::{Fault, Io, Lane, is_shortage, label};
use crate::buffer::Buffer;
use crate::format::{LabelState, SECTOR_BYTES};

const TEST_FILE: &str = "probe";
const TEST_BYTES: usize = 64 * SECTOR_BYTES;

#[derive(Clone, Copy)]
pub(super) struct Probe {
    /// Whether the mount may write.
    pub may_write: bool,
    /// The pool is short of disks, and has nothing to lose by testing one before its time.
    pub is_urgent: bool,
}

impl Probe {
    /// A disk without a fault is not woken.
    pub fn run(self, io: &Io) {
        let disk = io.disk();
        disk.spindle.lock().looking_since = Some(disk.clock().now());
        let look = io.confirm().and_then(|()| io.statfs());
        disk.spindle.lock().looking_since = None;
        match look {
            _ if disk.id().is_none() => return,
            Err(error) if is_shortage(&error) => return,
            Err(error) => return let_go(io, &error),
            Ok(fs_info) if fs_info.is_read_only && self.may_write && !disk.is_out() => {
                disk.worsen(Fault::FailsWrites("its file system is read-only".into()));
            }
            Ok(_) => {}
        }
        let is_idle = disk.queued(Lane::Write) + disk.queued(Lane::Commit) == 0;
        let is_due = (is_idle && disk.is_due_for_a_test()) || (self.is_urgent && disk.is_out());
        if is_due && !disk.has_stalled() {
            match disk.fault() {
                // It has answered all that it was asked.
                Some(Fault::Late) => disk.note_test(None),
                _ => self.test(io),
            }
        }
        if disk.is_out() {
            io.close_files();
        }
    }

    fn test(self, io: &Io) {
        let disk = io.disk();
        // Its files were closed, so anything may have happened to it.
        let found = if disk.is_out() { label::claim(io).map(Some) } else { Ok(None) };
        match found {
            Ok(Some(LabelState::Labelled(label))) if Some(label.disk) != disk.id() => {
                let_go(io, &io::Error::other("another disk took its place"));
            }
            Err(error) if is_shortage(&error) => {}
            Err(error) => disk.note_test(Some(Fault::FailsReads(error.to_string()))),
            Ok(_) => match if self.may_write { test_write(io) } else { Ok(()) } {
                Err(error) if is_shortage(&error) => {}
                written => disk.note_test(written.err().as_ref().and_then(Fault::of_write)),
            },
        }
    }
}

fn let_go(io: &Io, error: &io::Error) {
    log::warn!("{} is missing: {error}", io.disk());
    io.disk().was_wiped.store(error.kind() == ErrorKind::NotFound, Relaxed);
    io.release();
}

fn test_write(io: &Io) -> io::Result<()> {
    let file = io.create(TEST_FILE)?;
    let written = io.write(&*file, 0, &Buffer::zeroed(TEST_BYTES)).and_then(|()| io.sync(&*file));
    written.and(io.remove(TEST_FILE))
}
