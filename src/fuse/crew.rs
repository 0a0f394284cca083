//! Decides which of the serving threads listen to the kernel.
//!
//! The kernel wakes its listeners in turn, and waking a thread costs several times as much as a
//! quick call does. So a run of quick calls is left to one thread, which stays awake between them,
//! while the others rest. They come back as soon as that one has to wait, or the run ends.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

/// A quick call that takes longer holds up the others for about this long.
const LOOK_EVERY: Duration = Duration::from_millis(2);
/// How long the next call of a run is waited for without sleeping.
const STAY_AWAKE: Duration = Duration::from_micros(50);

pub struct Crew {
    state: Mutex<State>,
    resting: Condvar,
    /// The kernel's link, if there is another core for the caller to run on meanwhile.
    pub device: OnceLock<OwnedFd>,
}

#[derive(Default)]
struct State {
    listening: usize,
    /// How many calls have begun.
    calls: u64,
    /// One of the resting threads watches whether calls still begin.
    has_lookout: bool,
    resting: usize,
    /// How many of them have been counted as listening again.
    summoned: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Call {
    Quick,
    /// It is likely to wait for a disk.
    Slow,
    /// Quick, and others may follow it before its thread listens again.
    Batched,
}

/// One call. It is dropped after the reply, and that may take a while.
pub struct Shift<'a>(&'a Crew, Call);

impl Crew {
    pub fn new(threads: usize) -> Self {
        let state = Mutex::new(State { listening: threads, ..State::default() });
        Self { state, resting: Condvar::new(), device: OnceLock::new() }
    }

    pub fn begin(&self, call: Call) -> Shift<'_> {
        let mut state = self.state.lock();
        state.listening -= 1;
        state.calls += 1;
        if call == Call::Slow && state.listening == 0 && state.summoned < state.resting {
            state.summoned += 1;
            state.listening += 1;
            self.resting.notify_one();
        }
        Shift(self, call)
    }

    fn rest(&self, mut state: MutexGuard<State>) {
        state.resting += 1;
        while state.summoned == 0 {
            if state.has_lookout {
                self.resting.wait(&mut state);
                continue;
            }
            let calls = state.calls;
            state.has_lookout = true;
            let is_quiet =
                self.resting.wait_for(&mut state, LOOK_EVERY).timed_out() && state.calls == calls;
            state.has_lookout = false;
            if is_quiet && state.summoned == 0 {
                state.summoned += 1;
                state.listening += 1;
            }
        }
        state.summoned -= 1;
        state.resting -= 1;
        if !state.has_lookout {
            self.resting.notify_one();
        }
    }

    fn await_next_call(&self) {
        let (Some(device), began) = (self.device.get(), Instant::now()) else { return };
        let mut wanted = libc::pollfd { fd: device.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        // SAFETY: the pointer is to one live `pollfd`, and the count says so.
        let mut is_empty = || unsafe { libc::poll(&raw mut wanted, 1, 0) } == 0;
        while is_empty() && began.elapsed() < STAY_AWAKE {
            std::hint::spin_loop();
        }
    }
}

impl Drop for Shift<'_> {
    fn drop(&mut self) {
        let (Self(crew, call), mut state) = (&*self, self.0.state.lock());
        if *call == Call::Quick && state.listening > 0 {
            return crew.rest(state);
        }
        state.listening += 1;
        drop(state);
        if *call == Call::Quick {
            crew.await_next_call();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resting_threads_come_back_when_the_last_listener_is_stuck_in_a_quick_call() {
        let crew = Crew::new(4);
        std::thread::scope(|scope| {
            let stuck = crew.begin(Call::Quick);
            let others = [(); 3].map(|()| scope.spawn(|| drop(crew.begin(Call::Quick))));
            others.into_iter().for_each(|thread| thread.join().unwrap());
            assert_eq!(crew.state.lock().listening, 3);
            drop(stuck);
        });
        let state = crew.state.lock();
        assert_eq!((state.listening, state.resting, state.summoned), (4, 0, 0));
    }
}
