//! A loop takes as long as the greater of its throughput and its longest carried chain. A chain
//! through memory waits, on every trip, for a store to reach the load that follows it:
//!
//! ```text
//! block1:
//!     v1 = load.f64 v0
//!     v2 = fadd v1, v9
//!     store v2, v0        ; the next trip's load waits for this
//! ```

use super::{LoopId, Model, definition};
use crate::cost::Price;
use crate::cost::instructions::{forwarding_latency, issue_time, latency};
use crate::opcodes::Kind;
use cranelift_codegen::ir::{Function, Inst, Value};

/// How many values one search may visit. A longer chain hides the wait.
const MOST_VALUES: u32 = 48;

impl Model {
    /// The cycles that each trip of the loop `id` would save if `load` took its value from `store`.
    pub(crate) fn stall(&self, func: &Function, id: LoopId, load: Inst, store: Inst) -> Price {
        let (dfg, header) = (&func.dfg, self.loops[id].header);
        let chain = |from, to| self.chain(func, id, from, to, &mut { MOST_VALUES });
        let loaded = dfg.first_result(load);
        let Some(in_registers) = chain(loaded, dfg.inst_args(store)[0]) else {
            return Price::FREE;
        };
        let edges = self.graph.predecessors(header).iter();
        let back_edge = edges
            .copied()
            .find(|&edge| self.loops.contains(&self.graph, id, self.graph[edge].from));
        let params = dfg
            .block_params(self.graph[header].block)
            .iter()
            .take(MOST_VALUES as usize);
        let others =
            params.filter_map(|&param| chain(param, self.translate(func, back_edge?, param)?));
        let without = others.fold(
            in_registers.max(issue_time(
                self.loops[id].own_work + self.loops[id].inner_work,
            )),
            Price::max,
        );
        (in_registers + forwarding_latency(dfg.value_type(loaded))).minus(without)
    }

    /// The latency of the longest way from `from` to `to` within one trip, if there is one.
    fn chain(
        &self,
        func: &Function,
        id: LoopId,
        from: Value,
        to: Value,
        fuel: &mut u32,
    ) -> Option<Price> {
        let block = self.values[to].block;
        if from == to {
            return Some(Price::FREE);
        }
        if self.graph[block].order < self.graph[self.values[from].block].order {
            return None;
        }
        *fuel = fuel.checked_sub(1)?;
        let Some(inst) = definition(&func.dfg, to) else {
            let edges = self
                .graph
                .predecessors(block)
                .iter()
                .filter(|_| block != self.loops[id].header);
            let inputs = edges.filter_map(|&edge| self.translate(func, edge, to));
            return inputs
                .filter_map(|input| self.chain(func, id, from, input, fuel))
                .max();
        };
        let opcode = func.dfg.insts[inst].opcode();
        let operands = func
            .dfg
            .inst_args(inst)
            .iter()
            .filter(|_| Kind::of_opcode(opcode).is_movable());
        let longest = operands
            .filter_map(|&operand| self.chain(func, id, from, operand, fuel))
            .max()?;
        Some(longest + latency(opcode))
    }
}
