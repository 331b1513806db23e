//! The commands that work on CLIF.
//!
//! `read` cuts a file into functions, and `workers` hands them to threads, which parse and optimise
//! them. So only one parsed function for each thread is ever in memory. `estimate` prices the
//! machine code, and `memory` edits the copies on which advice is tried.

mod estimate;
pub mod explain;
mod flags;
mod flow;
mod guard;
mod memory;
pub mod opt;
pub mod print;
mod read;
mod selection;
pub mod stats;
mod wording;
mod worker;
mod workers;

pub use flags::StageFlags;
