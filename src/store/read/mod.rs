//! The way of a read: from addresses to stripes, to the disks to ask, to verified sectors.

mod bulk;
mod cache;
mod decode;
mod fetch;
mod parked;
mod part;
mod pipeline;
mod planner;
mod policy;
mod reader;
mod sectors;
mod streams;
mod stretch;
mod stripe;

pub use bulk::read_segment;
pub use cache::StripeCache;
pub use decode::decodes;
pub use fetch::{Fetch, Fetched};
pub use planner::{ReadPlanner, ReadRequest};
pub use policy::{DiskLoad, HedgeBudget, ReadPolicy};
pub use reader::Reader;
pub use sectors::{Sectors, State};
pub use streams::Window;
pub use stretch::{Stretch, joined};
pub use stripe::StripeReader;
