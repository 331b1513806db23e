//! Takes a chain of loads and arithmetic out of a loop, behind the value that it starts from.
//!
//! ```text
//!     v2 = load.i64 notrap can_move v0+8
//!     v3 = imul v1, v2        ; v1 has just left the loop, and has no other use
//!     v4 = load.i64 notrap can_move v0+16
//!     v5 = imul v3, v4
//! ```
//!
//! Each link frees the register that it takes, so there is nothing for the solver to weigh. A term
//! holds no load but its root, and so each link would otherwise be two problems.

use super::Editor;
use crate::clif::{definition, uses_value};
use crate::cost::frequency::UNCONDITIONAL_SHARE;
use crate::cost::{Price, RegisterClass};
use crate::flow::{BlockId, Flow, LoopId};
use crate::memory::{Hazard, Reads};
use crate::opcodes::Kind;
use crate::remark::Chain;
use cranelift_codegen::ir::{Inst, Opcode, Value};

impl Editor<'_> {
    /// `value` has taken the place of one in `home`.
    pub(crate) fn hoist_chain(&mut self, mut value: Value, home: BlockId) -> Option<Chain> {
        let (id, preheader) = self.preheader(home)?;
        self.is_outside(id, value).then_some(())?;
        let mut insts = Vec::new();
        // Arithmetic after the last load is one term, and left to the solver.
        let mut length = 0;
        while let Some((load, link)) = self.next_link(value, id) {
            insts.extend(load.into_iter().chain([link]));
            length = if load.is_some() { insts.len() } else { length };
            value = self.func.dfg.first_result(link);
        }
        self.steps += 4 * insts.len();
        insts.truncate(length);
        let (last, mut price) = (*insts.last()?, Price::FREE);
        for inst in insts {
            price = price + self.rules.price(&self.func.dfg, inst);
            self.relocate(inst, preheader);
        }
        self.moves.expressions += 1;
        self.moves.loads += 1;
        let result = self.func.dfg.first_result(last);
        self.scratch.users.extend(self.model.values.users(result));
        self.reread_users();
        let flow = &self.model.flow;
        Some(Chain {
            last,
            from: flow.graph[home].block,
            to: flow.graph[preheader].block,
            saving: price.times(flow.runs_per_call(home) - flow.runs_per_call(preheader)),
        })
    }

    /// The innermost loop that has `home`, and the only block in front of it.
    fn preheader(&self, home: BlockId) -> Option<(LoopId, BlockId)> {
        let (rules, Flow { graph, loops, .. }) = (self.rules, &self.model.flow);
        let id = graph[home].innermost_loop.expand()?;
        let mut entries = loops.entries(graph, id);
        let from = graph[entries.next().filter(|_| entries.next().is_none())?].from;
        let is_suited = loops.is_innermost(id)
            && loops[id].is_natural
            && self.func.dfg.insts[graph[from].terminator].opcode() == Opcode::Jump
            && rules.speculates
            && rules.is_for_speed()
            && rules.options.load_motion;
        let pays = graph[home].frequency > graph[from].frequency;
        (is_suited && rules.noise.decide(pays, 1)).then_some((id, from))
    }

    /// Whether `block` runs on nearly every trip of the loop.
    fn is_usual(&self, id: LoopId, block: BlockId) -> bool {
        let flow = &self.model.flow;
        flow.graph[block].innermost_loop.expand() == Some(id)
            && (self.rules.noise).decide(flow.share(block) >= UNCONDITIONAL_SHARE, 1)
    }

    fn is_outside(&self, id: LoopId, value: Value) -> bool {
        let flow = &self.model.flow;
        !flow
            .loops
            .contains(&flow.graph, id, self.model.values[value].block)
    }

    /// The only user of `value`, with the load that it needs, if both could stand in front of the loop.
    fn next_link(&self, value: Value, id: LoopId) -> Option<(Option<Inst>, Inst)> {
        let (func, dfg, values) = (&*self.func, &self.func.dfg, &self.model.values);
        let may_move = |inst: Inst| {
            (self.model.flow.graph.block_of(func, inst))
                .is_some_and(|block| self.is_usual(id, block))
                && dfg.inst_results(inst).len() == 1
                && !values[dfg.first_result(inst)].traits.is_guarded
                && !func.debug_tags.has(inst)
                && !self.model.pinned.contains(&inst)
                && !values.belongs_with_users(func, self.rules, inst)
        };
        let mut users = values
            .some_users(func, value)
            .filter(|_| values[value].uses() == 1);
        let link = users.find(|&user| uses_value(func, user, value))?;
        let registers = |value| RegisterClass::of(dfg.value_type(value));
        (self.rules.kind(dfg, link) == Kind::Pure
            && may_move(link)
            && registers(dfg.first_result(link)) == registers(value))
        .then_some(())?;
        let operands = dfg.inst_args(link).iter().copied();
        let mut inside = operands.filter(|&other| other != value && !self.is_outside(id, other));
        let Some(loaded) = inside.next() else {
            return Some((None, link));
        };
        let load = definition(dfg, loaded).filter(|_| inside.next().is_none())?;
        let is_free = Hazard::of(self.rules, dfg, load) == Hazard::OtherAddress
            && values[loaded].uses() == 1
            && may_move(load)
            && self.is_outside(id, dfg.inst_args(load)[0])
            && !values[dfg.inst_args(load)[0]].traits.is_guarded
            && !(self.model.flow.loops[id].possible).may_clobber(Reads::of(dfg, &dfg.insts[load]));
        is_free.then_some((Some(load), link))
    }

    fn relocate(&mut self, inst: Inst, to: BlockId) {
        self.func.layout.remove_inst(inst);
        (self.func.layout).insert_inst(inst, self.model.flow.graph[to].terminator);
        self.model.move_inst(self.func, self.rules, inst, to);
    }
}
