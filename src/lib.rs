//! Lifetime-optimal speculative partial redundancy elimination for Cranelift.

#![forbid(unsafe_code)]
#![deny(missing_docs)]

mod budget;
mod check;
// Not inside `check`, which the mutation test compiles a second time.
#[cfg(test)]
#[path = "check/tests/mod.rs"]
mod check_tests;
mod costs;
mod error;
mod isa;
mod model;
mod options;
mod pass;
mod plan;
mod profile;
mod remark;
mod report;
mod rewrite;
pub mod solver;
mod stage;

pub use budget::Budget;
pub use costs::InstructionCosts;
pub use error::Error;
pub use options::{Objective, Options, SolverChoice, Technique};
pub use profile::{Counters, Profile, ProfileError};
pub use remark::{Cause, Obstacle, Outcome, Place, Remark, Sets};
pub use report::{Moves, PhaseTimes, Report, Stop};
pub use stage::Stage;
