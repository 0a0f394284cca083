//! The operations that several jobs share.

mod bucket_checkpoint;
mod bucket_sweep;
mod edit;
mod fallback;
mod layers;
mod ownership;
mod park;
mod rebuild;
mod restore;
mod rewrite;
mod verify;

pub use bucket_checkpoint::{
    BucketCheckpointer, checkpoint_began_at, checkpointed_at, order_upload, upload_order,
};
pub use bucket_sweep::survey_bucket;
pub use edit::SegmentEditor;
pub use layers::LayerChanger;
pub use ownership::Ownership;
pub use park::{Parker, columns_to_park, parking_bytes};
pub use rebuild::Rebuilder;
pub use restore::Restorer;
pub use rewrite::Rewriter;
pub use verify::Verifier;
