//! An expression: one instruction with the pure work that leads up to it, over a few leaf values.
//!
//! A whole chain is one term, so it moves in one step and is priced as a whole. Translation through
//! a block parameter changes only the leaves.

use super::folding::{constant_price, is_rematerialised};
use super::{Fingerprint, Model};
use crate::Technique;
use crate::clif::{definition, operands, with_operands};
use crate::cost::Price;
use crate::flow::{BlockId, Order};
use crate::memory::{Linear, Substitution, access_flags, conversions};
use crate::opcodes::Kind;
use crate::rules::Rules;
use cranelift_codegen::entity::packed_option::PackedOption;
use cranelift_codegen::ir::{
    DataFlowGraph, Function, Inst, InstructionData, Opcode, Type, Value, ValueListPool,
};
use smallvec::SmallVec;

/// The most instructions in a term. This also bounds recursion.
const MOST_STEPS: usize = 40;
const CONSTANT_RESERVE: usize = 10;

pub(crate) type Leaves = SmallVec<[Value; 4]>;

/// The value that each inner step has at one occurrence.
pub(crate) type Matched = [PackedOption<Value>; MOST_STEPS];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operand {
    Leaf(usize),
    Step(usize),
}

#[derive(Clone, Debug)]
pub(crate) struct Step {
    /// The instruction that this step was read from.
    pub(crate) inst: Inst,
    pub(crate) data: InstructionData,
    pub(crate) control_type: Type,
    pub(crate) operands: SmallVec<[Operand; 3]>,
    /// Nothing if lowering folds it into the step that uses it.
    pub(crate) price: Price,
}

/// Which operands become part of a term. Those used only here, and constants, always do.
#[derive(Clone, Copy)]
pub(crate) struct Reach<'a> {
    /// Operands defined from here on, which would keep the term inside its loop.
    pub(crate) from: Option<Order>,
    /// Twins of the root. Where their operands are other values, the term must look deeper.
    pub(crate) peers: &'a [Inst],
}

#[derive(Default)]
pub(crate) struct Term {
    /// Operands before their users; the root is last.
    pub(crate) steps: Vec<Step>,
    pub(crate) leaves: Leaves,
}

struct Builder<'a> {
    term: &'a mut Term,
    func: &'a Function,
    model: &'a Model,
    rules: &'a Rules<'a>,
    home: BlockId,
    from: Option<Order>,
    room: usize,
}

impl Builder<'_> {
    fn add_step(&mut self, inst: Inst, price: Price, peers: &[Inst]) -> Operand {
        let dfg = &self.func.dfg;
        let mut operands = SmallVec::new();
        for (index, &value) in dfg.inst_args(inst).iter().enumerate() {
            let theirs = peers.iter().filter_map(|&p| dfg.inst_args(p).get(index));
            let others = theirs.filter(|&&other| other != value);
            let peers: SmallVec<[Inst; 4]> = others.filter_map(|&v| definition(dfg, v)).collect();
            operands.push(self.add_operand(value, inst, &peers));
        }
        let data = dfg.insts[inst];
        self.term.steps.push(Step {
            inst,
            data,
            control_type: dfg.ctrl_typevar(inst),
            operands,
            price,
        });
        Operand::Step(self.term.steps.len() - 1)
    }

    fn add_operand(&mut self, value: Value, user: Inst, peers: &[Inst]) -> Operand {
        if let Some(index) = self.term.leaves.iter().position(|&leaf| leaf == value) {
            return Operand::Leaf(index);
        }
        if let Some(inst) = definition(&self.func.dfg, value) {
            if let Some(index) = self.term.steps.iter().position(|step| step.inst == inst) {
                return Operand::Step(index);
            }
            if let Some(price) = self.admit(inst, value, user, peers) {
                return self.add_step(inst, price, peers);
            }
        }
        self.term.leaves.push(value);
        Operand::Leaf(self.term.leaves.len() - 1)
    }

    /// The price of `inst` inside the term, if it is to be part of it.
    fn admit(&mut self, inst: Inst, value: Value, user: Inst, peers: &[Inst]) -> Option<Price> {
        let (dfg, model) = (&self.func.dfg, self.model);
        let opcode = dfg.insts[inst].opcode();
        match Kind::of(dfg, &dfg.insts[inst]) {
            _ if self.room == 0 => return None,
            Kind::Constant => {
                self.room -= 1;
                return Some(constant_price(&dfg.insts[inst], self.rules.objective));
            }
            // What is left is kept for the constants of the steps already admitted.
            Kind::Pure if self.room > CONSTANT_RESERVE && dfg.inst_results(inst).len() == 1 => {}
            _ => return None,
        }
        let info = &model.values[value];
        let is_folded = model
            .values
            .is_folded_into(self.func, self.rules, inst, user);
        let is_constant = |&arg: &Value| model.values[arg].traits.is_constant;
        let is_copy = is_rematerialised(opcode, dfg.inst_args(inst).iter().any(is_constant));
        let belongs = info.block == self.home && (info.uses() == 1 || is_folded || is_copy)
            || !peers.is_empty()
            || self.from.is_some_and(|from| model.flow.graph[info.block].order >= from)
            // No float register survives a call, so where the term is computed again after one,
            // the integer is the better thing to have kept.
            || self.from.is_some() && info.uses() == 1 && opcode == Opcode::FcvtFromSint;
        if !belongs || model.pinned.contains(&inst) {
            return None;
        }
        self.room -= 1;
        Some(if is_folded {
            Price::FREE
        } else {
            self.rules.price(dfg, inst)
        })
    }
}

