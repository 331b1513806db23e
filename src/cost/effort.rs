//! What is worth the stage's own time. Reading a function is most of that, and most of a large
//! function cannot gain.

use super::Price;

/// Work is felt if it costs a cycle for every 64 instructions around it. So everything is, in a
/// function of up to about 80.
const INSTRUCTIONS_PER_SIXTEENTH: usize = 4;
/// In sixteenths of a cycle. A division or a square root is felt anywhere.
const ALWAYS_FELT: usize = 96;
const PRICE_OF_A_LOAD: Price = Price::sixteenths(20);

/// In instructions. Up to here, a model costs little more than asking whether one is needed.
const LARGEST_UNTRIAGED: usize = 160;
/// In instructions. Past it, parameters split ranges that the allocator handles badly when whole.
const LARGEST_FULLY_PRUNED: usize = 1000;

/// In blocks. In a larger loop, a single cheap instruction is lost in the noise.
pub(crate) const LARGEST_SMALL_LOOP: u32 = 12;

/// In blocks. The larger a loop, the more a value must save to be mapped through it, up to here.
pub(crate) const MOST_CHARGED_BLOCKS: u32 = 64;

/// Outside loops, a candidate must promise this share of a significant price, for each call.
pub(crate) const LEAST_SHARE: f64 = 0.25;

/// The least work that is felt among this many instructions.
pub(crate) fn least_felt(instructions: usize) -> Price {
    Price::sixteenths((instructions / INSTRUCTIONS_PER_SIXTEENTH).min(ALWAYS_FELT) as u16)
}

/// Whether to read a function of `size` instructions again, for a move that saves `price` a trip.
pub(crate) fn is_worth_a_round(price: Price, size: usize) -> bool {
    const INSTRUCTIONS_PER_CYCLE: f64 = 200.0;
    const CYCLES_AT_ANY_SIZE: f64 = 8.0;
    price.times(1.0) >= CYCLES_AT_ANY_SIZE.min(size as f64 / INSTRUCTIONS_PER_CYCLE)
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
    /// Outside loops, work that costs less is too small a part of this function to look at.
    pub(crate) significant: Price,
    /// Whether having a loop is reason enough for a model.
    pub(crate) models_every_loop: bool,
    /// Otherwise only the parameters of small loops are pruned.
    pub(crate) prunes_everywhere: bool,
}

impl Effort {
    /// For when registers are free, so that any saving is a gain.
    pub(crate) fn unfiltered(is_exhaustive: bool) -> Self {
        Self {
            is_exhaustive,
            least_invariant: Price::FREE,
            least_repeated: Price::FREE,
            least_heavy: Price::FREE,
            significant: Price::FREE,
            models_every_loop: true,
            prunes_everywhere: true,
        }
    }

    /// For a function of `size` instructions.
    pub(crate) fn filtered(
        size: usize,
        runs_egraph: bool,
        is_for_speed: bool,
        is_profiled: bool,
    ) -> Self {
        Self {
            is_exhaustive: false,
            least_invariant: Price::whole(1),
            // After the e-graph a repeated addition is in another block, and not worth a register.
            least_repeated: if runs_egraph {
                PRICE_OF_A_LOAD
            } else {
                Price::whole(1)
            },
            least_heavy: PRICE_OF_A_LOAD + PRICE_OF_A_LOAD,
            significant: if runs_egraph && is_for_speed {
                least_felt(size)
            } else {
                Price::FREE
            },
            models_every_loop: size <= LARGEST_UNTRIAGED || is_profiled,
            prunes_everywhere: size <= LARGEST_FULLY_PRUNED,
        }
    }

    /// Whether even a single load outside any loop is worth a look.
    pub(crate) fn is_thorough(&self) -> bool {
        self.significant <= PRICE_OF_A_LOAD
    }
}
