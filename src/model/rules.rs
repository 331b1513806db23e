//! The options and the target, boiled down to what one run may do and what things cost.

use super::target::Overheads;
use super::{Price, Target, main_type};
use crate::{Objective, Options, Technique};
use cranelift_codegen::ir::{DataFlowGraph, Inst};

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
    /// The least weight for which each kind of lead is followed.
    pub(crate) least_invariant: Price,
    pub(crate) least_repeated: Price,
    pub(crate) least_remote: Price,
}

impl<'a> Rules<'a> {
    pub(crate) fn new(
        target: &'a Target,
        setting: Setting,
        options: &'a Options,
        is_profiled: bool,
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
            least_remote: least(40),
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

    pub(crate) fn price(&self, dfg: &DataFlowGraph, inst: Inst) -> Price {
        let opcode = dfg.insts[inst].opcode();
        (self.target).price(opcode, main_type(dfg, inst), self.objective)
    }
}
