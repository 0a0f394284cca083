//! Flexible erasure codes over GF(256).
