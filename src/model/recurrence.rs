//! A loop takes as long as the greater of its throughput and its longest carried chain. A chain
//! through memory waits, on every trip, for a store to reach the load that follows it:
//!
//! ```text
//! block1:
//!     v1 = load.f64 v0
//!     v2 = fadd v1, v9
//!     store v2, v0        ; the next trip's load waits for this
//! ```

use crate::clif::{defining_block, definition};
use crate::cost::Price;
use crate::cost::instructions::{forwarding_latency, issue_time, latency};
use crate::flow::{BlockId, Flow, LoopId};
use crate::opcodes::Kind;
use cranelift_codegen::ir::{Function, Inst, Value};

/// How many values one search may visit. A longer chain hides the wait.
const MOST_VALUES: u32 = 48;
const MOST_PARAMS: usize = 16;

/// The cycles that each trip of the loop `id` would save if `load` took its value from `store`. A
/// trip executes `work` instructions.
pub(crate) fn stall(
    func: &Function,
    flow: &Flow,
    id: LoopId,
    work: f64,
    [load, store]: [Inst; 2],
) -> Price {
    let (dfg, graph, header) = (&func.dfg, &flow.graph, flow.loops[id].header);
    let chains = Chains { func, flow, header };
    let chain = |from, to| chains.longest(from, to, &mut { MOST_VALUES });
    let loaded = dfg.first_result(load);
    let Some(in_registers) = chain(loaded, dfg.inst_args(store)[0]) else {
        return Price::FREE;
    };
    let mut edges = graph.predecessors(header).iter().copied();
    let back_edge = edges.find(|&edge| flow.loops.contains(graph, id, graph[edge].from));
    let params = dfg
        .block_params(graph[header].block)
        .iter()
        .take(MOST_PARAMS);
    let others =
        params.filter_map(|&param| chain(param, graph.translate(func, back_edge?, param)?));
    let without = others.fold(in_registers.max(issue_time(work)), Price::max);
    (in_registers + forwarding_latency(dfg.value_type(loaded))).minus(without)
}

struct Chains<'a> {
    func: &'a Function,
    flow: &'a Flow,
    header: BlockId,
}

impl Chains<'_> {
    /// The latency of the longest way from `from` to `to` within one trip, if there is one.
    fn longest(&self, from: Value, to: Value, fuel: &mut u32) -> Option<Price> {
        let (func, graph) = (self.func, &self.flow.graph);
        let home = |value| defining_block(func, value).map(|block| graph.id(block));
        let block = home(to)?;
        if from == to {
            return Some(Price::FREE);
        } else if graph[block].order < graph[home(from)?].order {
            return None;
        }
        let Some(inst) = definition(&func.dfg, to) else {
            *fuel = fuel.checked_sub(1)?;
            let edges = graph
                .predecessors(block)
                .iter()
                .filter(|_| block != self.header);
            let inputs = edges.filter_map(|&edge| graph.translate(func, edge, to));
            return inputs
                .filter_map(|input| self.longest(from, input, fuel))
                .max();
        };
        let opcode = func.dfg.insts[inst].opcode();
        *fuel = fuel
            .checked_sub(1)
            .filter(|_| Kind::of_opcode(opcode).is_movable())?;
        let operands = func.dfg.inst_args(inst).iter();
        let longest = operands
            .filter_map(|&operand| self.longest(from, operand, fuel))
            .max()?;
        Some(longest + latency(opcode))
    }
}
