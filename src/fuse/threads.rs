//! Decides which of the serving threads listen to the kernel.
//!
//! The kernel wakes its listeners in turn, and waking a thread costs several times as much as a
//! quick call does. So a run of quick calls is left to one thread, which stays awake between them,
//! while the others are parked. They come back as soon as that one has to wait, or the run ends.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

/// A quick call that takes longer holds up the others for about this long.
const LOOK_EVERY: Duration = Duration::from_millis(2);
/// How long the next call of a run is waited for without sleeping.
const STAY_AWAKE: Duration = Duration::from_micros(50);
/// A brief call that has held another up makes so many count as slow.
const CONTENDED_CALLS: u32 = 1024;

pub struct ThreadPool {
    state: Mutex<State>,
    parked: Condvar,
    /// The kernel's link, if there is another core for the caller to run on meanwhile.
    pub device: OnceLock<OwnedFd>,
}

#[derive(Default)]
struct State {
    listening: usize,
    /// How many calls have begun.
    calls: u64,
    /// One of the parked threads watches whether calls still begin.
    has_watchdog: bool,
    parked: usize,
    /// How many of them have been counted as listening again.
    woken: usize,
    /// How many more brief calls count as slow.
    contended: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Call {
    Quick,
    /// It may wait for an SSD. It counts as quick while it holds no other call up.
    Brief,
    /// It is likely to wait for a disk.
    Slow,
}

/// One call. It is dropped after the reply, and that may take a while.
pub struct CallGuard<'a>(&'a ThreadPool, Call);

impl ThreadPool {
    pub fn new(threads: usize) -> Self {
        let state = Mutex::new(State { listening: threads, ..State::default() });
        Self { state, parked: Condvar::new(), device: OnceLock::new() }
    }

    pub fn begin(&self, mut call: Call) -> CallGuard<'_> {
        let mut state = self.state.lock();
        state.listening -= 1;
        state.calls += 1;
        if call == Call::Brief && state.contended > 0 {
            state.contended -= 1;
            call = Call::Slow;
        }
        if call == Call::Slow && state.listening == 0 && state.woken < state.parked {
            state.woken += 1;
            state.listening += 1;
            self.parked.notify_one();
        }
        CallGuard(self, call)
    }

    fn park(&self, mut state: MutexGuard<State>) {
        state.parked += 1;
        while state.woken == 0 {
            if state.has_watchdog {
                self.parked.wait(&mut state);
                continue;
            }
            let calls = state.calls;
            state.has_watchdog = true;
            let is_quiet =
                self.parked.wait_for(&mut state, LOOK_EVERY).timed_out() && state.calls == calls;
            state.has_watchdog = false;
            if is_quiet && state.woken == 0 {
                state.woken += 1;
                state.listening += 1;
            }
        }
        state.woken -= 1;
        state.parked -= 1;
        if !state.has_watchdog {
            self.parked.notify_one();
        }
    }

    /// None if that is not known.
    fn has_waiting_call(&self) -> Option<bool> {
        let fd = self.device.get()?.as_raw_fd();
        let mut wanted = libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
        // SAFETY: the pointer is to one live `pollfd`, and the count says so.
        Some(unsafe { libc::poll(&raw mut wanted, 1, 0) } != 0)
    }

    fn await_next_call(&self) {
        let began = Instant::now();
        while self.has_waiting_call() == Some(false) && began.elapsed() < STAY_AWAKE {
            std::hint::spin_loop();
        }
    }
}

impl CallGuard<'_> {
    /// The caller has no answer yet, so a call that waits now is another's.
    pub fn before_reply(&self) {
        if self.1 == Call::Brief && self.0.has_waiting_call() != Some(false) {
            self.0.state.lock().contended = CONTENDED_CALLS;
        }
    }
}

impl Drop for CallGuard<'_> {
    fn drop(&mut self) {
        let (Self(threads, call), mut state) = (&*self, self.0.state.lock());
        if *call != Call::Slow && state.listening > 0 {
            return threads.park(state);
        }
        state.listening += 1;
        drop(state);
        if *call != Call::Slow {
            threads.await_next_call();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn brief_calls_count_as_slow_once_one_has_held_another_call_up() {
        let (threads, (device, mut kernel)) = (ThreadPool::new(1), std::io::pipe().unwrap());
        threads.device.set(device.into()).unwrap();
        let serve = || {
            let call = threads.begin(Call::Brief);
            call.before_reply();
            call.1
        };
        assert!(serve() == Call::Brief && serve() == Call::Brief);
        std::io::Write::write_all(&mut kernel, b"a call").unwrap();
        assert!(serve() == Call::Brief && serve() == Call::Slow);
    }

    #[test]
    fn parked_threads_come_back_when_the_last_listener_is_stuck_in_a_quick_call() {
        let threads = ThreadPool::new(4);
        std::thread::scope(|scope| {
            let stuck = threads.begin(Call::Quick);
            let others = [(); 3].map(|()| scope.spawn(|| drop(threads.begin(Call::Quick))));
            others.into_iter().for_each(|thread| thread.join().unwrap());
            assert_eq!(threads.state.lock().listening, 3);
            drop(stuck);
        });
        let state = threads.state.lock();
        assert_eq!((state.listening, state.parked, state.woken), (4, 0, 0));
    }
}
