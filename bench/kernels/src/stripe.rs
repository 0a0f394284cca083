//! The memory that the contenders share, and what they are asked to do with it.

use std::fmt;
use std::ops::Range;

const PAGE_BYTES: usize = 4096;

#[derive(Clone, Copy)]
pub struct Shape {
    pub data: usize,
    pub parities: usize,
    pub cell_bytes: usize,
}

#[derive(Clone, Copy)]
pub enum Job {
    Encode,
    Decode,
}

impl Shape {
    pub fn cells(self) -> usize {
        self.data + self.parities
    }

    /// The cells that `job` reads, and those that it computes.
    pub fn sources_and_targets(self, job: Job) -> (Range<usize>, Range<usize>) {
        match job {
            Job::Encode => (0..self.data, self.data..self.cells()),
            Job::Decode => (self.parities..self.cells(), 0..self.parities),
        }
    }

    pub fn bytes_of(self, cells: Range<usize>) -> Range<usize> {
        cells.start * self.cell_bytes..cells.end * self.cell_bytes
    }
}

/// Cells side by side from the start of a page, as a pool has them. The data is random.
pub struct Stripe {
    pub shape: Shape,
    memory: Vec<u8>,
}

impl Stripe {
    pub fn new(shape: Shape) -> Stripe {
        let mut memory = vec![0; shape.cells() * shape.cell_bytes + PAGE_BYTES];
        fastrand::Rng::with_seed(1).fill(&mut memory);
        Stripe { shape, memory }
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        let start = self.memory.as_ptr().align_offset(PAGE_BYTES);
        &mut self.memory[start..][..self.shape.cells() * self.shape.cell_bytes]
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}+{} × {} KiB", self.data, self.parities, self.cell_bytes >> 10)
    }
}

impl fmt::Display for Job {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Job::Encode => "encode",
            Job::Decode => "decode",
        })
    }
}
