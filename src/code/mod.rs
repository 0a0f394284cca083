//! Flexible erasure codes, after Li, Wang, Lu and Jafarkhani, "Storage Codes with Flexible Number
//! of Nodes". This module knows slices of bytes, and nothing of files.
//!
//! A stripe is `rows` rows of cells on `nodes` nodes, and a cell is `sub_cells` symbols of any one
//! size. A cell's index is `node * rows + row`, and a symbol's is `cell * sub_cells + sub`. A
//! [`Spec`] names a code, a [`Code`] makes plans, and a [`Plan`] computes cells from other cells.
//!
//! ```
//! use flexfs::code::{CellSet, Code, Spec};
//!
//! // Two rows of any three nodes give the data, and so do three rows of any two.
//! let code = Code::new(&Spec::parse("mds:k=3/2", 4)?)?;
//! let cells = code.nodes() * code.rows();
//!
//! let mut stripe = vec![0; cells * 2];
//! for (&cell, bytes) in code.data_cells().iter().zip(b"flexible fs!".chunks(2)) {
//!     stripe[cell * 2..][..2].copy_from_slice(bytes);
//! }
//! code.encoder().run(&mut stripe, 2);
//! let encoded = stripe.clone();
//!
//! // Lose the first two nodes, and compute them from the others.
//! let lost: CellSet = (0..2 * code.rows()).collect();
//! let usable: CellSet = (2 * code.rows()..cells).collect();
//! stripe[..lost.len() * 2].fill(0);
//! code.plan(&lost, &usable)?.run(&mut stripe, 2);
//! assert_eq!(stripe, encoded);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod cell_set;
mod codec;
mod family;
mod frame;
mod plan;
mod planner;
mod program;
mod regeneration;
mod spec;
mod verify;

pub use cell_set::CellSet;
pub use codec::{Code, Unrecoverable};
pub use plan::Plan;
pub use regeneration::Regeneration;
pub use spec::{Layer, Spec, SpecError};
pub use verify::Finding;

/// The name of the kernel that runs plans: the fastest of this CPU that passed its self-test,
/// unless the environment variable `FLEXFS_KERNEL` names another.
pub fn kernel() -> &'static str {
    crate::gf::kernel::Kernel::chosen().name
}
