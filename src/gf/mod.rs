//! Arithmetic in GF(256), polynomial 0x11D: scalars, linear algebra, larger fields and the
//! vector kernels. It knows nothing of codes.

mod basis;
mod extension;
pub mod kernel;
mod matrix;
mod scalar;
mod seeded;

pub use basis::Basis;
pub use extension::Extension;
pub use kernel::add_scaled;
pub use matrix::Matrix;
pub use scalar::{inverse, mul, power};
pub use seeded::Seeded;
