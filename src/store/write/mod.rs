//! The way of written bytes: into a span's backlog in memory, and from there into segments.

mod append;
mod backlog;
mod flusher;
mod framer;
mod lag;
mod pace;
mod placed;
mod segment_writer;
mod span_writer;
mod spans;
mod stream;

pub use append::Appender;
pub use placed::Placed;
pub use segment_writer::IMPATIENT_ATTEMPTS;
pub use span_writer::SpanWriter;
pub use spans::OpenSpans;
pub use stream::SegmentStream;