impl Term {
    pub(crate) fn read(
        &mut self,
        func: &Function,
        model: &Model,
        rules: &Rules,
        (root, home): (Inst, BlockId),
        reach: Reach,
    ) {
        self.steps.clear();
        self.leaves.clear();
        let mut builder = Builder {
            term: self,
            func,
            model,
            rules,
            home,
            from: reach.from,
            room: MOST_STEPS - 1,
        };
        builder.add_step(root, rules.price(&func.dfg, root), reach.peers);
    }

    pub(crate) fn root(&self) -> &Step {
        &self.steps[self.steps.len() - 1]
    }

    /// The bits of the root's operand at `index`, if that is an integer constant.
    pub(crate) fn constant_operand(&self, index: usize) -> Option<u64> {
        let root = self.root();
        match *root.operands.get(index)? {
            Operand::Step(step)
                if let InstructionData::UnaryImm { imm, .. } = self.steps[step].data =>
            {
                Some(
                    imm.bits() as u64 & u64::MAX >> 64_u32.saturating_sub(root.control_type.bits()),
                )
            }
            _ => None,
        }
    }

    /// Whether the root is a signed division whose dividend may be the least integer. `srem` defines
    /// that case as zero.
    pub(crate) fn may_overflow(&self) -> bool {
        let root = self.root();
        let is_least = |bits: u64| bits.trailing_zeros() + 1 == root.control_type.bits();
        root.data.opcode() == Opcode::Sdiv && self.constant_operand(0).is_none_or(is_least)
    }

    /// The price of one fresh copy.
    pub(crate) fn price(&self) -> Price {
        let prices = self.steps.iter().map(|step| step.price);
        prices.fold(Price::FREE, |sum, price| sum + price)
    }

    pub(crate) fn fingerprint(&self, model: &Model, leaves: &[Value]) -> Fingerprint {
        let mut known = [Fingerprint::default(); MOST_STEPS];
        for (at, step) in self.steps.iter().enumerate() {
            let operands = step.operands.iter().map(|&operand| match operand {
                Operand::Leaf(index) => model.values[leaves[index]].traits.fingerprint,
                Operand::Step(index) => known[index],
            });
            known[at] = Fingerprint::of(&step.data, operands);
        }
        known[self.steps.len() - 1]
    }

    /// If `inst` computes this term over `leaves`, the values of its inner steps.
    pub(crate) fn matches(
        &self,
        dfg: &DataFlowGraph,
        inst: Inst,
        leaves: &[Value],
    ) -> Option<Matched> {
        let mut matcher = self.matcher(dfg, leaves);
        if inst == self.root().inst && leaves == &self.leaves[..] {
            let inner = &self.steps[..self.steps.len() - 1];
            for (step, value) in inner.iter().zip(&mut matcher.matched) {
                *value = dfg.first_result(step.inst).into();
            }
            return Some(matcher.matched);
        }
        matcher.step(self.root(), inst).then_some(matcher.matched)
    }

