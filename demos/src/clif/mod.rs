//! The commands that work on CLIF.
//!
//! `split` cuts a file into units of one function each, and `workers` hands them to threads, which
//! parse (`unit`) and optimise them. So only one parsed function for each thread is ever in memory.

pub mod explain;
mod flags;
mod guard;
pub mod opt;
pub mod print;
mod ranking;
mod split;
pub mod stats;
mod subject;
mod target;
mod unit;
mod workers;

pub use flags::StageFlags;
