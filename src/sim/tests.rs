//! Runs seeds. `FLEXFS_SIM_FIRST` and `FLEXFS_SIM_SEEDS` say which, and how many.

use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::anyhow;
use parking_lot::Mutex;

use super::run::{Run, Tally};
use super::shape::POOLS;
use crate::format::SHARD_FOLDER;

const USUAL_SEEDS: u64 = 128;
const MAX_FAILURES: usize = 8;
const LOOKS_HUNG_AFTER: Duration = Duration::from_secs(60);

fn setting(name: &str, usual: u64) -> u64 {
    std::env::var(name).map_or(usual, |text| text.parse().expect("a setting is a number"))
}

/// On failure, returns what has happened and what is wrong.
fn play(
    seed: u64,
    tally: &Tally,
    skips_syncs_of: Option<&'static str>,
) -> Result<(), (String, String)> {
    let trace = Mutex::default();
    // A run that hangs must name its seed too.
    let (_running, ended) = mpsc::channel::<()>();
    std::thread::spawn(move || {
        if ended.recv_timeout(LOOKS_HUNG_AFTER) == Err(RecvTimeoutError::Timeout) {
            writeln!(std::io::stderr(), "seed {seed} seems to hang").unwrap();
        }
    });
    let run = Run::new(seed, tally, &trace);
    let outcome = catch_unwind(AssertUnwindSafe(|| run.play(skips_syncs_of)));
    let outcome = outcome.unwrap_or_else(|_| Err(anyhow!("it panicked")));
    outcome.map_err(|error| (trace.lock().join("\n"), format!("seed {seed}: {error:#}")))
}

#[test]
fn every_promise_holds_through_random_calls_and_faults() {
    let quiet = env_logger::Env::default().default_filter_or("off");
    let _ = env_logger::Builder::from_env(quiet).is_test(true).try_init();
    let (first, count) = (setting("FLEXFS_SIM_FIRST", 0), setting("FLEXFS_SIM_SEEDS", USUAL_SEEDS));
    let (next, tally, failures) = (AtomicU64::new(first), Tally::default(), Mutex::new(Vec::new()));
    let work = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        for seed in
            seeds.take_while(|seed| seed - first < count && failures.lock().len() < MAX_FAILURES)
        {
            if let Err((trace, verdict)) = play(seed, &tally, None) {
                println!("{trace}\n{verdict}\n");
                failures.lock().push(verdict);
            }
        }
    };
    let workers = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..workers).for_each(|_| drop(scope.spawn(work))));
    // Past the test harness, which keeps what a passing test prints to itself.
    writeln!(std::io::stderr(), "{count} seeds from {first}: {tally:?}").unwrap();
    let failures = failures.into_inner();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// Whether some seed ends in one of these verdicts. Which does depends on the threads' order.
fn is_caught_without_syncs_of(files: &'static str, verdicts: &[&str]) -> bool {
    let verdict = |seed| play(seed, &Tally::default(), Some(files)).err().map(|(_, it)| it);
    let mut found = (0..16 * POOLS.len() as u64).filter_map(verdict);
    found.any(|found| verdicts.iter().any(|it| found.contains(it)))
}

#[test]
fn an_engine_that_does_not_sync_its_shards_is_caught() {
    assert!(is_caught_without_syncs_of(SHARD_FOLDER, &["too little is left"]));
}

#[test]
fn an_engine_that_does_not_sync_its_journal_is_caught() {
    assert!(is_caught_without_syncs_of("journal", &["journal is damaged", "wrong state"]));
}

#[test]
fn an_engine_that_does_not_sync_its_roots_is_caught() {
    assert!(is_caught_without_syncs_of("root", &["journal is damaged", "metadata cannot be read"]));
}
