//! The working copy: the rows in a SQLite database off the pool, which is only a cache of the disks.

mod file;
mod health;
mod inode_cache;
pub mod pages;
mod queries;
mod stamp;
mod tables;
mod working_copy;

pub use file::{DbFile, Inspection, scratch_tables};
pub use stamp::Totals;
pub use tables::{Tables, Usage, row_sum, scan};
pub use working_copy::{WorkingCopy, build_tables};
