//! The last passes. The e-graph would undo their edits, and placement would take them apart.

pub(crate) mod blocks;
pub(crate) mod checks;
pub(crate) mod dead_code;
mod induction;
pub(crate) mod invariants;
pub(crate) mod loads;
pub(crate) mod remainders;
mod small_loop;
pub(crate) mod strides;
pub(crate) mod symbols;
