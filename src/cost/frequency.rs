//! What is assumed of branches without a profile, and how much may rest on that.

use super::Price;

/// The weight of a branch to a cold block, against 1 for an ordinary one.
pub(crate) const COLD: f64 = 1.0 / 2048.0;

/// The weight of a branch out of a loop, which makes 32 trips.
pub(crate) const LOOP_EXIT: f64 = 1.0 / 31.0;

/// The most trips assumed, for loops with hardly a way out.
pub(crate) const MOST_TRIPS: f64 = 4096.0;

/// A write in this share of a loop's trips leaves no loaded value time to pay for its register.
pub(crate) const USUAL_SHARE: f64 = 0.75;

/// Work in less than this share of its loop's trips is conditional: hoisting it is speculation.
pub(crate) const UNCONDITIONAL_SHARE: f64 = 0.7;

/// The cycles that may be speculated on each entry to a loop: a division or a root, with the work
/// around it. An arm that never runs then costs about as much as one mispredicted branch.
pub(crate) const SPECULATION_ALLOWANCE: Price = Price::whole(24);
