//! One whole segment, written from front to back as a stream of bytes.

use std::io::{self, Write};
use std::sync::Arc;

use super::segment_writer::SegmentWriter;
use crate::format::Address;
use crate::store::placement::{Allocator, Sizing, Target};
use crate::store::{Purpose, Segment};

/// Dropping it before [`Self::finish`] deletes what it wrote.
pub struct SegmentStream {
    writer: SegmentWriter,
    stripe: Vec<u8>,
}

impl SegmentStream {
    /// Starts a segment at `start` that is shaped for about `bytes`.
    pub fn begin(
        allocator: &Arc<Allocator>,
        start: Address,
        target: &Target,
        bytes: u64,
        purpose: Purpose,
    ) -> io::Result<Self> {
        let writer =
            SegmentWriter::begin(allocator, start, target, Sizing::Fitted(bytes), purpose)?;
        Ok(Self { writer, stripe: Vec::new() })
    }

    pub fn wait_for_late_disks(&mut self) {
        self.writer.wait_for_late_disks();
    }

    /// With the class and the code that the disks had room for.
    pub fn segment(&self) -> &Segment {
        self.writer.segment()
    }

    /// Makes the segment durable. It is not in the catalog.
    pub fn finish(mut self) -> io::Result<Arc<Segment>> {
        if !self.stripe.is_empty() {
            self.push()?;
        }
        self.writer.trim();
        self.writer.sync()
    }

    fn push(&mut self) -> io::Result<()> {
        let stripe = &self.stripe;
        let fill = |at: usize, into: &mut [u8]| into.copy_from_slice(&stripe[at..][..into.len()]);
        self.writer.push(stripe.len(), fill)?;
        self.stripe.clear();
        Ok(())
    }
}

impl Write for SegmentStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let stripe_bytes = self.writer.segment().stripe_bytes() as usize;
        if self.stripe.len() == stripe_bytes {
            self.push()?;
        }
        let count = bytes.len().min(stripe_bytes - self.stripe.len());
        self.stripe.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
