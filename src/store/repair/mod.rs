//! What jobs do to shards: verify, rebuild, park, list and remove them.

mod gaps;
mod layers;
mod parking;
mod rebuild;
mod shards;
mod verify;

pub use gaps::{Gaps, Lost};
pub use layers::{changed_layout, write_lower_layers};
pub use parking::{carrier_bytes, is_whole_at_home, park_columns};
pub use rebuild::{rebuild_columns, rebuild_sectors};
pub use shards::{ShardFile, report_short_shards, trim};
pub use verify::{has_its_head, verify, verify_sample};
