//! Replaces values by others, in one walk over the blocks that can see them.

use crate::clif::{self, Role, for_each_use};
use crate::flow::{BlockId, Graph};
use crate::marks::Marks;
use crate::memory::can_move;
use crate::opcodes::Kind;
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Function, Inst, Value};

#[derive(Default)]
pub(crate) struct Substitutes {
    /// A value that is computed from a replaced one stands for itself.
    values: Marks<Value, Value>,
    /// The blocks that define replaced values.
    homes: EntitySet<BlockId>,
}

impl Substitutes {
    /// `old` is defined in `home`, and `new` is not to be replaced in its turn.
    pub(crate) fn insert(&mut self, func: &mut Function, home: BlockId, old: Value, new: Value) {
        clif::move_labels(func, old, new);
        self.values.insert(old, new);
        self.homes.insert(home);
    }

    #[inline]
    pub(crate) fn resolve(&self, value: Value) -> Value {
        self.values.get(value).unwrap_or(value)
    }

    /// Carries out the replacements. A load whose address is derived anew loses `can_move`.
    pub(crate) fn apply(&mut self, func: &mut Function, graph: &Graph) {
        if self.homes.is_empty() {
            return;
        }
        let has_can_move = can_move::is_used(func);
        for block in graph.blocks() {
            if self.homes.contains(block) || self.homes.contains(graph[block].idom) {
                self.homes.insert(block);
                let mut cursor = func.layout.first_inst(graph[block].block);
                while let Some(inst) = cursor {
                    cursor = func.layout.next_inst(inst);
                    self.apply_to(func, inst, has_can_move);
                }
            }
        }
        self.values.clear();
        self.homes.clear();
    }

    #[inline(always)]
    fn apply_to(&mut self, func: &mut Function, inst: Inst, has_can_move: bool) {
        let (mut is_changed, mut is_rederived) = (false, false);
        for_each_use(func, inst, |value, role| {
            if let Some(new) = self.values.get(value) {
                is_changed |= new != value;
                is_rederived |= role == Role::Operand;
            }
        });
        if is_changed {
            clif::map_uses(func, inst, |value| self.resolve(value));
        }
        if is_rederived && has_can_move {
            match Kind::of(&func.dfg, &func.dfg.insts[inst]) {
                Kind::Load => can_move::revoke(func, inst),
                Kind::Call => {}
                _ => (func.dfg.inst_results(inst).iter()).for_each(|&v| self.values.insert(v, v)),
            }
        }
    }
}
