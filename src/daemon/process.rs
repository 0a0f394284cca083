//! Fits the process to many open files and many threads. A refusal is no reason not to start.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub fn prepare() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    #[cfg(target_env = "gnu")]
    restrain_the_allocator();
}

/// Left alone, glibc keeps freed blocks of up to 32 MiB in each of eight heaps for every core, which
/// doubles the daemon's memory.
#[cfg(target_env = "gnu")]
fn restrain_the_allocator() {
    let settings = [
        (libc::M_MMAP_THRESHOLD, 256 << 10),
        (libc::M_TRIM_THRESHOLD, 2 << 20),
        (libc::M_ARENA_MAX, 16),
    ];
    for (setting, value) in settings {
        // SAFETY: `mallopt` takes no pointers, and is called before the daemon starts its threads.
        unsafe { libc::mallopt(setting, value) };
    }
}
