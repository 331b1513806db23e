//! The only code that edits a function. Every edit keeps the model current, and none is ever
//! interrupted, so the function is valid whenever the budget runs out.

mod anchors;
pub(crate) mod can_move;
mod division;
mod duplicate;
mod edges;
mod motion;
mod params;
mod repair;
mod replace;
mod seal;

pub(crate) use anchors::Promises;
pub(crate) use seal::seal;

use crate::Moves;
use crate::model::{Hazard, Model, definition, for_each_use};
use crate::opcodes::Kind;
use crate::rules::Rules;
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, Type, Value};
use rustc_hash::FxHashMap;

/// Buffers that outlive one function.
#[derive(Default)]
pub(crate) struct Scratch {
    /// Values that have lost a use, and may now be dead.
    orphans: Vec<Value>,
    /// Values that are being replaced, with their replacements.
    replacements: FxHashMap<Value, Value>,
    users: Vec<Inst>,
    /// By value.
    is_needed: Vec<bool>,
    has_can_move: bool,
    /// The headers of loops with a poll that may have gained a twin in front of the loop.
    exposed_polls: EntitySet<Block>,
}

impl Scratch {
    pub(crate) fn start_function(&mut self, func: &Function) {
        self.has_can_move = can_move::is_used(func);
        self.exposed_polls.clear();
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
        self.copy_location(origin, inst);
        self.adopt(inst);
        self.moves.inserted += 1;
        inst
    }

    fn copy_location(&mut self, from: Inst, to: Inst) {
        let location = self.func.srclocs[from];
        if !location.is_default() {
            self.func.srclocs[to] = location;
        }
    }

    /// Tells the model of an instruction that has just been put in the layout.
    fn adopt(&mut self, inst: Inst) {
        self.steps += 4;
        let (dfg, polls) = (&self.func.dfg, &mut self.model.polls);
        if !polls.is_empty() && Kind::of(dfg, &dfg.insts[inst]) == Kind::Load {
            (self.scratch.exposed_polls).extend(polls.take_alike(dfg, inst));
        }
        if let Some(block) = self.model.graph.block_of(self.func, inst) {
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
            self.model.may_have_dead_params |= inst.is_none() && is_idle;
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
            if is_unused && Hazard::of(dfg, data) != Hazard::Traps {
                self.remove(inst);
            } else if Kind::of(dfg, data) == Kind::Pure {
                self.model.note_lost_user(self.rules, inst, value);
            }
        }
    }
}
