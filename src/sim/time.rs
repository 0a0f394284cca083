//! One daemon's simulated time.
//!
//! The clock leaps only while every call that a disk is working on is one that the simulator holds
//! back. So stalls cost little real time, and a sound disk never seems to stall.

use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::disk::{Clock, Disks};

/// The engine gets a moment to react after each leap of this length.
const STEP: Duration = Duration::from_millis(400);
const MOMENT: Duration = Duration::from_micros(100);
/// Nobody waits so long for a disk, so a call that hangs lets time alone afterwards.
const OUTLASTS_ALL_WAITS: Duration = Duration::from_secs(50);
const FOR_EVER: Duration = Duration::from_secs(1 << 30);

pub struct Time {
    pub clock: Clock,
    pub disks: OnceLock<Weak<Disks>>,
    /// When each call that is held back is due.
    held: Mutex<Vec<Instant>>,
}

impl Time {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { clock: Clock::simulated(), disks: OnceLock::new(), held: Mutex::default() })
    }

    /// Holds a disk's call back for so long, or for ever, unless its trouble is over first.
    pub fn hold(&self, delay: Option<Duration>, is_over: impl Fn() -> bool) {
        let (began, delay) = (self.clock.now(), delay.unwrap_or(FOR_EVER));
        self.held.lock().push(began + delay);
        while self.clock.since(began) < delay && !is_over() {
            if self.clock.since(began) < OUTLASTS_ALL_WAITS {
                self.try_leap(STEP);
                std::thread::sleep(MOMENT * self.held.lock().len().min(8) as u32);
            } else {
                std::thread::sleep(10 * MOMENT);
            }
        }
        let mut held = self.held.lock();
        let at = held.iter().position(|due| *due == began + delay).expect("it was added");
        held.swap_remove(at);
    }

    /// Waits, with the clock at rest, for the calls that hung on disks which are well again.
    pub fn await_hung_calls(&self) {
        let hangs = |due: &Instant| *due > self.clock.now() + FOR_EVER / 2;
        while self.held.lock().iter().any(hangs) {
            std::thread::sleep(MOMENT);
        }
    }

    /// Lets time pass, in leaps of at most `step`, as soon as the disks have nothing else to do.
    pub fn pass(&self, time: Duration, step: Duration) {
        let began = self.clock.now();
        while let Some(left) = time.checked_sub(self.clock.since(began)) {
            if !self.try_leap(left.min(step)) {
                std::thread::sleep(MOMENT);
            }
        }
    }

    fn try_leap(&self, most: Duration) -> bool {
        let disks = self.disks.get().and_then(Weak::upgrade).map_or(Vec::new(), |it| it.all());
        let (held, now) = (self.held.lock(), self.clock.now());
        let until_due = held.iter().map(|due| due.saturating_duration_since(now)).min();
        let is_quiet = disks.iter().map(|disk| disk.busy_threads()).sum::<usize>() <= held.len()
            && until_due != Some(Duration::ZERO);
        if is_quiet {
            self.clock.leap(until_due.map_or(most, |it| it.min(most)));
        }
        is_quiet
    }
}
