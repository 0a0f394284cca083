//! Flexible erasure codes over GF(256). Start at [`code`].

pub mod code;
mod gf;
