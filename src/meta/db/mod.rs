//! The working copy: the rows in a SQLite database off the pool, which is only a cache of the disks.

mod draft;
mod extents;
mod file;
mod frames;
mod health;
mod inode_cache;
mod ledger;
mod loader;
pub mod pages;
mod queries;
mod schema;
mod stamp;
mod stored_row;
mod tables;
mod usage;
mod versions;
mod working_copy;

pub use extents::{AddressCursor, FileExtents};
pub use file::{DbFile, Inspection, scratch_tables};
pub use loader::{Loader, copy};
pub use stamp::Totals;
pub use stored_row::{row_sum, scan};
#[cfg(test)]
pub use tables::Meter;
pub use tables::Tables;
pub use usage::Usage;
pub use versions::{VersionCursor, Versioned};
pub use working_copy::{WorkingCopy, build_tables};
