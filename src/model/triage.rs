//! Tells, at a small part of the price of a model, whether a large function has anything to gain.
//! Most have not: an earlier compiler has been over them, or their loops write what they read.

use super::values::operands;
use super::{BlockId, Graph, Hazard, Kind, LoopId, Loops, Order, Reads, Rules, Summary, View};
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Function, Opcode, Value};

#[derive(Default)]
pub(crate) struct Triage {
    /// By value, if it is defined in a loop: the function's stamp, and the latest block that
    /// computes any part of it that cannot move.
    levels: Vec<(u32, Order)>,
    stamp: u32,
    /// By loop: what its own blocks may do.
    effects: Vec<Summary>,
    /// Loads from an invariant address that may trap, and so can only leave a loop that spares them.
    trapping_loads: Vec<(LoopId, Reads)>,
}

impl Triage {
    pub(crate) fn finds_promise(
        &mut self,
        func: &Function,
        (graph, loops): (&Graph, &Loops),
        rules: &Rules,
        meter: &mut Meter,
    ) -> Result<bool, Exhausted> {
        if rules.is_thorough() || rules.models_every_loop && loops.len() > 0 {
            return Ok(true);
        }
        self.start(func, loops);
        let mut has_notable = [false; 256];
        for block in graph.blocks() {
            let around = graph[block].innermost_loop.expand();
            // A slow path is where work can go, and where an operand may change without harm.
            if graph[block].is_cold && loops.is_in_small_loop(graph, block) {
                return Ok(true);
            }
            for &param in func
                .dfg
                .block_params(graph[block].block)
                .iter()
                .filter(|_| around.is_some())
            {
                self.levels[param.index()] = (self.stamp, graph[block].order);
            }
            let mut cursor = func.layout.first_inst(graph[block].block);
            while let Some(inst) = cursor {
                meter.spend(1)?;
                let view = View::of(&func.dfg, inst);
                // Outside loops, costly work needs a twin, or a loop to sink into.
                if rules.weight(&func.dfg, view) >= rules.notable {
                    let seen = &mut has_notable[view.opcode as usize];
                    if std::mem::replace(seen, true) || graph[block].is_read {
                        return Ok(true);
                    }
                }
                if around.is_some_and(|id| self.may_leave(func, (graph, loops), id, block, view)) {
                    return Ok(true);
                }
                cursor = func.layout.next_inst(inst);
            }
        }
        let is_spared =
            |&(id, reads): &(LoopId, Reads)| !self.effects[id.index()].may_clobber(reads);
        Ok(self.trapping_loads.iter().any(is_spared))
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
        self.effects.clear();
        self.effects.resize(loops.len(), Summary::default());
        self.trapping_loads.clear();
    }

    /// Follows one instruction of a loop, and tells whether it is an invariant worth having.
    #[inline(always)]
    fn may_leave(
        &mut self,
        func: &Function,
        (graph, loops): (&Graph, &Loops),
        id: LoopId,
        block: BlockId,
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
        self.effects[id.index()].add(dfg, data, kind);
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
        if level >= graph[loops[id].header].order {
            return false;
        }
        match kind {
            Kind::Load if Hazard::of(dfg, data) == Hazard::Traps => {
                self.trapping_loads.push((id, Reads::of(dfg, data)));
                false
            }
            Kind::Load => true,
            Kind::Pure | Kind::Trapping => loops[id].is_small() && !is_often_free(view.opcode),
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
