//! The operations that several jobs share.

mod edit;
mod fallback;
mod layers;
mod park;
mod rebuild;
mod restore;
mod rewrite;
mod verify;

pub use edit::SegmentEditor;
pub use layers::LayerChanger;
pub use park::{Parker, columns_to_park, parking_bytes};
pub use rebuild::Rebuilder;
pub use restore::Restorer;
pub use rewrite::Rewriter;
pub use verify::Verifier;
