//! Times contenders in turn by the thread's CPU clock, so that other work matters little.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use crate::contenders::Work;
use crate::stripe::Stripe;

const ROUNDS: usize = 21;
const TURN: Duration = Duration::from_millis(10);
/// Reading this clock is a system call, so it is done only after so many bytes.
const BATCH_BYTES: usize = 4 << 20;

/// Each contender's GB of data a second, in each round.
pub fn speeds<const N: usize>(stripe: &mut Stripe, contenders: &mut [Work; N]) -> [Vec<f64>; N] {
    let data_bytes = stripe.shape.data * stripe.shape.cell_bytes;
    let batch = BATCH_BYTES.div_ceil(data_bytes);
    let mut speeds = [const { Vec::new() }; N];
    for round in 0..ROUNDS {
        for index in (round..round + N).map(|turn| turn % N) {
            let work = &mut contenders[index];
            // The turn before may have pushed the stripe out of the cache.
            work(stripe.bytes());
            let (start, mut runs) = (thread_time(), 0);
            while thread_time() - start < TURN {
                (0..batch).for_each(|_| work(stripe.bytes()));
                runs += batch;
            }
            let seconds = (thread_time() - start).as_secs_f64();
            speeds[index].push((runs * data_bytes) as f64 / seconds / 1e9);
        }
    }
    speeds
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn thread_time() -> Duration {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
