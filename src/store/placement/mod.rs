//! How much room the disks have, and which of them a new segment goes to.

mod allocator;
mod capacity;
mod space;

pub use allocator::{Allocator, Placement, Sizing, check_code};
pub use space::{Candidate, FreeSpace, Purpose, capacity_of};
