//! What a function's machine code costs to run, by other means than the stage's own prices.
//!
//! The stage cannot see spills, moves or what lowering folds. The finished code shows them.

mod listing;
mod nest;
mod outlook;
mod paths;

pub use outlook::{Outlook, Prospect};
pub use paths::{Estimate, TRIPS};

use crate::clif::flow::Flow;
use anyhow::Result;
use cranelift_codegen::ir::Function;

/// `listing` is the backend's text of `func`, after register allocation.
pub fn run_time(func: &Function, listing: &str) -> Result<Estimate> {
    let flow = Flow::of(func);
    let prices = listing::Prices::read(func, &flow, listing)?;
    Ok(paths::estimate(func, &flow, &prices))
}
