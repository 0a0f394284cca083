//! A drive in virtual time. An access starts when the last one ended, however late the caller
//! comes to ask, so that oversleeping delays a reply but never the arm.

use std::collections::VecDeque;
use std::mem;
use std::time::Duration;

use super::arm::Arm;
use super::queue::{Entry, Queue};
use super::{Counters, Request};

const CACHE_BYTES: u64 = 32 << 20;
const PATIENCE_SECONDS: f64 = 0.5;

/// Each request comes with a `T`, which is handed back when it is finished.
pub struct Drive<T> {
    now: Duration,
    arm: Arm,
    slowdown: f64,
    slower: f64,
    /// In standby, the time that it will take to spin up.
    spin_up: Option<Duration>,
    spinning_at: Duration,
    is_hung: bool,
    /// Requests that wait for the drive to respond, or for room in its cache.
    arrived: VecDeque<(Request, T)>,
    queue: Queue<T>,
    /// What the arm is at, and when it will be free.
    current: Option<(Entry<T>, Duration)>,
    cached_bytes: u64,
    /// Each waits for the writes with lower numbers.
    flushes: VecDeque<(u64, T)>,
    finished: Vec<T>,
    counters: Counters,
}

impl<T> Drive<T> {
    pub fn new(size_bytes: u64, slowdown: f64) -> Self {
        Self {
            now: Duration::ZERO,
            arm: Arm::new(size_bytes),
            slowdown,
            slower: 1.0,
            spin_up: None,
            spinning_at: Duration::ZERO,
            is_hung: false,
            arrived: VecDeque::new(),
            queue: Queue::new(),
            current: None,
            cached_bytes: 0,
            flushes: VecDeque::new(),
            finished: Vec::new(),
            counters: Counters::default(),
        }
    }

    pub fn submit(&mut self, request: Request, token: T) {
        self.counters.requests += 1;
        match request {
            Request::Read(extent) => self.counters.read_bytes += extent.bytes,
            Request::Write(extent) => self.counters.written_bytes += extent.bytes,
            Request::Flush => self.counters.flushes += 1,
        }
        if let Some(spin_up) = self.spin_up.take() {
            self.counters.spin_ups += 1;
            self.spinning_at = self.now + spin_up;
        }
        self.arrived.push_back((request, token));
        self.step();
    }

    /// When something happens next without a new request.
    pub fn next_event(&self) -> Option<Duration> {
        if self.is_hung {
            None
        } else if self.now < self.spinning_at {
            Some(self.spinning_at)
        } else {
            self.current.as_ref().map(|&(_, free_at)| free_at)
        }
    }

    pub fn advance(&mut self, to: Duration) {
        while let Some(at) = self.next_event().filter(|&it| it <= to) {
            self.pass_time(at);
            self.step();
        }
        self.pass_time(to);
    }

    pub fn take_finished(&mut self) -> Vec<T> {
        mem::take(&mut self.finished)
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// A time of zero leaves it spinning.
    pub fn stand_by(&mut self, spin_up: Duration) {
        self.spin_up = Some(spin_up).filter(|it| !it.is_zero());
    }

    pub fn set_slower(&mut self, times: f64) {
        self.slower = times;
    }

    pub fn set_hung(&mut self, is_hung: bool) {
        self.is_hung = is_hung;
        self.step();
    }

    fn stretched(&self, seconds: f64) -> Duration {
        Duration::from_secs_f64(seconds * self.slowdown * self.slower)
    }

    fn pass_time(&mut self, to: Duration) {
        let passed = to.saturating_sub(self.now);
        match self.current {
            None => self.arm.idle(passed.div_duration_f64(self.stretched(1.0))),
            Some(_) if self.is_hung => {}
            Some(_) => self.counters.busy += passed,
        }
        self.now += passed;
    }

    /// Does all that takes no time.
    fn step(&mut self) {
        if self.is_hung || self.now < self.spinning_at {
            return;
        }
        if let Some((entry, _)) = self.current.take_if(|(_, free_at)| *free_at <= self.now) {
            match entry.reader {
                Some(token) => self.finished.push(token),
                None => self.cached_bytes -= entry.extent.bytes,
            }
        }
        self.admit();
        self.finish_flushes();
        if self.current.is_none() {
            self.start_access();
        }
    }

    /// Reads pass a write that finds the cache full. Writes and flushes stay behind it.
    fn admit(&mut self) {
        let mut is_full = false;
        for (request, token) in mem::take(&mut self.arrived) {
            if let Request::Write(extent) = request {
                is_full |= self.cached_bytes > CACHE_BYTES.saturating_sub(extent.bytes);
            }
            match request {
                Request::Read(extent) => self.queue.push(self.now, extent, Some(token)),
                _ if is_full => self.arrived.push_back((request, token)),
                Request::Write(extent) => {
                    self.cached_bytes += extent.bytes;
                    self.queue.push(self.now, extent, None);
                    self.finished.push(token);
                }
                Request::Flush => self.flushes.push_back((self.queue.next_number(), token)),
            }
        }
    }

    fn finish_flushes(&mut self) {
        let current = self.current.as_ref().map(|it| &it.0).filter(|it| it.reader.is_none());
        let writes = current.into_iter().chain(self.queue.oldest_write());
        let oldest = writes.map(|it| it.number).min().unwrap_or(u64::MAX);
        let count = self.flushes.partition_point(|&(next, _)| next <= oldest);
        self.finished.extend(self.flushes.drain(..count).map(|(_, token)| token));
    }

    fn start_access(&mut self) {
        let patience = self.stretched(PATIENCE_SECONDS);
        let Some(entry) = self.queue.pop(&self.arm, self.now, patience) else { return };
        let access = match entry.reader {
            Some(_) => self.arm.read(entry.extent),
            None => self.arm.write(entry.extent),
        };
        self.counters.seeks += u64::from(access.is_seek);
        self.counters.busy += self.stretched(access.earlier_seconds);
        self.current = Some((entry, self.now + self.stretched(access.seconds)));
    }
}
