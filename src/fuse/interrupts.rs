//! Frees a program that is being ended while its call waits for the disks.
//!
//! The kernel's own notice is of no use here. It needs a thread that listens, and hung disks may
//! hold them all; and it comes for any signal, though programs expect no EINTR from a file.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use fuser::{Errno, ReplyData, ReplyEmpty, Request};
use parking_lot::Mutex;

use super::caller::is_being_ended;
use super::reply::Refuse;
use super::write_reply::WriteReply;

/// A call that takes less than this is seen through.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Interrupts {
    pub reads: Waiting<ReplyData>,
    pub writes: Waiting<WriteReply>,
    pub syncs: Waiting<ReplyEmpty>,
}

impl Interrupts {
    /// It is meant to be called now and then. The work of an interrupted call goes on without it.
    pub fn free_the_interrupted(&self) {
        self.reads.free_the_interrupted();
        self.writes.free_the_interrupted();
        self.syncs.free_the_interrupted();
    }
}

/// The replies of calls under way, with their callers' threads.
pub struct Waiting<R>(Mutex<HashMap<u64, (R, u32, Instant)>>);

#[derive(Clone, Copy)]
pub struct Ticket(u64);

impl<R> Default for Waiting<R> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<R: Refuse> Waiting<R> {
    pub fn hold(&self, request: &Request, reply: R) -> Ticket {
        let id = request.request_id().0;
        self.0.lock().insert(id, (reply, request.pid(), Instant::now()));
        Ticket(id)
    }

    /// None if the call has been interrupted.
    pub fn take(&self, ticket: Ticket) -> Option<R> {
        self.0.lock().remove(&ticket.0).map(|(reply, ..)| reply)
    }

    fn free_the_interrupted(&self) {
        let late = |(id, (_, thread, since)): (&u64, &(R, u32, Instant))| {
            (since.elapsed() > GRACE).then_some((Ticket(*id), *thread))
        };
        let late: Vec<_> = self.0.lock().iter().filter_map(late).collect();
        let ended = late.into_iter().filter(|(_, thread)| is_being_ended(*thread));
        ended.filter_map(|(ticket, _)| self.take(ticket)).for_each(|it| it.refuse(Errno::EINTR));
    }
}
