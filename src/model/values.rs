//! Facts about each value, and the list of its users.

use super::Fingerprint;
use crate::clif::{Role, visit_condition};
use crate::cost::Price;
use crate::flow::{BlockId, Graph};
use cranelift_codegen::entity::packed_option::PackedOption;
use cranelift_codegen::entity::{EntityRef, PrimaryMap, entity_impl};
use cranelift_codegen::ir::{Function, Inst, Value};
use rustc_hash::FxHashSet;
use std::ops::{Index, IndexMut};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct UseId(u32);
entity_impl!(UseId);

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
    /// Whether it could be replaced, or is computed from one that could. Otherwise its uses outside
    /// the scope are only counted.
    pub(crate) has_users_listed: bool,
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
            has_users_listed: true,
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
    /// Branches that may share a condition although lowering fuses it, since one of them then goes.
    pub(super) repeated_exits: FxHashSet<Inst>,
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
        self.count_use(value, user, role, true);
    }

    /// Returns whether the use is listed.
    #[inline]
    pub(super) fn count_use(
        &mut self,
        value: Value,
        user: Inst,
        role: Role,
        is_in_scope: bool,
    ) -> bool {
        let info = &mut self.infos[value.index()];
        match role {
            Role::Operand => info.operand_uses += 1,
            Role::Argument => info.argument_uses += 1,
        }
        let is_listed = is_in_scope || info.has_users_listed;
        if is_listed {
            info.latest_use = self.uses.push((user, info.latest_use)).into();
        }
        is_listed
    }

    /// Keeps the condition of a Spectre guard out of block parameters. A parameter picks its input by
    /// a branch, and the guard is there because a branch can be mispredicted.
    pub(super) fn mark_guard_condition(&mut self, func: &Function, condition: Value) {
        visit_condition(&func.dfg, condition, |part| {
            !std::mem::replace(&mut self[part].is_guard_condition, true)
        });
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
