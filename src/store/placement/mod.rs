//! How much room the disks have, and which of them a new segment goes to.

mod allocator;
mod capacity;
mod classes;
mod policy;
mod space;

pub use allocator::{Allocator, Placement, Sizing, Target, awaits_buckets, check_code};
pub use classes::{Classes, Route};
pub use policy::{Class, Policy};
pub use space::{Candidate, FreeSpace, Purpose, capacity_of, routes_at_hand};
