//! What jobs do to shards: verify, rebuild, list and remove them.

mod gaps;
mod rebuild;
mod shards;
mod verify;

pub use gaps::{Gaps, Lost};
pub use rebuild::{rebuild_columns, rebuild_sectors};
pub use shards::{ShardFile, trim};
pub use verify::{has_its_head, verify};
