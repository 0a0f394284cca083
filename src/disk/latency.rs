//! How long a disk's calls take.

use std::time::Duration;

use hdrhistogram::Histogram;

const MAX_MICROS: u64 = 600_000_000;

pub(super) struct Latency {
    read_micros: Histogram<u64>,
    /// A moving mean of the time that a journal record takes to become durable.
    commit: Duration,
}

impl Default for Latency {
    fn default() -> Self {
        let read_micros = Histogram::new_with_max(MAX_MICROS, 1).expect("the bounds are valid");
        Self { read_micros, commit: Duration::ZERO }
    }
}

impl Latency {
    pub fn record_read(&mut self, took: Duration) {
        self.read_micros.saturating_record(took.as_micros() as u64);
    }

    pub fn read_percentile(&self, percent: f64) -> Duration {
        Duration::from_micros(self.read_micros.value_at_percentile(percent))
    }

    pub fn record_commit(&mut self, took: Duration) {
        self.commit = if self.commit.is_zero() { took } else { (self.commit * 7 + took) / 8 };
    }

    pub fn commit(&self) -> Duration {
        self.commit
    }
}
