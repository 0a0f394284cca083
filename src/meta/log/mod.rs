//! The truth on the disks: the journal, checkpoints and roots, and the commits that write them.

pub mod checkpoint_segment;
mod commit;
mod durable;
mod history;
mod journal;
mod replay;
mod reserve;
pub mod roots;
mod writer;

pub use commit::{Log, Publish, found_room};
pub use durable::Durable;
pub use history::{History, Link};
pub use journal::Journal;
pub use replay::{Source, rebuild_if_damaged};
pub use writer::LogWriter;
