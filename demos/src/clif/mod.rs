//! The commands that work on CLIF.

pub mod opt;
