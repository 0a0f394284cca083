//! How long a disk's calls take.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::format::SECTOR_BYTES;

/// A disk that reads do without still gets one this often.
pub const PROBE_EVERY: Duration = Duration::from_millis(200);
const MAX_MICROS: u64 = 600_000_000;
/// The percentiles are of the last so many reads at least, and of twice as many at most.
const WINDOW_READS: u64 = 8192;
/// A call up to this long is all positioning.
const SHORT_SECTORS: usize = 4;
const SHORT_REMOTE_SECTORS: usize = 64;
/// A hard disk that answers a short call sooner has had luck, or the bytes in its cache.
const USUAL_SEEK: Duration = Duration::from_millis(8);
/// A mean starts from the least of so many samples.
const FIRST_SAMPLES: u8 = 4;
/// A disk is slow if it needs this many times as long as its peers, and the difference matters.
const SLOW_FACTOR: u32 = 5;
const NOTICEABLE: Duration = Duration::from_micros(500);
const NOTICEABLE_PER_SECTOR: Duration = Duration::from_micros(40);

/// A moving mean that no single delay can throw. Three in a row set it anew.
#[derive(Clone, Copy, Debug, Default)]
struct Mean {
    value: Duration,
    samples: u8,
    /// The two samples before.
    last: [Duration; 2],
}

impl Mean {
    fn follow(&mut self, sample: Duration) {
        let least = sample.min(self.last[0]).min(self.last[1]);
        let bound = self.value * 4 + Duration::from_micros(1);
        self.value = match self.samples {
            0 => sample,
            _ if least > bound => least,
            1..FIRST_SAMPLES => self.value.min(sample),
            _ => (self.value * 7 + sample.min(bound)) / 8,
        };
        self.last = [sample, self.last[0]];
        self.samples = self.samples.saturating_add(1);
    }

    /// Zero while too little is known.
    fn get(self) -> Duration {
        if self.samples < FIRST_SAMPLES { Duration::ZERO } else { self.value }
    }
}

/// A moving estimate of the time that a disk spends on one call.
#[derive(Clone, Copy, Debug, Default)]
pub struct Estimate {
    positioning: Mean,
    per_sector: Mean,
    /// The same with no positioning taken off.
    gross_per_sector: Mean,
    /// It is a hard disk's. Some of its calls need a seek and some none, so short ones say nothing
    /// of long ones.
    pub(super) seeks: bool,
    /// It is a bucket's, whose calls run side by side, and are mostly a round trip.
    pub is_remote: bool,
}

impl Estimate {
    pub fn record(&mut self, sectors: usize, took: Duration) {
        if sectors <= if self.is_remote { SHORT_REMOTE_SECTORS } else { SHORT_SECTORS } {
            self.positioning.follow(took);
        } else {
            // Sequential calls need no positioning, and must not look as if they cost nothing.
            let transfer = took.saturating_sub(self.positioning.get()).max(took / 4);
            self.per_sector.follow(transfer / sectors as u32);
            self.gross_per_sector.follow(took / sectors as u32);
        }
    }

    /// Zero while nothing is known.
    pub fn of(&self, sectors: usize) -> Duration {
        let (positioning, per_sector) = (self.positioning.get(), self.per_sector.get());
        match sectors {
            ..=SHORT_REMOTE_SECTORS if self.is_remote => positioning,
            _ if self.is_remote && per_sector.is_zero() => Duration::ZERO,
            _ if self.is_remote => positioning.max(self.gross_per_sector.get() * sectors as u32),
            ..=SHORT_SECTORS if self.seeks && !positioning.is_zero() => positioning.max(USUAL_SEEK),
            ..=SHORT_SECTORS if self.seeks => Duration::ZERO,
            _ if self.seeks => self.gross_per_sector.get() * sectors as u32,
            ..=SHORT_SECTORS if !positioning.is_zero() => positioning,
            // Short calls alone say too little about a long one to compare disks by.
            _ if per_sector.is_zero() => Duration::ZERO,
            _ => positioning + per_sector * sectors as u32,
        }
    }
}

/// The middle one of the times that are known, or zero.
pub fn typical(times: impl Iterator<Item = Duration>) -> Duration {
    let mut known: Vec<Duration> = times.filter(|time| !time.is_zero()).collect();
    known.sort_unstable();
    known.get(known.len().saturating_sub(1) / 2).copied().unwrap_or_default()
}

pub fn is_far_slower(time: Duration, typical: Duration, sectors: usize) -> bool {
    !typical.is_zero()
        && time > typical * SLOW_FACTOR
        && time > typical + NOTICEABLE + NOTICEABLE_PER_SECTOR * sectors as u32
}

