//! The paper's experiments: its model of read latency, the same on the store's read path, and its
//! coded matrix-vector product. Nothing in a pool depends on this folder.

pub mod latency;
mod layers;
pub mod matvec;
pub mod plot;
mod read_model;
pub mod reads;
mod statistics;

pub use layers::{Layer, Layers};
pub use statistics::Estimate;
