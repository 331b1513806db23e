//! Lifetime-optimal speculative partial redundancy elimination for Cranelift.
//!
//! The [`Stage`] runs Cranelift's optimiser between passes of its own. It turns stack slots into
//! values, and moves arithmetic, loads, stores, checks and divisions to where they run least often.
//! It keeps every result, side effect and trap.
//!
//! ```
//! use cranelift_codegen::{Context, control::ControlPlane, settings};
//! use cranelift_codegen::settings::Configurable;
//!
//! let mut flags = settings::builder();
//! flags.set("opt_level", "speed")?;
//! let isa = cranelift_native::builder()?.finish(settings::Flags::new(flags))?;
//! let func = cranelift_reader::parse_functions(
//!     "function %count_down(i64, i64, i64) -> i64 {
//!      block0(v0: i64, v1: i64, v2: i64):
//!          jump block1(v0)
//!      block1(v3: i64):
//!          v4 = udiv v1, v2
//!          v5 = isub v3, v4
//!          brif v5, block1(v5), block2
//!      block2:
//!          return v3
//!      }",
//! )?;
//! let mut ctx = Context::for_function(func[0].clone());
//!
//! let mut stage = lospre::Stage::new(isa)?;
//! let lowering = stage.lowering_isa();
//! let report = stage.optimize(&mut ctx, &lospre::Options::default())?;
//!
//! assert_eq!(report.moves.trapping, 1); // The division has left the loop.
//! ctx.compile(&*lowering, &mut ControlPlane::default()).map_err(|error| error.inner)?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! With the feature `module`, `OptimizingModule` does this for each function of a module.
//!
//! [`Options`] say what one call may do, and the [`Report`] says what it did. A [`Profile`] replaces
//! estimated frequencies with counted ones. The [`solver`] module holds the algorithms of Krause's
//! "lospre in linear time", free of Cranelift's types.

#![forbid(unsafe_code)]
#![deny(missing_docs)]

mod budget;
mod callees;
mod check;
// Not inside `check`, which the mutation test compiles a second time. They need the CLIF reader.
#[cfg(all(test, not(cranelift_since = "138")))]
#[path = "check/tests/mod.rs"]
mod check_tests;
mod clif;
mod constants;
mod cost;
mod error;
mod exclusive;
mod flow;
mod isa;
mod marks;
mod memory;
mod model;
mod opcodes;
#[cfg(cranelift_since = "137")]
mod optimizing_isa;
#[cfg(feature = "module")]
mod optimizing_module;
mod options;
mod pass;
mod pipeline;
mod place;
mod plan;
mod prepare;
mod profile;
mod remark;
mod report;
mod rewrite;
mod rules;
mod sharing;
pub mod solver;
mod stage;
mod stores;
mod substitutes;
mod tidy;
mod version;

pub use budget::Budget;
pub use callees::{CallEffects, Callee};
pub use cost::InstructionCosts;
pub use error::Error;
#[cfg(cranelift_since = "137")]
pub use optimizing_isa::optimizing_isa;
#[cfg(feature = "module")]
pub use optimizing_module::OptimizingModule;
pub use options::{Objective, Options, Technique};
pub use profile::{Counters, Profile, ProfileError};
pub use remark::{Cause, Obstacle, Outcome, Place, Remark, Sets};
pub use report::{Moves, PhaseTimes, Report, Stop};
pub use solver::choice::SolverChoice;
pub use stage::Stage;

/// Compiles the manual's examples.
#[cfg(all(doctest, feature = "module"))]
#[doc = concat!(
    include_str!("../README.md"),
    include_str!("../docs/embedding.md"),
    include_str!("../docs/options.md"),
    include_str!("../docs/profiles.md"),
)]
struct Manual;
