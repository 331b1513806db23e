//! The one pass over every instruction. It counts uses and sums up effects everywhere, but lists
//! uses and reads instructions as expressions only in the scope.

use super::{Fingerprint, Model, Traits};
use crate::Technique;
use crate::clif::{Role, for_each_use, operands};
use crate::flow::{BlockId, Order};
use crate::opcodes::{Kind, View};
use crate::rules::Rules;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::ir::{Function, Inst, Value};

impl Model {
    pub(super) fn scan(
        &mut self,
        func: &Function,
        rules: &Rules,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        self.values.clear();
        self.polls.clear();
        self.twins.reset(self.flow.graph.length() / 4);
        for block in self.flow.graph.blocks() {
            meter.spend(self.flow.graph[block].length as usize)?;
            let loop_start = self.flow.loops.start(&self.flow.graph, block);
            self.scan_params(func, rules, block, loop_start);
            self.scan_insts(func, rules, block, loop_start);
        }
        self.confirm_deferred(func, rules, meter)
    }

    fn scan_insts(
        &mut self,
        func: &Function,
        rules: &Rules,
        block: BlockId,
        loop_start: Option<Order>,
    ) {
        let (info, is_read) = (&self.flow.graph[block], self.scope.has_block(block));
        let around = (info.innermost_loop.expand())
            .filter(|&id| self.scope.has_nest(self.flow.loops[id].outer));
        for inst in func.layout.block_insts(info.block) {
            let view = rules.view(&func.dfg, inst);
            self.record(func, view, block, is_read || around.is_some());
            if let Some(id) = around {
                self.polls.note(func, view, id, self.flow.loops[id].outer);
                if matches!(view.kind, Kind::Store | Kind::Call) {
                    self.writes.add(id, inst);
                }
            }
            if is_read {
                self.read(func, rules, view, block, loop_start);
            }
        }
    }

    /// Takes in an instruction that the rewriter has added.
    pub(crate) fn add_inst(&mut self, func: &Function, rules: &Rules, inst: Inst, block: BlockId) {
        let view = rules.view(&func.dfg, inst);
        self.record(func, view, block, true);
        if let Some(id) = self.flow.graph[block].innermost_loop.expand() {
            self.polls.note(func, view, id, self.flow.loops[id].outer);
        }
        self.reread(func, rules, inst, block);
    }

    /// Notes that the rewriter has moved `inst`, which has one result, to `block`.
    pub(crate) fn move_inst(&mut self, func: &Function, rules: &Rules, inst: Inst, block: BlockId) {
        let (view, result) = (rules.view(&func.dfg, inst), func.dfg.first_result(inst));
        self.values[result].block = block;
        self.values[result].traits = Traits::opaque(result);
        (self.flow.graph[block].summary).add(&func.dfg, view.data, view.kind);
        self.reread(func, rules, inst, block);
    }

    /// Notes the instruction's uses and effects, and defines its results as values of unknown make.
    #[inline(always)]
    fn record(&mut self, func: &Function, view: View, block: BlockId, is_in_scope: bool) {
        let (
            dfg,
            View {
                inst, data, kind, ..
            },
        ) = (&func.dfg, view);
        let (mut is_guarded, mut has_users_listed) = (kind == Kind::SpectreGuard, is_in_scope);
        match kind {
            Kind::Constant => {
                let traits = Traits {
                    fingerprint: Fingerprint::of(data, []),
                    is_constant: true,
                    ..Traits::default()
                };
                let result = dfg.inst_results(inst)[0];
                self.values.define(result, block, traits);
                self.values[result].has_users_listed = is_in_scope;
                return;
            }
            Kind::Branch | Kind::Call | Kind::ReadingCall => {
                for_each_use(func, inst, |value, role| {
                    self.values.count_use(value, inst, role, is_in_scope);
                })
            }
            _ => {
                for &operand in operands(dfg, data) {
                    has_users_listed |=
                        self.values
                            .count_use(operand, inst, Role::Operand, is_in_scope);
                    is_guarded |= self.values[operand].traits.is_guarded;
                }
            }
        }
        if kind == Kind::SpectreGuard {
            self.values
                .mark_guard_condition(func, operands(dfg, data)[0]);
        }
        self.flow.graph[block].summary.add(dfg, data, kind);
        for &result in dfg.inst_results(inst) {
            let traits = Traits {
                is_guarded: is_guarded && kind != Kind::Load,
                ..Traits::opaque(result)
            };
            self.values.define(result, block, traits);
            self.values[result].has_users_listed =
                is_in_scope || has_users_listed && kind != Kind::Load;
        }
    }

    fn scan_params(
        &mut self,
        func: &Function,
        rules: &Rules,
        block: BlockId,
        loop_start: Option<Order>,
    ) {
        let params = func.dfg.block_params(self.flow.graph[block].block);
        for (index, &param) in params.iter().enumerate() {
            self.define_param(rules, param, block);
            let is_read = self.scope.has_block(block);
            self.values[param].has_users_listed = is_read || loop_start.is_some();
            let Some(start) =
                loop_start.filter(|_| is_read && rules.allows(Technique::Translation))
            else {
                continue;
            };
            let mut traits = self.values[param].traits;
            if start == self.flow.graph[block].order {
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
        let graph = &self.flow.graph;
        let sources = graph.predecessors(header).iter().map(|&e| graph[e].from);
        let mut entries = sources.zip(self.params.inputs(header, index));
        entries
            .find(|&(from, _)| from < header)
            .is_some_and(|(from, input)| {
                let start = self.flow.loops.start(graph, from);
                start.is_some_and(|start| self.keeps_value(input, start))
            })
    }

    pub(crate) fn define_param(&mut self, rules: &Rules, param: Value, block: BlockId) {
        let is_join = self.flow.graph.predecessors(block).len() > 1;
        let traits = Traits {
            follows_param: is_join && rules.allows(Technique::Translation),
            ..Traits::opaque(param)
        };
        self.values.define(param, block, traits);
    }
}
