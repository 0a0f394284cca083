//! From paths to an open pool: finds the disks, loads the newest state or refuses, and begins an
//! epoch. Also makes, recovers and destroys pools.

mod buckets;
mod create;
mod destroy;
mod discover;
mod load;
mod open;
mod path_state;
mod recover;
mod refusal;
mod unlock;

pub use create::{Encryption, add_member, create};
pub use destroy::destroy;
pub use discover::{Discovery, Unlocking};
pub use load::{Access, OpenOptions};
pub use open::open;
pub use path_state::{PathState, examine_bucket, path_probe};
pub use recover::Recovery;
pub use refusal::Refusal;
pub use unlock::Locked;
