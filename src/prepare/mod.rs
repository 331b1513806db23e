//! The passes that run before Cranelift's optimiser, which then folds, merges and hoists whatever
//! they have exposed.

mod conditions;
mod duplicate;
pub(crate) mod loops;
pub(crate) mod params;
mod repair;
pub(crate) mod slots;
pub(crate) mod survey;
pub(crate) mod symbols;
pub(crate) mod threading;
