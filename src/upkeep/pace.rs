//! Holds a task back: to the rate limit, and to a share of the time while users need the disks.

use std::cell::Cell;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::Upkeep;
use super::task::Kind;

/// While users are busy, a task rests this many times as long as it has worked.
const REST_FACTOR: u32 = 2;
const LONGEST_REST: Duration = Duration::from_millis(500);
const LOOK_EVERY: Duration = Duration::from_millis(50);

pub(super) struct Pacer<'a> {
    upkeep: &'a Upkeep,
    pub kind: Kind,
    yields: bool,
    /// When the task last went on, and the users' activity at that time.
    resumed: Cell<(Instant, u64)>,
}

impl<'a> Pacer<'a> {
    pub fn new(upkeep: &'a Upkeep, kind: Kind, yields: bool) -> Self {
        let resumed = Cell::new((Instant::now(), upkeep.store.user_activity()));
        Self { upkeep, kind, yields, resumed }
    }

    /// Counts bytes as done, and waits until the task may go on. Fails if it is to end.
    pub fn done(&self, bytes: u64) -> io::Result<()> {
        let Upkeep { jobs, store, settings, starving, .. } = self.upkeep;
        jobs.advance(self.kind, bytes);
        let ((since, activity), now) = (self.resumed.get(), Instant::now());
        let least = settings.max_bytes_per_second.map_or(0.0, |rate| bytes as f64 / rate as f64);
        let mut until = since + Duration::from_secs_f64(least);
        if self.yields && store.user_activity() != activity {
            until = until.max(now + ((now - since) * REST_FACTOR).min(LONGEST_REST));
        }
        // A writer who waits for room waits for this task too.
        while Instant::now() < until && starving.load(SeqCst) == 0 {
            self.upkeep.require_running()?;
            std::thread::sleep(until.saturating_duration_since(Instant::now()).min(LOOK_EVERY));
        }
        self.resumed.set((Instant::now(), store.user_activity()));
        self.upkeep.require_running()
    }
}
