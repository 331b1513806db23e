//! The options and the target, boiled down to what one run may do and what things cost.

use crate::clif::main_type;
use crate::cost::{Effort, Noise, Overheads, Price, PriceTable, Target, effort};
use crate::opcodes::{Kind, View};
use crate::{CallEffects, Objective, Options, Technique};
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{DataFlowGraph, FuncRef, Function, Inst, InstructionData};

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
    pub(crate) callees: SecondaryMap<FuncRef, Option<CallEffects>>,
    table: &'a PriceTable,
}

impl<'a> Rules<'a> {
    pub(crate) fn new(
        target: &'a Target,
        setting: Setting,
        options: &'a Options,
        is_profiled: bool,
        func: &Function,
    ) -> Self {
        let objective = options.objective;
        // Under noise, whatever real prices would rule out must be tried as well.
        let is_exhaustive = options.chaos.is_some();
        let weighs_lifetimes = options.allows(Technique::RegisterPressure) && !is_exhaustive;
        let (overheads, effort) = if weighs_lifetimes {
            let is_for_speed = objective == Objective::Speed;
            let effort = Effort::filtered(setting.runs_egraph, is_for_speed);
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
            callees: options.callees.resolve(func),
            table: target.table(objective),
        }
    }

    pub(crate) fn allows(&self, technique: Technique) -> bool {
        let may_grow_code = matches!(
            technique,
            Technique::LoopPeeling
                | Technique::StoreSinking
                | Technique::DivisionSplitting
                | Technique::Sinking
        );
        self.options.allows(technique) && (self.is_for_speed() || !may_grow_code)
    }

    pub(crate) fn is_for_speed(&self) -> bool {
        self.objective == Objective::Speed
    }

    /// The least work that is worth the stage's time while this many instructions run.
    pub(crate) fn least_felt(&self, instructions: f64) -> Price {
        effort::least_felt(instructions * f64::from(self.effort.is_selective))
    }

    pub(crate) fn is_felt(&self, price: Price, instructions: f64) -> bool {
        price >= self.least_felt(instructions)
    }

    /// An instruction, with the embedder's promises taken into account.
    #[inline(always)]
    pub(crate) fn view<'f>(&self, dfg: &'f DataFlowGraph, inst: Inst) -> View<'f> {
        let mut view = View::of(dfg, inst);
        if view.kind == Kind::Call && !self.callees.is_empty() {
            view.kind = self.kind_of_call(dfg, inst);
        }
        view
    }

    #[inline(always)]
    pub(crate) fn kind(&self, dfg: &DataFlowGraph, inst: Inst) -> Kind {
        self.view(dfg, inst).kind
    }

    /// A stack map says that a collector may run there, whatever the callee itself does.
    fn kind_of_call(&self, dfg: &DataFlowGraph, inst: Inst) -> Kind {
        let (callee, may_move) = match dfg.insts[inst] {
            InstructionData::Call {
                func_ref, opcode, ..
            } => (func_ref, !opcode.is_terminator()),
            InstructionData::TryCall { func_ref, .. } => (func_ref, false),
            _ => return Kind::Call,
        };
        match self.callees[callee].filter(|_| dfg.user_stack_map_entries(inst).is_none()) {
            None => Kind::Call,
            Some(CallEffects::Pure) if may_move => Kind::PureCall,
            Some(_) => Kind::ReadingCall,
        }
    }

    /// A quick `price`, which may overlook the type.
    #[inline(always)]
    pub(crate) fn weight(&self, dfg: &DataFlowGraph, view: View) -> Price {
        if view.kind == Kind::PureCall || self.target.custom.is_some() && view.kind.is_movable() {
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
