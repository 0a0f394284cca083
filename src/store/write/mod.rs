//! The way of written bytes: into a span's backlog in memory, and from there into segments.

mod append;
mod backlog;
mod flusher;
mod lag;
mod pace;
mod segment_writer;
mod spans;
mod stream;

pub use append::Appender;
pub use segment_writer::IMPATIENT_ATTEMPTS;
pub use spans::{OpenSpans, Placed};
pub use stream::SegmentStream;
