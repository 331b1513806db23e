//! The one pass over every instruction. It records uses and effects, and picks out the few
//! instructions that may be worth moving, so that the rest cost nothing more.

use super::folding::is_rematerialised;
use super::{
    BlockId, Fingerprint, Kind, Model, Order, Price, Role, Rules, Traits, main_type, targets,
};
use crate::Technique;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::ir::{ExceptionTableItem, Function, Inst, Opcode, Value};

/// Why an instruction may be worth moving.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Motive {
    /// It has a twin, or may give the same value in the next iteration.
    Repeated,
    /// It may have a twin on the other side of a block parameter.
    Translated,
    /// Only other blocks need it.
    Remote,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Lead {
    pub(crate) inst: Inst,
    pub(crate) motive: Motive,
    pub(crate) weight: Price,
}

/// An instruction as an expression, whether or not its result is a pure function of its operands.
#[derive(Clone, Copy)]
struct Reading {
    traits: Traits,
    price: Price,
    has_constant_operand: bool,
}

/// Calls `visit` for each value that `inst` uses.
#[inline]
pub(crate) fn for_each_use(func: &Function, inst: Inst, mut visit: impl FnMut(Value, Role)) {
    let dfg = &func.dfg;
    for &operand in dfg.inst_args(inst) {
        visit(operand, Role::Operand);
    }
    if !dfg.insts[inst].opcode().is_branch() {
        return;
    }
    for call in targets(func, inst) {
        for argument in call.args(&dfg.value_lists).filter_map(|arg| arg.as_value()) {
            visit(argument, Role::Argument);
        }
    }
    if let Some(table) = dfg.insts[inst].exception_table() {
        for item in dfg.exception_tables[table].items() {
            if let ExceptionTableItem::Context(context) = item {
                visit(context, Role::Operand);
            }
        }
    }
}

/// Whether `inst` uses `value` now, as a use list's entry does not promise.
pub(crate) fn uses_value(func: &Function, inst: Inst, value: Value) -> bool {
    func.dfg.inst_values(inst).any(|used| used == value)
}