/// The calls of one kind.
#[derive(Clone, Copy, Default)]
pub struct CallTimes {
    pub estimate: Estimate,
    pub last_end: Option<Instant>,
}

impl CallTimes {
    fn record(&mut self, bytes: usize, began: Instant, now: Instant) {
        // Time in which the disk worked on an earlier call is that call's.
        let from = self
            .last_end
            .replace(now)
            .filter(|_| !self.estimate.is_remote)
            .map_or(began, |last| last.max(began));
        self.estimate.record(bytes / SECTOR_BYTES, now.saturating_duration_since(from));
    }
}

/// Of reads, in microseconds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LatencyReport {
    pub p50: u64,
    pub p99: u64,
    pub positioning: u64,
    pub transfer_per_mib: u64,
}

pub(super) struct Latency {
    pub reads: CallTimes,
    /// The present window, and the one before.
    read_micros: [Histogram<u32>; 2],
    /// A moving mean of the time that a journal record takes to become durable.
    commit: Duration,
}

impl Default for Latency {
    fn default() -> Self {
        let window = || Histogram::new_with_max(MAX_MICROS, 1).expect("the bounds are valid");
        Self {
            reads: CallTimes::default(),
            read_micros: [window(), window()],
            commit: Duration::ZERO,
        }
    }
}

impl Latency {
    pub fn new(is_remote: bool) -> Self {
        let mut latency = Self::default();
        latency.reads.estimate.is_remote = is_remote;
        latency
    }

    pub fn record_read(&mut self, bytes: usize, began: Instant) {
        let now = Instant::now();
        self.reads.record(bytes, began, now);
        if self.read_micros[0].len() >= WINDOW_READS {
            self.read_micros.swap(0, 1);
            self.read_micros[0].reset();
        }
        self.read_micros[0].saturating_record((now - began).as_micros() as u64);
    }

    pub fn report(&self) -> LatencyReport {
        let both = self.read_micros[0].clone() + &self.read_micros[1];
        let estimate = self.reads.estimate;
        let (positioning, per_sector) = (estimate.positioning.get(), estimate.per_sector.get());
        LatencyReport {
            p50: both.value_at_quantile(0.5),
            p99: both.value_at_quantile(0.99),
            positioning: positioning.as_micros() as u64,
            transfer_per_mib: (per_sector * ((1 << 20) / SECTOR_BYTES) as u32).as_micros() as u64,
        }
    }

    pub fn record_commit(&mut self, took: Duration) {
        self.commit = if self.commit.is_zero() { took } else { (self.commit * 7 + took) / 8 };
    }

    pub fn commit(&self) -> Duration {
        self.commit
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLI: Duration = Duration::from_millis(1);

    #[test]
    fn one_long_delay_does_not_make_a_disk_slow_but_a_run_of_them_does_until_it_ends() {
        let mut estimate = Estimate::default();
        let mut is_slow_after = |count: usize, took: Duration| {
            (0..count).for_each(|_| estimate.record(1, took));
            is_far_slower(estimate.of(1), MILLI, 1)
        };
        assert!(!is_slow_after(10, MILLI));
        assert!(!is_slow_after(1, 1000 * MILLI));
        assert!(is_slow_after(3, 20 * MILLI));
        assert!(!is_slow_after(14, MILLI));
    }

    #[test]
    fn positioning_and_transfer_are_told_apart() {
        let mut estimate = Estimate::default();
        for sectors in [1, 64].repeat(40) {
            estimate.record(sectors, 2 * MILLI + MILLI * (sectors / 16) as u32);
        }
        assert_eq!(estimate.of(1), 2 * MILLI);
        assert!(estimate.of(160).abs_diff(12 * MILLI) < MILLI / 10);
    }
}

#[test]
fn a_hard_disk_is_not_slow_for_seeking_while_its_peers_have_had_luck() {
    let disk = |short_micros, long_micros| {
        let mut estimate = Estimate { seeks: true, ..Estimate::default() };
        for (sectors, micros) in [(1, short_micros), (64, long_micros)].repeat(9) {
            estimate.record(sectors, Duration::from_micros(micros));
        }
        estimate
    };
    let is_slow =
        |it: Estimate| [1, 64].map(|at| is_far_slower(it.of(at), disk(200, 1300).of(at), at));
    assert_eq!(is_slow(disk(12_000, 1300)), [false, false]);
    assert_eq!(is_slow(disk(160_000, 26_000)), [true, true]);
}