    pub(crate) fn substitution<'a>(&'a self, leaves: &'a [Value]) -> Substitution<'a> {
        Substitution {
            from: &self.leaves,
            to: leaves,
            is_partial: false,
        }
    }

    /// Whether the term is a load whose value can be made from what `store` writes.
    pub(crate) fn reads_back(
        &self,
        dfg: &DataFlowGraph,
        rules: &Rules,
        store: Inst,
        leaves: &[Value],
    ) -> bool {
        let (root, data) = (self.root(), &dfg.insts[store]);
        let steps = conversions(dfg, [store, root.inst], rules.target.endianness);
        let is_analysed = rules.allows(Technique::AddressAnalysis);
        let is_spelt_alike = || {
            root.data.load_store_offset() == data.load_store_offset()
                && (self.matcher(dfg, leaves)).operand(root.operands[0], dfg.inst_args(store)[1])
        };
        steps.is_some_and(|steps| is_analysed || steps.is_empty())
            && access_flags(dfg, &root.data).alias_region()
                == access_flags(dfg, data).alias_region()
            && (is_spelt_alike() || is_analysed && self.has_address_of(dfg, store, leaves))
    }

    /// Whether `load` differs from the term only in how it spells its address.
    pub(crate) fn reads_alike(&self, dfg: &DataFlowGraph, load: Inst, leaves: &[Value]) -> bool {
        let shape = |inst| {
            let data: &InstructionData = &dfg.insts[inst];
            (data.opcode(), data.memflags(), dfg.ctrl_typevar(inst))
        };
        shape(load) == shape(self.root().inst) && self.has_address_of(dfg, load, leaves)
    }

    fn has_address_of(&self, dfg: &DataFlowGraph, access: Inst, leaves: &[Value]) -> bool {
        let own = Linear::address(dfg, self.root().inst, self.substitution(leaves));
        own.equals(&Linear::address(dfg, access, Substitution::default()))
    }

    fn matcher<'a>(&'a self, dfg: &'a DataFlowGraph, leaves: &'a [Value]) -> Matcher<'a> {
        Matcher {
            term: self,
            dfg,
            leaves,
            matched: [None.into(); MOST_STEPS],
            fuel: 8 * self.steps.len(),
        }
    }
}

struct Matcher<'a> {
    term: &'a Term,
    dfg: &'a DataFlowGraph,
    leaves: &'a [Value],
    matched: Matched,
    /// A step that the term shares may be several instructions in the function.
    fuel: usize,
}

impl Matcher<'_> {
    fn step(&mut self, step: &Step, inst: Inst) -> bool {
        let dfg = self.dfg;
        if self.fuel == 0 || dfg.insts[inst].opcode() != step.data.opcode() {
            return false;
        }
        self.fuel -= 1;
        let args = operands(dfg, &dfg.insts[inst]);
        let is_same_operation = match (step.data, dfg.insts[inst]) {
            _ if inst == step.inst => true,
            (
                InstructionData::Call { func_ref, .. },
                InstructionData::Call {
                    func_ref: other, ..
                },
            ) => func_ref == other,
            (own, other) => {
                with_operands(own, args, &mut ValueListPool::new()) == other
                    && dfg.ctrl_typevar(inst) == step.control_type
            }
        };
        is_same_operation
            && (step.operands.iter().zip(args)).all(|(&operand, &arg)| self.operand(operand, arg))
    }

    fn operand(&mut self, operand: Operand, value: Value) -> bool {
        match operand {
            Operand::Leaf(index) => self.leaves[index] == value,
            Operand::Step(index) if self.matched[index].expand() == Some(value) => true,
            Operand::Step(index) => {
                self.matched[index] = value.into();
                let step = &self.term.steps[index];
                definition(self.dfg, value).is_some_and(|inst| self.step(step, inst))
            }
        }
    }
}
