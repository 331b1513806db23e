//! Carries out placements. Every edit keeps the model current, and none is ever interrupted, so the
//! function is valid whenever the budget runs out.

mod chain;
mod division;
mod edges;
mod motion;
mod replace;

use crate::clif::{definition, for_each_use};
use crate::memory::{Hazard, can_move};
use crate::model::Model;
use crate::opcodes::Kind;
use crate::rules::Rules;
use crate::{Moves, clif};
use cranelift_codegen::ir::{Function, Inst, InstructionData, Type, Value};
use rustc_hash::FxHashMap;

/// Buffers that outlive one function.
#[derive(Default)]
pub(crate) struct Scratch {
    /// Values that have lost a use, and may now be dead.
    orphans: Vec<Value>,
    /// Values that are being replaced, with their replacements.
    replacements: FxHashMap<Value, Value>,
    users: Vec<Inst>,
    has_can_move: bool,
    /// Whether a block parameter has lost its last use but those by other parameters.
    pub(crate) has_idle_params: bool,
}

impl Scratch {
    pub(crate) fn start_function(&mut self, func: &Function) {
        self.has_can_move = can_move::is_used(func);
        self.has_idle_params = false;
    }
}

pub(crate) struct Editor<'a> {
    pub(crate) func: &'a mut Function,
    pub(crate) model: &'a mut Model,
    pub(crate) rules: &'a Rules<'a>,
    pub(crate) moves: &'a mut Moves,
    pub(crate) scratch: &'a mut Scratch,
    /// The steps that edits have taken since this was last reset.
    pub(crate) steps: usize,
}

impl Editor<'_> {
    /// Adds an instruction in front of `before`, with the source location of `origin`.
    fn insert(&mut self, data: InstructionData, ty: Type, before: Inst, origin: Inst) -> Inst {
        let inst = self.func.dfg.make_inst(data);
        self.func.dfg.make_inst_results(inst, ty);
        self.func.layout.insert_inst(inst, before);
        clif::copy_location(self.func, origin, inst);
        self.adopt(inst);
        self.moves.inserted += 1;
        inst
    }

    /// Tells the model of an instruction that has just been put in the layout.
    fn adopt(&mut self, inst: Inst) {
        self.steps += 4;
        if let Some(block) = self.model.flow.graph.block_of(self.func, inst) {
            self.model.add_inst(self.func, self.rules, inst, block);
        }
    }

    /// Removes an instruction whose results have no uses.
    fn remove(&mut self, inst: Inst) {
        for_each_use(self.func, inst, |value, role| {
            self.model.values.drop_use(value, role);
            self.scratch.orphans.push(value);
        });
        self.func.layout.remove_inst(inst);
        self.moves.removed += 1;
        self.steps += 2;
    }

    /// Removes what has lost its last use. Lowering would emit a dead load, and a dead pure
    /// instruction would still count as a use and keep a load from folding.
    fn sweep(&mut self) {
        while let Some(value) = self.scratch.orphans.pop() {
            let inst = definition(&self.func.dfg, value);
            let is_idle = self.model.values[value].operand_uses == 0;
            self.scratch.has_idle_params |= inst.is_none() && is_idle;
            let Some(inst) = inst.filter(|&inst| self.func.layout.inst_block(inst).is_some())
            else {
                continue;
            };
            let (dfg, values) = (&self.func.dfg, &self.model.values);
            let data = &dfg.insts[inst];
            let is_unused = dfg
                .inst_results(inst)
                .iter()
                .all(|&v| values[v].uses() == 0);
            if is_unused && Hazard::of(self.rules, dfg, inst) != Hazard::Traps {
                self.remove(inst);
            } else if Kind::of(dfg, data) == Kind::Pure {
                self.model.note_lost_user(self.rules, inst, value);
            }
        }
    }
}
