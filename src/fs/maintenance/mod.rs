//! All that jobs may know of the rows, and do to them. None of it changes what a user sees.

mod census;
mod cursors;
mod losses;
mod moves;
mod purge;
mod relocation;
mod usage;

pub use census::{Census, SpanUsage};
pub use cursors::JobCursors;
pub use losses::{Losses, damaged_files};
pub use moves::{Move, Moves};
pub use purge::SnapshotPurge;
pub use relocation::Relocator;
pub use usage::{Space, SpaceUsage};
