//! The last passes. The e-graph would undo their edits, and placement would take them apart.

pub(crate) mod blocks;
pub(crate) mod dead_code;
pub(crate) mod invariants;
pub(crate) mod remainders;
mod small_loop;
pub(crate) mod strides;
