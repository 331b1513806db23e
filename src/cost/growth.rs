//! What more code costs, and how much of it a gain may buy.

use super::Price;

/// Each copy is charged for its size as if it ran this often for each call.
pub(crate) const FOOTPRINT: f64 = 1.0 / 32.0;

/// Work up to this price is speculated above a loop's test rather than have the test copied.
pub(crate) const DEAREST_BLIND_HOIST: Price = Price::whole(1);

/// The most instructions in a test that rotation copies.
pub(crate) const LARGEST_TEST: u32 = 24;

/// The most instructions in a loop that peeling copies.
pub(crate) const LARGEST_PEELED: u32 = 160;

/// The most back edges of a peeled loop: each becomes another way in.
pub(crate) const MOST_LATCHES: usize = 8;

/// The most instructions that peeling may copy to save `cycles` in each trip.
pub(crate) fn peeling_limit(cycles: f64) -> u32 {
    const INSTRUCTIONS_PER_CYCLE: f64 = 16.0;
    LARGEST_PEELED.min((cycles * INSTRUCTIONS_PER_CYCLE) as u32)
}

/// The instructions that a function of `size` may gain. Lowering takes time for each.
pub(crate) fn function_limit(size: usize) -> usize {
    const FOR_ANY_FUNCTION: usize = 256;
    FOR_ANY_FUNCTION + size / 8
}
