//! Tells, at a small part of the price of a model, whether a large function has anything to gain.
//! Most have not: an earlier compiler has been over them, or their loops write what they read.

use super::values::operands;
use super::{BlockId, Graph, Hazard, LoopId, Loops, Order, Reads, Summary};
use crate::cost::Price;
use crate::cost::effort::least_felt;
use crate::opcodes::{Kind, View};
use crate::rules::Rules;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Function, Inst, Opcode, Value};
use rustc_hash::FxHashSet;

#[derive(Default)]
pub(crate) struct Triage {
    /// By value, if it is defined in a loop: the function's stamp, and the latest block that
    /// computes any part of it that cannot move.
    levels: Vec<(u32, Order)>,
    stamp: u32,
    loops: Vec<Tally>,
    /// Loads from an invariant address that may trap, and so can only leave a loop that spares them
    /// or writes their very word.
    trapping_loads: Vec<(LoopId, Inst)>,
    /// The words at an invariant address that each loop writes.
    written: FxHashSet<(LoopId, Word)>,
}

type Word = (Value, Option<i32>);

/// What a loop's own blocks hold.
#[derive(Clone, Copy, Default)]
struct Tally {
    effects: Summary,
    instructions: usize,
    /// The pure work and the checks that are the same in every iteration.
    invariant: Price,
}

impl Triage {
    pub(crate) fn finds_promise(
        &mut self,
        func: &Function,
        (graph, loops): (&Graph, &Loops),
        rules: &Rules,
        meter: &mut Meter,
    ) -> Result<bool, Exhausted> {
        if rules.effort.is_thorough() || rules.effort.models_every_loop && loops.len() > 0 {
            return Ok(true);
        }
        self.start(func, loops);
        let mut has_significant = [false; 256];
        for block in graph.blocks() {
            let around = graph[block].innermost_loop.expand();
            // A slow path is where work can go, and where an operand may change without harm.
            if graph[block].is_cold && loops.is_in_small_loop(graph, block) {
                return Ok(true);
            }
            if let Some(id) = around {
                self.level_params(func, (graph, loops), id, block);
            }
            let mut cursor = func.layout.first_inst(graph[block].block);
            while let Some(inst) = cursor {
                meter.spend(1)?;
                let view = View::of(&func.dfg, inst);
                // Outside loops, costly work needs a twin, or a loop to sink into.
                if rules.weight(&func.dfg, view) >= rules.effort.significant {
                    let seen = &mut has_significant[view.opcode as usize];
                    if std::mem::replace(seen, true) || graph[block].is_read {
                        return Ok(true);
                    }
                }
                if around.is_some_and(|id| {
                    self.may_leave(func, (graph, loops), rules, (id, block), view)
                }) {
                    return Ok(true);
                }
                cursor = func.layout.next_inst(inst);
            }
        }
        let may_leave = |&(id, load): &(LoopId, Inst)| {
            let reads = Reads::of(&func.dfg, &func.dfg.insts[load]);
            !self.loops[id.index()].effects.may_clobber(reads)
                || self.written.contains(&(id, word(func, load)))
        };
        let is_felt = |tally: &Tally| {
            tally.invariant > Price::FREE && tally.invariant >= least_felt(tally.instructions)
        };
        Ok(self.loops.iter().any(is_felt) || self.trapping_loads.iter().any(may_leave))
    }

    /// A header's parameter that every back edge hands on as it is comes from in front of the loop.
    fn level_params(
        &mut self,
        func: &Function,
        (graph, loops): (&Graph, &Loops),
        id: LoopId,
        block: BlockId,
    ) {
        let (info, is_header) = (&graph[block], loops[id].header == block);
        let params = func.dfg.block_params(info.block);
        let start = if is_header {
            graph[info.idom].order
        } else {
            info.order
        };
        for &param in params {
            self.levels[param.index()] = (self.stamp, start);
        }
        let edges = graph.predecessors(block).iter().filter(|_| is_header);
        for &edge in edges.filter(|&&edge| graph[edge].from >= block) {
            for (argument, &param) in graph
                .call(func, edge)
                .args(&func.dfg.value_lists)
                .zip(params)
            {
                if argument.as_value() != Some(param) {
                    self.levels[param.index()].1 = info.order;
                }
            }
        }
    }

    fn start(&mut self, func: &Function, loops: &Loops) {
        self.stamp = self.stamp.wrapping_add(1);
        if self.stamp == 0 {
            self.levels.clear();
            self.stamp = 1;
        }
        if self.levels.len() < func.dfg.num_values() {
            self.levels.resize(func.dfg.num_values(), (0, Order::FIRST));
        }
        self.loops.clear();
        self.loops.resize(loops.len(), Tally::default());
        self.written.clear();
        self.trapping_loads.clear();
    }

    /// Follows one instruction of a loop, and tells whether it is an invariant worth having.
    #[inline(always)]
    fn may_leave(
        &mut self,
        func: &Function,
        (graph, loops): (&Graph, &Loops),
        rules: &Rules,
        (id, block): (LoopId, BlockId),
        view: View,
    ) -> bool {
        let (
            dfg,
            View {
                inst, data, kind, ..
            },
        ) = (&func.dfg, view);
        if matches!(kind, Kind::Constant | Kind::Branch) {
            return false;
        }
        let start = graph[loops[id].header].order;
        let tally = &mut self.loops[id.index()];
        tally.effects.add(dfg, data, kind);
        tally.instructions += 1;
        if view.opcode == Opcode::Store && self.level(word(func, inst).0) < start {
            self.written.insert((id, word(func, inst)));
        }
        let levels = operands(dfg, data)
            .iter()
            .map(|&operand| self.level(operand));
        let level = levels.fold(Order::FIRST, Order::max);
        for &result in dfg.inst_results(inst) {
            let level = if kind == Kind::Pure {
                level
            } else {
                graph[block].order
            };
            self.levels[result.index()] = (self.stamp, level);
        }
        if level >= start {
            return false;
        }
        match kind {
            Kind::Load if Hazard::of(dfg, data) == Hazard::Traps => {
                self.trapping_loads.push((id, inst));
                false
            }
            Kind::Load => true,
            Kind::Pure | Kind::Trapping if !is_often_free(view.opcode) => {
                let tally = &mut self.loops[id.index()];
                tally.invariant = tally.invariant + rules.weight(dfg, view);
                false
            }
            _ => false,
        }
    }

    fn level(&self, value: Value) -> Order {
        match self.levels[value.index()] {
            (stamp, level) if stamp == self.stamp => level,
            _ => Order::FIRST,
        }
    }
}

/// The address and offset of a load or a store.
fn word(func: &Function, access: Inst) -> Word {
    let data = &func.dfg.insts[access];
    let operands = operands(&func.dfg, data);
    (operands[operands.len() - 1], data.load_store_offset())
}

/// What lowering mostly folds, or the e-graph copies on purpose.
fn is_often_free(opcode: Opcode) -> bool {
    use Opcode as O;
    matches!(
        opcode,
        O::Iadd
            | O::Isub
            | O::Band
            | O::Bor
            | O::Bxor
            | O::Bnot
            | O::Ishl
            | O::Icmp
            | O::Uextend
            | O::Ireduce
    )
}
