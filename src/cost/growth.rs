//! What more code costs, and how much of it a gain may buy.

use super::Price;

/// Each copy is charged for its size as if it ran this often for each call.
pub(crate) const FOOTPRINT: f64 = 1.0 / 32.0;

/// Work up to this price is speculated above a loop's test rather than have the test copied.
pub(crate) const DEAREST_BLIND_HOIST: Price = Price::whole(1);

/// Rotation saves a taken jump on each trip.
pub(crate) const ROTATION_SAVING: Price = Price::sixteenths(24);

/// A load that x86-64 no longer folds into its user takes a slot of its own, and a register.
pub(crate) const UNFOLDED_LOAD: Price = Price::sixteenths(10);

/// Under a profile, a loop is copied only if its header runs this often for each entry.
pub(crate) const LEAST_TRIPS: f64 = 1.5;

/// What a look for a decided branch may save: that branch, and some of its mispredictions.
pub(crate) const DECIDED_BRANCH: Price = Price::whole(4);

/// The most instructions in a block that threading copies, constants aside. A front end spends
/// about five on the test alone, which the copy loses.
pub(crate) const LARGEST_THREADED: usize = 12;

/// The most instructions in a test that rotation copies.
pub(crate) const LARGEST_TEST: usize = 24;

/// The most instructions in a loop that peeling copies, and with its constants.
pub(crate) const LARGEST_PEELED: usize = 160;
pub(crate) const LONGEST_SURVEYED: u32 = 2 * LARGEST_PEELED as u32;

/// The share of a front end's instructions that Cranelift's optimiser and lowering leave.
pub(crate) const SURVIVING_SHARE: f64 = 0.5;

/// The most back edges of a copied loop: each becomes another way in.
pub(crate) const MOST_LATCHES: usize = 8;

/// The most instructions that peeling may copy to save `price` in each trip.
pub(crate) fn peeling_limit(price: Price) -> usize {
    const INSTRUCTIONS_PER_CYCLE: f64 = 16.0;
    LARGEST_PEELED.min(price.times(INSTRUCTIONS_PER_CYCLE) as usize)
}

/// The instructions that it takes to split a loop's divisions, beyond the first.
pub(crate) fn splitting_size(divisions: usize) -> usize {
    const GUARD_AND_CHECKS: usize = 14;
    GUARD_AND_CHECKS * divisions.saturating_sub(1)
}

/// The instructions that a function of `size` may gain. Lowering takes time for each.
pub(crate) fn function_limit(size: usize) -> usize {
    const FOR_ANY_FUNCTION: usize = 256;
    FOR_ANY_FUNCTION + size / 8
}
