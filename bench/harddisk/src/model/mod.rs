//! How long a 7,200 rpm disk takes. It does no I/O and reads no clock: times are given to it.

mod arm;
mod drive;
mod queue;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use drive::Drive;

#[derive(Clone, Copy)]
pub struct Extent {
    pub offset: u64,
    pub bytes: u64,
}

impl Extent {
    fn end(self) -> u64 {
        self.offset + self.bytes
    }
}

#[derive(Clone, Copy)]
pub enum Request {
    Read(Extent),
    Write(Extent),
    Flush,
}

/// Requests and their bytes count when they arrive.
#[derive(Clone, Copy, Default)]
pub struct Counters {
    /// Reading ahead counts only as far as it was of use.
    pub busy: Duration,
    pub requests: u64,
    pub seeks: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub flushes: u64,
    pub spin_ups: u64,
}
