//! Chaos mode: seeded noise in place of the cost model, to show that correctness does not rest on
//! it. Every judgement of profit passes through here, and without a seed comes back unchanged.

use std::cell::Cell;

/// Priorities and the costs of copies are drawn below this.
const RANGE: u64 = 1000;
/// Uses are dearer than copies on the whole, so that many expressions move.
const USE_RANGE: u64 = 4 * RANGE;

/// The state of SplitMix64, if there is a seed.
pub(crate) struct Noise(Cell<Option<u64>>);

impl Noise {
    pub(crate) fn new(seed: Option<u64>) -> Self {
        Self(Cell::new(seed))
    }

    fn draw(&self) -> Option<u64> {
        let mut bits = self.0.get()?.wrapping_add(0x9e37_79b9_7f4a_7c15);
        self.0.set(Some(bits));
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        Some(bits ^ (bits >> 31))
    }

    /// The `judgement`, or a yes once in `odds` times.
    pub(crate) fn decide(&self, judgement: bool, odds: u64) -> bool {
        self.draw().map_or(judgement, |bits| bits % odds == 0)
    }

    /// A candidate's place in the worklist, if it gets one.
    pub(crate) fn priority(&self, judgement: Option<f64>, is_pure: bool) -> Option<f64> {
        // Pure instructions are so many that they would use up the budget.
        if is_pure && !self.decide(true, 4) {
            return None;
        }
        self.draw().map(|bits| (bits % RANGE) as f64).or(judgement)
    }

    /// Takes each link's cost with whether it enters a use, and returns the cost to beat.
    pub(crate) fn perturb<'a>(
        &self,
        links: impl Iterator<Item = (&'a mut u64, bool)>,
        baseline: u64,
    ) -> u64 {
        let mut uses = 0;
        for (cost, is_use) in links {
            let Some(bits) = self.draw() else {
                break;
            };
            // As with real prices, no copy is free. Otherwise a sunk value could be made again on
            // an edge that passes it on, and the new block's jump would keep the old one.
            *cost = (bits % if is_use { USE_RANGE } else { RANGE }).max(1);
            uses += if is_use { *cost } else { 0 };
        }
        self.0.get().map_or(baseline, |_| uses + 1)
    }
}
