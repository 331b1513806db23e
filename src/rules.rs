//! The options and the target, boiled down to what one run may do and what things cost.

use crate::cost::{Effort, Noise, Overheads, Price, PriceTable, Target};
use crate::model::main_type;
use crate::opcodes::View;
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
    pub(crate) speculates: bool,
    /// Whether frequencies were counted, rather than guessed.
    pub(crate) is_profiled: bool,
    /// Whether a lifetime has a price, rather than only breaking ties.
    pub(crate) weighs_lifetimes: bool,
    /// Whether cheap operations on a constant were copied on purpose, and are to be left.
    pub(crate) respects_copies: bool,
    pub(crate) overheads: Overheads,
    pub(crate) effort: Effort,
    pub(crate) noise: Noise,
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
        // Under noise, whatever real prices would rule out must be tried as well.
        let is_exhaustive = options.chaos.is_some();
        let weighs_lifetimes = options.allows(Technique::RegisterPressure) && !is_exhaustive;
        let (overheads, effort) = if weighs_lifetimes {
            let is_for_speed = objective == Objective::Speed;
            let effort = Effort::filtered(size, setting.runs_egraph, is_for_speed, is_profiled);
            (Overheads::new(objective), effort)
        } else {
            (Overheads::default(), Effort::unfiltered(is_exhaustive))
        };
        Self {
            target,
            options,
            objective,
            speculates: options.speculation && setting.permits_speculation,
            is_profiled,
            weighs_lifetimes,
            respects_copies: setting.runs_egraph && !is_exhaustive,
            overheads,
            effort,
            noise: Noise::new(options.chaos),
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
