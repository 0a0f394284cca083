//! A read that its caller makes itself, through io_uring, and can walk away from.
//!
//! Handing a small read to another thread and back takes about as long as an SSD does.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode};

use super::Attempt;
use crate::buffer::Buffer;
use crate::disk::is_shortage;

thread_local! {
    /// No read is under way on it.
    static RING: Cell<Option<IoUring>> = const { Cell::new(None) };
}

/// Containers and hardened kernels forbid io_uring, and those before 5.11 cannot time a wait.
static IS_UNAVAILABLE: AtomicBool = AtomicBool::new(false);

/// The kernel may write to the buffer until the ring has the answer.
struct PendingRead(Option<(IoUring, Buffer)>);

pub fn read(file: &File, offset: u64, len: usize, wait: Duration) -> Attempt {
    let Some(mut ring) = RING.take().or_else(new_ring) else { return Attempt::Declined };
    let mut buffer = Buffer::dirty(len);
    let read = opcode::Read::new(Fd(file.as_raw_fd()), buffer.as_mut_ptr(), len as u32);
    // SAFETY: `PendingRead` keeps the buffer, whose bytes do not move, until the read has ended.
    unsafe { ring.submission().push(&read.offset(offset).build()) }.expect("the ring is empty");
    let (mut pending, deadline) = (PendingRead(Some((ring, buffer))), Instant::now() + wait);
    loop {
        let left = deadline.saturating_duration_since(Instant::now());
        match pending.wait(left) {
            Ok(Some((ring, buffer, count))) => {
                RING.set(Some(ring));
                return if count == len as i32 { Attempt::Read(buffer) } else { Attempt::Declined };
            }
            Ok(None) if !left.is_zero() => {}
            Ok(None) => return Attempt::Late(Box::new(move || pending.outwait())),
            Err(_) => return Attempt::Declined,
        }
    }
}

fn new_ring() -> Option<IoUring> {
    if IS_UNAVAILABLE.load(Relaxed) {
        return None;
    }
    match IoUring::new(1) {
        Ok(ring) if ring.params().is_feature_ext_arg() => return Some(ring),
        Err(error) if is_shortage(&error) => {}
        _ => IS_UNAVAILABLE.store(true, Relaxed),
    }
    None
}

impl PendingRead {
    /// Submits the read if need be. Returns its result, if it has ended.
    fn wait(&mut self, time: Duration) -> io::Result<Option<(IoUring, Buffer, i32)>> {
        let ((ring, _), time) = (self.0.as_mut().expect("it has not ended"), Timespec::from(time));
        let waited = ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&time));
        let count = ring.completion().next().map(|entry| entry.result());
        if let Some(count) = count {
            return Ok(self.0.take().map(|(ring, buffer)| (ring, buffer, count)));
        }
        // One that was not submitted must never be: its file may be closed by then.
        if !ring.submission().is_empty() {
            self.0 = None;
            return Err(io::Error::other("the kernel has not taken the read"));
        }
        match waited {
            Err(error) if !matches!(error.raw_os_error(), Some(libc::ETIME | libc::EINTR)) => {
                Err(error)
            }
            _ => Ok(None),
        }
    }

    fn outwait(mut self) {
        while matches!(self.wait(Duration::from_secs(60)), Ok(None)) {}
    }
}

impl Drop for PendingRead {
    /// Nobody else may get a buffer that the kernel can still write to.
    fn drop(&mut self) {
        if let Some((_, buffer)) = self.0.take() {
            std::mem::forget(buffer);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::OwnedFd;

    use super::*;

    #[test]
    fn a_read_that_gets_no_answer_is_left_behind_and_does_not_answer_the_next() {
        let (silent, mut writer) = io::pipe().unwrap();
        let silent = File::from(OwnedFd::from(silent));
        let Attempt::Late(outwait) = read(&silent, 0, 4, Duration::from_millis(1)) else {
            return assert!(IS_UNAVAILABLE.load(Relaxed));
        };
        drop(silent);
        writer.write_all(b"late").unwrap();
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(b"stored").unwrap();
        let next = |offset| read(&file, offset, 4, Duration::from_secs(60));
        assert!(matches!(next(2), Attempt::Read(bytes) if *bytes == *b"ored"));
        assert!(matches!(next(3), Attempt::Declined));
        std::thread::spawn(outwait).join().unwrap();
    }
}
