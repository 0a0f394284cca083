//! Holds a task back: to the rate limit, and to a share of the time while users need the disks.

use std::cell::Cell;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::JobControl;
use crate::store::Store;

/// While users are busy, a task rests this many times as long as it has worked.
const REST_FACTOR: u32 = 2;
const LONGEST_REST: Duration = Duration::from_millis(500);
const LOOK_EVERY: Duration = Duration::from_millis(50);

pub struct Throttle<'a> {
    pub control: &'a JobControl,
    pub store: &'a Store,
    pub report: &'a dyn Fn(u64),
    /// In bytes a second.
    pub rate: &'a dyn Fn() -> Option<u64>,
    pub yields_to_users: bool,
    /// When the task last went on, and the users' activity at that time.
    pub resumed: Cell<(Instant, u64)>,
}

impl Throttle<'_> {
    /// Counts bytes as done that were neither read nor written, and so need no rest.
    pub fn report(&self, bytes: u64) {
        (self.report)(bytes);
    }

    /// Counts bytes as done, and waits until the task may go on. Fails if it is to end.
    pub fn done(&self, bytes: u64) -> io::Result<()> {
        let Self { control, store, .. } = self;
        (self.report)(bytes);
        let ((since, activity), now) = (self.resumed.get(), Instant::now());
        let is_in_the_way = self.yields_to_users && store.user_activity() != activity;
        let rest = ((now - since) * REST_FACTOR).min(LONGEST_REST) * u32::from(is_in_the_way);
        loop {
            control.require_running()?;
            if control.is_interrupted() {
                return Err(io::Error::other("it was interrupted"));
            }
            let least = (self.rate)().map_or(0.0, |rate| bytes as f64 / rate as f64);
            let until = (since + Duration::from_secs_f64(least)).max(now + rest);
            // A writer who waits for room waits for this task too.
            if Instant::now() >= until || control.is_urgent.load(SeqCst) {
                self.resumed.set((Instant::now(), store.user_activity()));
                return Ok(());
            }
            std::thread::sleep(until.saturating_duration_since(Instant::now()).min(LOOK_EVERY));
        }
    }
}
