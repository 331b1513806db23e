//! What is worth the stage's own time. There is one measure: the share that some work has in the
//! time of the loop around it, or else of the call. So a loop is judged alike in any function.

use super::Price;

/// One piece of work is felt if it costs a cycle for this many instructions that run beside it,
/// which is about a sixteenth of their time.
const INSTRUCTIONS_PER_CYCLE: f64 = 64.0;

/// This part of what is felt is worth an attempt: at an expression, or at a pass's edits.
const SHARE_FOR_AN_ATTEMPT: f64 = 0.25;

/// A division or a square root is felt anywhere: frequencies are too rough to say otherwise.
const ALWAYS_FELT: Price = Price::whole(6);

/// Work that may have a twin behind a parameter, or be needed on few paths: more than a product.
pub(crate) const COSTLY: Price = Price::whole(3);

/// A redundant parameter hides invariants. In long code it is better left: it splits a range that
/// the allocator handles badly when whole.
pub(crate) const PARAMETER: Price = Price::whole(2);

/// In blocks. The larger a loop, the more a value must save to be mapped through it, up to here.
pub(crate) const MOST_CHARGED_BLOCKS: u32 = 64;

/// The least work that is felt while this many instructions run.
pub(crate) fn least_felt(instructions: f64) -> Price {
    Price::sixteenths((16.0 * instructions / INSTRUCTIONS_PER_CYCLE) as u16).min(ALWAYS_FELT)
}

/// What some findings would save together, in a call or in a trip of their loop.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stake {
    cycles: f64,
    dearest: Price,
}

impl Stake {
    /// Of work that runs `runs` times, and of which the dearest instruction costs `dearest`.
    pub(crate) fn of(price: Price, runs: f64, dearest: Price) -> Self {
        Self {
            cycles: price.times(runs),
            dearest,
        }
    }

    pub(crate) fn add(&mut self, price: Price, runs: f64) {
        self.cycles += price.times(runs);
        self.dearest = self.dearest.max(price);
    }

    /// Whether it is felt while this many `instructions` run.
    pub(crate) fn is_felt(self, instructions: f64) -> bool {
        self.dearest >= ALWAYS_FELT || self.cycles * INSTRUCTIONS_PER_CYCLE > instructions
    }

    pub(crate) fn is_worth_an_attempt(self, instructions: f64) -> bool {
        self.is_felt(SHARE_FOR_AN_ATTEMPT * instructions)
    }
}

/// The filters that stand between an instruction and the solver.
#[derive(Clone, Copy)]
pub(crate) struct Effort {
    /// Whether even those candidates are solved that real prices could never favour.
    pub(crate) is_exhaustive: bool,
    /// The least weight for which each kind of candidate is tried.
    pub(crate) least_invariant: Price,
    pub(crate) least_repeated: Price,
    pub(crate) least_heavy: Price,
    /// Whether what is not felt goes unread. Without the e-graph, and for size, all is read.
    pub(crate) is_selective: bool,
}

impl Effort {
    /// For when registers are free, so that any saving is a gain.
    pub(crate) fn unfiltered(is_exhaustive: bool) -> Self {
        Self {
            is_exhaustive,
            least_invariant: Price::FREE,
            least_repeated: Price::FREE,
            least_heavy: Price::FREE,
            is_selective: false,
        }
    }

    pub(crate) fn filtered(runs_egraph: bool, is_for_speed: bool) -> Self {
        use super::instructions::ACCESS;
        Self {
            is_exhaustive: false,
            least_invariant: Price::whole(1),
            // After the e-graph a repeated addition is in another block, and not worth a register.
            least_repeated: if runs_egraph { ACCESS } else { Price::whole(1) },
            least_heavy: ACCESS + ACCESS,
            is_selective: runs_egraph && is_for_speed,
        }
    }
}
