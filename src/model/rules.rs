//! The options and the target, boiled down to what one run may do and what things cost.

use super::target::{Overheads, PriceTable};
use super::{Price, Target, View, main_type};
use crate::{Objective, Options, Technique};
use cranelift_codegen::ir::{DataFlowGraph, Inst};

/// Work is significant if it costs a cycle for every 64 instructions of its function, and a division
/// or a square root always is. So everything is, in a function of up to about 80.
const INSTRUCTIONS_PER_SIXTEENTH: usize = 4;
const ALWAYS_SIGNIFICANT: usize = 96;
const LARGEST_UNTRIAGED: usize = 160;
const LARGEST_FULLY_PRUNED: usize = 1000;
const PRICE_OF_A_LOAD: Price = Price::sixteenths(20);

/// The least work that is felt among this many instructions.
pub(super) fn least_felt(instructions: usize) -> Price {
    Price::sixteenths((instructions / INSTRUCTIONS_PER_SIXTEENTH).min(ALWAYS_SIGNIFICANT) as u16)
}

/// What the embedder's ISA flags mean for the stage.
#[derive(Clone, Copy)]
pub(crate) struct Setting {
    pub(crate) runs_egraph: bool,
    pub(crate) permits_speculation: bool,
}

pub(crate) struct Rules<'a> {
    pub(crate) target: &'a Target,
    pub(crate) options: &'a Options,
    pub(crate) objective: Objective,
    pub(crate) chaos: Option<u64>,
    pub(crate) speculates: bool,
    /// Whether frequencies were counted, rather than guessed.
    pub(crate) is_profiled: bool,
    /// Whether a lifetime has a price, rather than only breaking ties.
    pub(crate) weighs_lifetimes: bool,
    /// Whether cheap operations on a constant were copied on purpose, and are to be left.
    pub(crate) respects_copies: bool,
    pub(crate) overheads: Overheads,
    /// The least weight for which each kind of candidate is tried.
    pub(crate) least_invariant: Price,
    pub(crate) least_repeated: Price,
    pub(crate) least_heavy: Price,
    /// Outside loops, work that costs less is too small a part of this function to look at.
    pub(crate) significant: Price,
    /// Whether the function is small enough that having a loop is reason enough for a model.
    pub(crate) models_every_loop: bool,
    /// In a large function, parameters also split ranges that the allocator handles badly when whole.
    /// There, only those of small loops are pruned.
    pub(crate) prunes_everywhere: bool,
    table: &'a PriceTable,
}

impl<'a> Rules<'a> {
    pub(crate) fn new(
        target: &'a Target,
        setting: Setting,
        options: &'a Options,
        is_profiled: bool,
        size: usize,
    ) -> Self {
        let objective = options.objective;
        let weighs_lifetimes =
            options.allows(Technique::RegisterPressure) && options.chaos.is_none();
        let least = |sixteenths| Price::sixteenths(if weighs_lifetimes { sixteenths } else { 0 });
        Self {
            target,
            options,
            objective,
            chaos: options.chaos,
            speculates: options.speculation && setting.permits_speculation,
            is_profiled,
            weighs_lifetimes,
            respects_copies: setting.runs_egraph && options.chaos.is_none(),
            overheads: if weighs_lifetimes {
                target.overheads(objective)
            } else {
                Overheads::default()
            },
            least_invariant: least(16),
            // After the e-graph a repeated addition is in another block, and not worth a register.
            least_repeated: least(if setting.runs_egraph { 20 } else { 16 }),
            least_heavy: least(40),
            significant: match (objective, setting.runs_egraph) {
                (Objective::Speed, true) => {
                    if weighs_lifetimes {
                        least_felt(size)
                    } else {
                        Price::FREE
                    }
                }
                _ => Price::FREE,
            },
            models_every_loop: size <= LARGEST_UNTRIAGED || is_profiled,
            prunes_everywhere: size <= LARGEST_FULLY_PRUNED || !weighs_lifetimes,
            table: target.table(objective),
        }
    }

    pub(crate) fn allows(&self, technique: Technique) -> bool {
        let may_grow_code = matches!(
            technique,
            Technique::LoopPeeling | Technique::DivisionSplitting | Technique::Sinking
        );
        self.options.allows(technique) && (self.is_for_speed() || !may_grow_code)
    }

    pub(crate) fn is_for_speed(&self) -> bool {
        self.objective == Objective::Speed
    }

    /// Whether even a single load outside any loop is worth a look.
    pub(crate) fn is_thorough(&self) -> bool {
        self.significant <= PRICE_OF_A_LOAD
    }

    /// A quick `price`, which may overlook the type.
    #[inline(always)]
    pub(crate) fn weight(&self, dfg: &DataFlowGraph, view: View) -> Price {
        if self.target.custom.is_some() && view.kind.is_movable() {
            return self.price(dfg, view.inst);
        }
        self.table[view.opcode as usize]
    }

    pub(crate) fn price(&self, dfg: &DataFlowGraph, inst: Inst) -> Price {
        let opcode = dfg.insts[inst].opcode();
        self.target
            .price(opcode, main_type(dfg, inst), self.objective)
    }
}
