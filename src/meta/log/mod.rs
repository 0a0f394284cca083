//! The truth on the disks: the journal, checkpoints and roots, and the commits that write them.

mod checkpoint;
pub mod checkpoint_segment;
mod commit;
mod damage;
mod durable;
mod export;
mod features;
mod history;
mod increment;
mod journal;
mod keys;
mod replay;
mod reserve;
mod root_writer;
pub mod roots;
mod savepoints;
mod spool;
mod writer;

pub use checkpoint::{CheckpointKind, checkpoint, commit_by_checkpoint};
pub use commit::{Log, Publish, found_room};
pub use damage::recall_damage;
pub use durable::Durable;
pub use export::export_checkpoint;
pub use features::{adopt_features, record_features};
pub use history::{History, Link};
pub use journal::Journal;
pub use keys::{KeyChange, add_key, keyring, remove_key};
pub use replay::{Source, rebuild_if_damaged};
pub use root_writer::RootWriter;
pub use roots::{MAX_ROOT_BYTES, ROOT_SLOTS};
pub use savepoints::{is_savepoint_due, save};
pub use writer::LogWriter;