impl Model {
    pub(super) fn scan(
        &mut self,
        func: &Function,
        rules: &Rules,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        self.values.clear();
        self.leads.clear();
        self.deferred.clear();
        self.twins.reset(func.dfg.num_insts() / 2);
        self.size = 0;
        for block in self.graph.blocks() {
            let loop_start = self.loops.start(&self.graph, block);
            self.scan_params(func, rules, block, loop_start);
            for inst in func.layout.block_insts(self.graph[block].block) {
                meter.spend(1)?;
                self.size += 1;
                self.record(func, rules, inst, block, loop_start);
            }
        }
        self.confirm_deferred(func, rules, meter)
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
            if rules.allows(Technique::ParameterPruning)
                && let Some(only) = self.params.only_value(block, index)
            {
                // It is about to be replaced, so its users are read as they will be.
                let only = self.values[only];
                self.values.define(param, only.block, only.traits);
                continue;
            }
            let is_steady = loop_start.is_some_and(|start| {
                if start == self.graph[block].order {
                    return self.params.can_survive_iteration(block, index);
                }
                (self.params.inputs(block, index)).any(|input| self.keeps_value(input, start))
            });
            self.define_param(rules, param, block, is_steady);
            if loop_start == Some(self.graph[block].order) && rules.allows(Technique::Translation) {
                self.values[param].traits.is_steady_after_loop = self.enters_steady(block, index);
            }
        }
    }

    /// Whether a header's parameter is given a value that is steady in the loop around.
    fn enters_steady(&self, header: BlockId, index: usize) -> bool {
        let graph = &self.graph;
        let entries = graph
            .predecessors(header)
            .iter()
            .map(|&edge| graph[edge].from);
        let mut entries = entries.zip(self.params.inputs(header, index));
        entries
            .find(|&(from, _)| from < header)
            .is_some_and(|(from, input)| {
                let start = self.loops.start(graph, from);
                start.is_some_and(|start| self.keeps_value(input, start))
            })
    }

    pub(crate) fn define_param(
        &mut self,
        rules: &Rules,
        param: Value,
        block: BlockId,
        is_steady: bool,
    ) {
        let translates = rules.allows(Technique::Translation);
        let traits = Traits {
            fingerprint: Fingerprint::opaque(param),
            is_steady: is_steady && translates,
            follows_param: translates && self.graph.predecessors(block).len() > 1,
            ..Traits::default()
        };
        self.values.define(param, block, traits);
    }

    /// Whether `value` can be the same in successive iterations of the loop that starts at `start`.
    #[inline]
    pub(crate) fn is_steady(&self, value: Value, start: Order) -> bool {
        let info = &self.values[value];
        let (traits, order) = (info.traits, self.graph[info.block].order);
        traits.is_constant
            | traits.is_steady
            | (order < start)
            | (traits.is_steady_after_loop & (order != start))
    }

    /// As `is_steady`, but a constant into a join is a flag or a reset rather than a kept value.
    pub(crate) fn keeps_value(&self, value: Value, start: Order) -> bool {
        !self.values[value].traits.is_constant && self.is_steady(value, start)
    }

    /// Takes in an instruction that the rewriter has added.
    pub(crate) fn add_inst(&mut self, func: &Function, rules: &Rules, inst: Inst, block: BlockId) {
        let loop_start = self.loops.start(&self.graph, block);
        self.record(func, rules, inst, block, loop_start);
    }

    #[inline(always)]
    fn record(
        &mut self,
        func: &Function,
        rules: &Rules,
        inst: Inst,
        block: BlockId,
        loop_start: Option<Order>,
    ) {
        let data = &func.dfg.insts[inst];
        let kind = Kind::of(data.opcode());
        if kind == Kind::Constant {
            let value = func.dfg.first_result(inst);
            let traits = Traits {
                fingerprint: Fingerprint::operation(data, func.dfg.value_type(value)),
                is_constant: true,
                ..Traits::default()
            };
            return self.values.define(value, block, traits);
        }
        for_each_use(func, inst, |value, role| {
            self.values.add_use(value, inst, role);
        });
        self.graph[block].summary.add(&func.dfg, data, kind);
        self.graph[block].size += 1;
        let inherited = self.consider(func, rules, inst, kind, block, loop_start);
        for (index, &result) in func.dfg.inst_results(inst).iter().enumerate() {
            let traits = result_traits(inherited, kind, result, index);
            self.values.define(result, block, traits);
        }
    }

    /// Reads an instruction again after its operands have changed.
    pub(crate) fn reread(&mut self, func: &Function, rules: &Rules, inst: Inst, block: BlockId) {
        let kind = Kind::of(func.dfg.insts[inst].opcode());
        let loop_start = self.loops.start(&self.graph, block);
        let inherited = self.consider(func, rules, inst, kind, block, loop_start);
        for (index, &result) in func.dfg.inst_results(inst).iter().enumerate() {
            self.values[result].traits = result_traits(inherited, kind, result, index);
        }
    }

    /// Files the instruction under its fingerprint, and notes any reason to move it.
    #[inline(always)]
    fn consider(
        &mut self,
        func: &Function,
        rules: &Rules,
        inst: Inst,
        kind: Kind,
        block: BlockId,
        loop_start: Option<Order>,
    ) -> Traits {
        let opcode = func.dfg.insts[inst].opcode();
        let is_access = kind == Kind::Load || opcode == Opcode::Store;
        if !(kind.is_movable() || is_access) || is_access && !rules.options.load_motion {
            return Traits::default();
        }
        let reading = self.read(func, rules, inst, block, loop_start);
        let Traits { weight, .. } = reading.traits;
        if reading.traits.is_guarded
            || rules.respects_copies && is_rematerialised(opcode, reading.has_constant_operand)
        {
            return reading.traits;
        }
        if opcode == Opcode::Store {
            self.twins.insert(reading.traits.fingerprint, inst);
            return reading.traits;
        }
        let has_twin =
            weight >= rules.least_repeated && self.twins.insert(reading.traits.fingerprint, inst);
        let is_invariant =
            reading.traits.is_steady && weight >= rules.least_invariant && rules.is_for_speed();
        let lead = |motive| Lead {
            inst,
            motive,
            weight,
        };
        if has_twin || is_invariant || rules.chaos.is_some() {
            self.leads.push(lead(Motive::Repeated));
        } else if reading.traits.follows_param
            && (reading.price >= rules.least_remote || is_access && loop_start.is_some())
        {
            self.deferred.push(lead(Motive::Translated));
        }
        if kind == Kind::Pure && weight >= rules.least_remote {
            self.deferred.push(lead(Motive::Remote));
        }
        reading.traits
    }

    #[inline(always)]
    fn read(
        &self,
        func: &Function,
        rules: &Rules,
        inst: Inst,
        block: BlockId,
        loop_start: Option<Order>,
    ) -> Reading {
        let data = &func.dfg.insts[inst];
        let mut operands = func.dfg.inst_args(inst);
        if data.opcode() == Opcode::Store {
            operands = &operands[1..];
        }
        let ty = main_type(&func.dfg, inst);
        let price = rules.target.price(data.opcode(), ty, rules.objective);
        let mut traits = Traits {
            fingerprint: Fingerprint::operation(data, ty),
            weight: price,
            is_steady: loop_start.is_some(),
            ..Traits::default()
        };
        let mut has_constant_operand = false;
        for &operand in operands {
            let info = &self.values[operand];
            traits.fingerprint = traits.fingerprint.with(info.traits.fingerprint);
            if info.block == block {
                traits.weight = traits.weight + info.traits.weight;
            }
            traits.is_steady =
                traits.is_steady && loop_start.is_some_and(|start| self.is_steady(operand, start));
            traits.follows_param |= info.traits.follows_param;
            traits.is_guarded |= info.traits.is_guarded;
            has_constant_operand |= info.traits.is_constant;
        }
        Reading {
            traits,
            price,
            has_constant_operand,
        }
    }

    /// The fingerprint of a movable instruction, and whether it is steady in its innermost loop.
    pub(crate) fn traits_of(
        &self,
        func: &Function,
        rules: &Rules,
        inst: Inst,
        block: BlockId,
    ) -> Traits {
        let loop_start = self.loops.start(&self.graph, block);
        self.read(func, rules, inst, block, loop_start).traits
    }

    /// Turns into leads those deferred instructions that pass a test on their users or twins.
    pub(crate) fn confirm_deferred(
        &mut self,
        func: &Function,
        rules: &Rules,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        while let Some(lead) = self.deferred.pop() {
            meter.spend(1)?;
            let is_confirmed = func.layout.inst_block(lead.inst).is_some()
                && match lead.motive {
                    Motive::Remote => {
                        rules.allows(Technique::Sinking) && self.is_remote(func, lead.inst)
                    }
                    _ => self.translated_twin(func, lead.inst).is_some(),
                };
            if is_confirmed {
                self.leads.push(lead);
            }
        }
        Ok(())
    }

    /// Notes that the pure `inst` has lost a user, and may now be needed only elsewhere.
    pub(crate) fn note_lost_user(&mut self, rules: &Rules, inst: Inst, result: Value) {
        let weight = self.values[result].traits.weight;
        if weight >= rules.least_remote {
            let motive = Motive::Remote;
            self.deferred.push(Lead {
                inst,
                motive,
                weight,
            });
        }
    }

    fn is_remote(&self, func: &Function, inst: Inst) -> bool {
        let home = func.layout.inst_block(inst);
        let results = func.dfg.inst_results(inst).iter();
        let mut users = results.flat_map(|&result| self.values.users(result));
        users.all(|user| func.layout.inst_block(user) != home)
    }
}

#[inline]
fn result_traits(inherited: Traits, kind: Kind, result: Value, index: usize) -> Traits {
    let opaque = Traits {
        fingerprint: Fingerprint::opaque(result),
        is_guarded: kind == Kind::SpectreGuard || kind != Kind::Load && inherited.is_guarded,
        ..Traits::default()
    };
    match (kind, index) {
        (Kind::Pure, 0) => inherited,
        _ => opaque,
    }
}
