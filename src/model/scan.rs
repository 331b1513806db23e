//! The one pass over every instruction. It records uses and effects everywhere, but reads
//! instructions as expressions only where a move could be felt: in loops, and around costly work.

use super::values::operands;
use super::{BlockId, Fingerprint, Model, Order, Role, Traits, for_each_use};
use crate::Technique;
use crate::opcodes::{Kind, View};
use crate::rules::Rules;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::ir::{Function, Inst, Value};

/// How many instructions are scanned between two looks at the meter.
const BATCH: u32 = 256;

impl Model {
    pub(super) fn scan(
        &mut self,
        func: &Function,
        rules: &Rules,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        self.values.clear();
        self.polls.clear();
        self.redundant_params.clear();
        self.twins.reset(func.dfg.num_insts() / 4);
        for block in self.graph.blocks() {
            let loop_start = self.loops.start(&self.graph, block);
            self.graph[block].is_read |= rules.effort.is_thorough() || self.is_added(block);
            self.scan_params(func, rules, block, loop_start);
            self.scan_insts(func, rules, block, loop_start, meter)?;
        }
        self.confirm_deferred(func, rules, meter)
    }

    fn scan_insts(
        &mut self,
        func: &Function,
        rules: &Rules,
        block: BlockId,
        loop_start: Option<Order>,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let (raw, is_read) = (self.graph[block].block, self.graph[block].is_read);
        let around = self.graph[block].innermost_loop.expand();
        let (mut count, mut is_significant) = (0, false);
        let mut cursor = func.layout.first_inst(raw);
        while let Some(inst) = cursor {
            let view = View::of(&func.dfg, inst);
            self.record(func, view, block);
            if let Some(id) = around {
                self.polls.note(inst, view.opcode, view.kind, id);
            }
            if is_read {
                self.read(func, rules, view, block, loop_start);
            } else {
                is_significant |= rules.weight(&func.dfg, view) >= rules.effort.significant;
            }
            count += 1;
            if count % BATCH == 0 {
                meter.spend(BATCH as usize)?;
            }
            cursor = func.layout.next_inst(inst);
        }
        self.size += count as usize;
        meter.spend((count % BATCH) as usize)?;
        if is_significant {
            self.graph[block].is_read = true;
            for inst in func.layout.block_insts(raw) {
                meter.spend(1)?;
                self.reread(func, rules, inst, block);
            }
        }
        Ok(())
    }

    /// Takes in an instruction that the rewriter has added.
    pub(crate) fn add_inst(&mut self, func: &Function, rules: &Rules, inst: Inst, block: BlockId) {
        self.record(func, View::of(&func.dfg, inst), block);
        self.reread(func, rules, inst, block);
    }

    /// Notes the instruction's uses and effects, and defines its results as values of unknown make.
    #[inline(always)]
    fn record(&mut self, func: &Function, view: View, block: BlockId) {
        let (
            dfg,
            View {
                inst, data, kind, ..
            },
        ) = (&func.dfg, view);
        let mut is_guarded = kind == Kind::SpectreGuard;
        match kind {
            Kind::Constant => {
                let traits = Traits {
                    fingerprint: Fingerprint::operation(data),
                    is_constant: true,
                    ..Traits::default()
                };
                self.values.define(dfg.inst_results(inst)[0], block, traits);
                return;
            }
            Kind::Branch | Kind::Call => for_each_use(func, inst, |value, role| {
                self.values.add_use(value, inst, role);
            }),
            _ => {
                for &operand in operands(dfg, data) {
                    self.values.add_use(operand, inst, Role::Operand);
                    is_guarded |= self.values[operand].traits.is_guarded;
                }
            }
        }
        if kind == Kind::SpectreGuard {
            self.mark_guard_condition(func, operands(dfg, data)[0]);
        }
        let info = &mut self.graph[block];
        info.summary.add(dfg, data, kind);
        info.size += 1;
        for &result in dfg.inst_results(inst) {
            let traits = Traits {
                is_guarded: is_guarded && kind != Kind::Load,
                ..Traits::opaque(result)
            };
            self.values.define(result, block, traits);
        }
    }

    fn scan_params(
        &mut self,
        func: &Function,
        rules: &Rules,
        block: BlockId,
        loop_start: Option<Order>,
    ) {
        let params = func.dfg.block_params(self.graph[block].block);
        for (index, &param) in params.iter().enumerate() {
            if let Some(only) = self.params.only_value(block, index) {
                // It is about to be replaced, so its users are read as they will be.
                self.redundant_params.push((param, only));
                let only = self.values[only];
                self.values.define(param, only.block, only.traits);
                continue;
            }
            self.define_param(rules, param, block);
            let Some(start) = loop_start.filter(|_| rules.allows(Technique::Translation)) else {
                continue;
            };
            let mut traits = self.values[param].traits;
            if start == self.graph[block].order {
                traits.is_partially_invariant = self.params.can_survive_iteration(block, index);
                traits.is_invariant_if_skipped = self.enters_partially_invariant(block, index);
            } else {
                let mut inputs = self.params.inputs(block, index);
                traits.is_partially_invariant = inputs.any(|input| self.keeps_value(input, start));
            }
            self.values[param].traits = traits;
        }
    }

    /// Whether a header's parameter is given a value that is partially invariant in the loop around.
    fn enters_partially_invariant(&self, header: BlockId, index: usize) -> bool {
        let graph = &self.graph;
        let sources = graph.predecessors(header).iter().map(|&e| graph[e].from);
        let mut entries = sources.zip(self.params.inputs(header, index));
        entries
            .find(|&(from, _)| from < header)
            .is_some_and(|(from, input)| {
                let start = self.loops.start(graph, from);
                start.is_some_and(|start| self.keeps_value(input, start))
            })
    }

    pub(crate) fn define_param(&mut self, rules: &Rules, param: Value, block: BlockId) {
        let is_join = self.graph.predecessors(block).len() > 1;
        let traits = Traits {
            follows_param: is_join && rules.allows(Technique::Translation),
            ..Traits::opaque(param)
        };
        self.values.define(param, block, traits);
    }
}
