//! Facts about each value, and the list of its users.

use super::{BlockId, Fingerprint, Graph};
use crate::cost::Price;
use cranelift_codegen::entity::packed_option::PackedOption;
use cranelift_codegen::entity::{EntityRef, PrimaryMap, entity_impl};
use cranelift_codegen::ir::{
    DataFlowGraph, ExceptionTableItem, Function, Inst, InstructionData, Value,
};
use std::ops::{Index, IndexMut};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct UseId(u32);
entity_impl!(UseId);

/// How an instruction uses a value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Operand,
    /// It only hands the value on to a block parameter.
    Argument,
}

/// What a value inherits from the values that it is computed from.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traits {
    pub(crate) fingerprint: Fingerprint,
    /// Roughly what the value costs, with the pure work in its block that leads up to it.
    pub(crate) weight: Price,
    pub(crate) is_constant: bool,
    /// It is the same in every iteration of its innermost loop.
    pub(crate) is_invariant: bool,
    /// It can stay the same from one iteration of its innermost loop to the next.
    pub(crate) is_partially_invariant: bool,
    /// It is an inner loop's parameter, which keeps its value if that loop does not iterate.
    pub(crate) is_invariant_if_skipped: bool,
    /// It is a parameter at a join, or a pure function of one.
    pub(crate) follows_param: bool,
    /// It depends on a `select_spectre_guard`.
    pub(crate) is_guarded: bool,
}

impl Traits {
    /// Of a value that is not known as a function of others.
    #[inline]
    pub(super) fn opaque(value: Value) -> Self {
        Self {
            fingerprint: Fingerprint::opaque(value),
            ..Self::default()
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ValueInfo {
    pub(crate) block: BlockId,
    pub(crate) traits: Traits,
    /// Whether it is the condition of a Spectre guard, or a part of one.
    pub(crate) is_guard_condition: bool,
    pub(crate) operand_uses: u32,
    pub(crate) argument_uses: u32,
    latest_use: PackedOption<UseId>,
}

impl ValueInfo {
    fn new(block: BlockId, traits: Traits) -> Self {
        Self {
            block,
            traits,
            is_guard_condition: false,
            operand_uses: 0,
            argument_uses: 0,
            latest_use: None.into(),
        }
    }

    pub(crate) fn uses(&self) -> u32 {
        self.operand_uses + self.argument_uses
    }
}

#[derive(Default)]
pub(crate) struct Values {
    /// Never cleared: an entry is written at the value's definition, before it is read.
    infos: Vec<ValueInfo>,
    uses: PrimaryMap<UseId, (Inst, PackedOption<UseId>)>,
}

impl Values {
    pub(crate) fn clear(&mut self) {
        self.uses.clear();
    }

    #[inline]
    pub(crate) fn define(&mut self, value: Value, block: BlockId, traits: Traits) {
        if self.infos.len() <= value.index() {
            self.grow(value);
        }
        self[value] = ValueInfo::new(block, traits);
    }

    #[cold]
    fn grow(&mut self, value: Value) {
        let unused = ValueInfo::new(Graph::ENTRY, Traits::default());
        self.infos.resize(value.index() + 256, unused);
    }

    #[inline]
    pub(crate) fn add_use(&mut self, value: Value, user: Inst, role: Role) {
        let info = &mut self.infos[value.index()];
        match role {
            Role::Operand => info.operand_uses += 1,
            Role::Argument => info.argument_uses += 1,
        }
        info.latest_use = self.uses.push((user, info.latest_use)).into();
    }

    pub(crate) fn drop_use(&mut self, value: Value, role: Role) {
        let info = &mut self[value];
        match role {
            Role::Operand => info.operand_uses -= 1,
            Role::Argument => info.argument_uses -= 1,
        }
    }

    /// Every instruction that has used the value, latest first, once for each use. Some may since
    /// have been removed or given other operands; the counts are exact.
    pub(crate) fn users(&self, value: Value) -> impl Iterator<Item = Inst> {
        let first = self[value].latest_use.expand();
        std::iter::successors(first, |&id| self.uses[id].1.expand()).map(|id| self.uses[id].0)
    }
}

impl Index<Value> for Values {
    type Output = ValueInfo;
    fn index(&self, value: Value) -> &ValueInfo {
        &self.infos[value.index()]
    }
}

impl IndexMut<Value> for Values {
    fn index_mut(&mut self, value: Value) -> &mut ValueInfo {
        &mut self.infos[value.index()]
    }
}

/// An instruction's operands. The common formats are matched here, where they can be inlined.
#[inline(always)]
pub(super) fn operands<'a>(dfg: &'a DataFlowGraph, data: &'a InstructionData) -> &'a [Value] {
    use InstructionData as Data;
    match data {
        Data::Binary { args, .. } | Data::IntCompare { args, .. } | Data::Store { args, .. } => {
            args
        }
        Data::Unary { arg, .. } | Data::Load { arg, .. } | Data::Brif { arg, .. } => {
            std::slice::from_ref(arg)
        }
        _ => data.arguments(&dfg.value_lists),
    }
}

/// Calls `visit` for each value that `inst` uses.
#[inline]
pub(crate) fn for_each_use(func: &Function, inst: Inst, mut visit: impl FnMut(Value, Role)) {
    let dfg = &func.dfg;
    let data = &dfg.insts[inst];
    for &operand in operands(dfg, data) {
        visit(operand, Role::Operand);
    }
    if !data.opcode().is_branch() {
        return;
    }
    for call in data.branch_destination(&dfg.jump_tables, &dfg.exception_tables) {
        for argument in call.args(&dfg.value_lists).filter_map(|arg| arg.as_value()) {
            visit(argument, Role::Argument);
        }
    }
    if let Some(table) = data.exception_table() {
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
