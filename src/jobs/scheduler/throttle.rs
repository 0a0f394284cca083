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
    pub max_bytes_per_second: Option<u64>,
    pub yields_to_users: bool,
    /// When the task last went on, and the users' activity at that time.
    pub resumed: Cell<(Instant, u64)>,
}

impl Throttle<'_> {
    /// Counts bytes as done, and waits until the task may go on. Fails if it is to end.
    pub fn done(&self, bytes: u64) -> io::Result<()> {
        let Self { control, store, .. } = self;
        (self.report)(bytes);
        let ((since, activity), now) = (self.resumed.get(), Instant::now());
        let least = self.max_bytes_per_second.map_or(0.0, |rate| bytes as f64 / rate as f64);
        let mut until = since + Duration::from_secs_f64(least);
        if self.yields_to_users && store.user_activity() != activity {
            until = until.max(now + ((now - since) * REST_FACTOR).min(LONGEST_REST));
        }
        // A writer who waits for room waits for this task too.
        while Instant::now() < until && !control.is_urgent.load(SeqCst) {
            control.require_running()?;
            std::thread::sleep(until.saturating_duration_since(Instant::now()).min(LOOK_EVERY));
        }
        self.resumed.set((Instant::now(), store.user_activity()));
        control.require_running()
    }
}
