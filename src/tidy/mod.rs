//! Cleans up after the other passes.

pub(crate) mod dead_code;
