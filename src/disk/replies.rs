//! Asking several disks at once, and deciding how long to wait for the last of them.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Select, Sender, unbounded};

use super::{Clock, Deadline, Disk, Io, Lane, Place};

const LOOK_EVERY: Duration = Duration::from_millis(250);

pub struct Reply<T> {
    /// Counts the questions, from zero.
    pub index: usize,
    pub disk: Arc<Disk>,
    pub result: io::Result<T>,
}

/// Questions to disks, and their answers in the order of arrival. Dropping it withdraws the
/// questions that are still queued.
pub struct Replies<T> {
    asked: Vec<Option<(Arc<Disk>, Lane)>>,
    waiting: usize,
    /// Queued requests hold it weakly.
    sender: Arc<Sender<(usize, io::Result<T>)>>,
    receiver: Receiver<(usize, io::Result<T>)>,
    clock: Clock,
}

impl<T: Send + 'static> Replies<T> {
    pub fn new() -> Self {
        let (sender, receiver) = unbounded();
        let (sender, clock) = (Arc::new(sender), Clock::default());
        Self { asked: Vec::new(), waiting: 0, sender, receiver, clock }
    }

    /// Asks every disk the same.
    pub fn from_all<'a>(
        disks: impl IntoIterator<Item = &'a Arc<Disk>>,
        lane: Lane,
        request: impl FnOnce(&Io) -> io::Result<T> + Clone + Send + 'static,
    ) -> Self {
        let mut replies = Self::new();
        for disk in disks {
            replies.ask(disk, lane, request.clone());
        }
        replies
    }

    /// Asks one disk, and waits as long as it makes progress.
    pub fn call(
        disk: &Arc<Disk>,
        lane: Lane,
        request: impl FnOnce(&Io) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let mut replies = Self::new();
        replies.ask(disk, lane, request);
        replies.next_before(None).expect("one question was asked").result
    }

    pub fn ask(
        &mut self,
        disk: &Arc<Disk>,
        lane: Lane,
        request: impl FnOnce(&Io) -> io::Result<T> + Send + 'static,
    ) {
        self.ask_at(disk, lane, Place::default(), request);
    }

    /// Like [`Self::ask`], for a request that the disk's queue may put in a better order.
    pub fn ask_at(
        &mut self,
        disk: &Arc<Disk>,
        lane: Lane,
        place: Place,
        request: impl FnOnce(&Io) -> io::Result<T> + Send + 'static,
    ) {
        let index = self.asked.len();
        self.asked.push(Some((disk.clone(), lane)));
        self.waiting += 1;
        if index == 0 {
            self.clock = disk.clock().clone();
        }
        if disk.is_beyond_waiting(lane) {
            let _ = self.sender.send((index, Err(no_answer())));
            return;
        }
        let sender = Arc::downgrade(&self.sender);
        disk.enqueue(lane, place, Some(sender.clone()), move |io| {
            if let Some(sender) = sender.upgrade() {
                let _ = sender.send((index, request(io)));
            }
        });
    }

    pub fn waiting(&self) -> usize {
        self.waiting
    }

    /// The disks that have yet to answer, once for each question.
    pub fn awaited(&self) -> impl Iterator<Item = &Arc<Disk>> {
        self.asked.iter().flatten().map(|(disk, _)| disk)
    }

    /// The next answer; none if all have come or the deadline passes on the disks' clock. A disk
    /// that is beyond waiting for is taken to have answered with a time-out.
    pub fn next_before(&mut self, deadline: Option<Instant>) -> Option<Reply<T>> {
        while self.waiting > 0 {
            let left = deadline.map(|at| at.saturating_duration_since(self.clock.now()));
            let wait = self.clock.real_wait(left.map_or(LOOK_EVERY, |it| it.min(LOOK_EVERY)));
            if let Some((index, result)) = self.receive(wait) {
                match self.settle(index, result) {
                    Some(reply) => return Some(reply),
                    None => continue,
                }
            }
            let is_hung = |(disk, lane): &(Arc<Disk>, Lane)| disk.is_beyond_waiting(*lane);
            if let Some(index) = self.asked.iter().position(|it| it.as_ref().is_some_and(is_hung)) {
                return self.settle(index, Err(no_answer()));
            } else if deadline.is_some_and(|at| at <= self.clock.now()) {
                return None;
            }
        }
        None
    }

    /// One answer for each question, in the order asked. Once `enough` have succeeded, disks that
    /// are far later than those are left behind, with a time-out for their answer. Those that
    /// are known to be late, and have stalled again, get no grace.
    pub fn wait_for(self, enough: usize) -> Vec<Reply<T>> {
        self.wait_with_grace(enough, Duration::ZERO, |_| false)
    }

    /// Like [`Self::wait_for`], for calls that may well take as long as `usual`. A disk that
    /// `is_excused` is not left behind.
    pub fn wait_with_grace(
        mut self,
        enough: usize,
        usual: Duration,
        is_excused: impl Fn(&Disk) -> bool,
    ) -> Vec<Reply<T>> {
        let (mut replies, mut succeeded, mut deadline) = (Vec::new(), 0, None);
        let began = self.clock.now();
        loop {
            let Some(reply) = self.next_before(deadline) else {
                if !self.awaited().any(|disk| is_excused(disk)) {
                    break;
                }
                deadline = Some(self.clock.now() + LOOK_EVERY);
                continue;
            };
            succeeded += usize::from(reply.result.is_ok());
            replies.push(reply);
            if succeeded >= enough {
                let least = Deadline::STRAGGLER.after(Duration::ZERO);
                let is_stuck = |disk: &Arc<Disk>| disk.is_late() && disk.longest_stall() > least;
                let grace = match self.awaited().all(is_stuck) {
                    true => Duration::ZERO,
                    false => Deadline::STRAGGLER.after(self.clock.since(began).max(usual)),
                };
                deadline = Some(self.clock.now() + grace);
            }
        }
        for index in 0..self.asked.len() {
            replies.extend(self.settle(index, Err(no_answer())));
        }
        replies.sort_by_key(|reply| reply.index);
        replies
    }

    /// Like [`Self::wait_for`], with most of the disks as enough.
    pub fn wait_for_most(self) -> Vec<Reply<T>> {
        let enough = self.asked.len().div_ceil(2);
        self.wait_for(enough)
    }

    /// Like [`Self::wait_for`], but waits for every disk that makes progress.
    pub fn wait_for_all(self) -> Vec<Reply<T>> {
        self.wait_for(usize::MAX)
    }

    /// Sleeps at once, where a plain `recv_timeout` would spin first.
    fn receive(&self, wait: Duration) -> Option<(usize, io::Result<T>)> {
        let mut select = Select::new();
        select.recv(&self.receiver);
        select.select_timeout(wait).ok()?.recv(&self.receiver).ok()
    }

    fn settle(&mut self, index: usize, result: io::Result<T>) -> Option<Reply<T>> {
        let (disk, _) = self.asked[index].take()?;
        self.waiting -= 1;
        Some(Reply { index, disk, result })
    }
}

fn no_answer() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "it does not answer")
}
