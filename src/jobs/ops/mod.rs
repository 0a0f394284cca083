//! The operations that several jobs share.

mod rebuild;
mod restore;
mod rewrite;
mod verify;

pub use rebuild::Rebuilder;
pub use restore::Restorer;
pub use rewrite::Rewriter;
pub use verify::Verifier;
