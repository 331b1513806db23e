//! What lowering folds into a user for free. Its patterns see through blocks but not through block
//! parameters, so moving such an instruction saves nothing and can cost an instruction.

use super::Values;
use crate::clif::{definition, inspects_operands, integer_constant};
use crate::cost::instructions::LARGEST_FOLDED_SHIFT;
use crate::cost::{Family, Price};
use crate::opcodes::Kind;
use crate::rules::Rules;
use crate::{Objective, version};
use cranelift_codegen::ir::{DataFlowGraph, Function, Inst, InstructionData, Opcode, Type, Value};
use smallvec::{SmallVec, smallvec};

/// How many of a value's users are looked at.
const MOST_USERS: usize = 8;
/// How many instructions beneath a value are searched for folded loads.
const MOST_BENEATH: u32 = 64;

/// What an operand is to its user.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Slot {
    Condition,
    Address,
    Other,
}

fn slot(dfg: &DataFlowGraph, user: Inst, value: Value) -> Slot {
    use Opcode as O;
    let args = dfg.inst_args(user);
    let opcode = dfg.insts[user].opcode();
    match (opcode, Kind::of_opcode(opcode)) {
        (O::Brif | O::Trapz | O::Trapnz | O::Select | O::SelectSpectreGuard, _)
            if args[0] == value =>
        {
            Slot::Condition
        }
        (_, Kind::Load) => Slot::Address,
        (_, Kind::Store) if args[0] != value => Slot::Address,
        _ => Slot::Other,
    }
}

impl Values {
    /// Some of the instructions that use `value` now.
    pub(crate) fn some_users<'a>(
        &'a self,
        func: &'a Function,
        value: Value,
    ) -> impl Iterator<Item = Inst> + 'a {
        let users = self.users(value);
        users
            .filter(|&user| func.layout.inst_block(user).is_some())
            .take(MOST_USERS)
    }

    /// Whether `value` must stay visible to its users: they cannot be lowered without a sight of
    /// its definition, or it is the condition of a Spectre guard.
    pub(crate) fn must_stay_visible(&self, func: &Function, value: Value) -> bool {
        let mut users = self.users(value);
        self[value].is_guard_condition
            || users.any(|user| inspects_operands(func.dfg.insts[user].opcode()))
    }

    /// Whether `inst` belongs with its users, and so is never the root of a move.
    pub(crate) fn belongs_with_users(&self, func: &Function, rules: &Rules, inst: Inst) -> bool {
        let dfg = &func.dfg;
        let results = dfg.inst_results(inst);
        let Some(&value) = results.first() else {
            return false;
        };
        if results.iter().any(|&r| self.must_stay_visible(func, r)) {
            return true;
        }
        if rules.effort.is_exhaustive || Kind::of(dfg, &dfg.insts[inst]) != Kind::Pure {
            return false;
        }
        if let &[result, flag] = results
            && fuses_overflow(rules, dfg.insts[inst].opcode(), dfg.value_type(result))
            && self.some_users(func, flag).any(|user| {
                !self.repeated_exits.contains(&user) && self.fuses_comparison(func, user, flag)
            })
        {
            return true;
        }
        let mut users = self.some_users(func, value);
        if is_comparison(dfg, inst) {
            return users.any(|user| self.fuses_comparison(func, user, value));
        }
        self[value].argument_uses == 0
            && users.all(|user| self.is_folded_into(func, rules, inst, user))
    }

    fn fuses_comparison(&self, func: &Function, user: Inst, value: Value) -> bool {
        let dfg = &func.dfg;
        if dfg.insts[user].opcode() != Opcode::Uextend {
            return slot(dfg, user, value) == Slot::Condition;
        }
        let extended = dfg.first_result(user);
        self.some_users(func, extended)
            .any(|user| slot(dfg, user, extended) == Slot::Condition)
    }

    /// Whether `user` does the work of the pure `inst` at no extra cost.
    pub(crate) fn is_folded_into(
        &self,
        func: &Function,
        rules: &Rules,
        inst: Inst,
        user: Inst,
    ) -> bool {
        use {Family as F, Opcode as O};
        let dfg = &func.dfg;
        let value = dfg.first_result(inst);
        let args = dfg.inst_args(inst);
        let constant = args.get(1).and_then(|&arg| integer_constant(dfg, arg));
        let is_scalar = dfg.value_type(value).is_int();
        let feeds_address = || {
            let sum = dfg.first_result(user);
            self.some_users(func, sum)
                .all(|access| slot(dfg, access, sum) == Slot::Address)
        };
        let user_opcode = dfg.insts[user].opcode();
        match (dfg.insts[inst].opcode(), user_opcode, rules.target.family) {
            _ if is_comparison(dfg, inst) => self.fuses_comparison(func, user, value),
            (O::Iadd, _, family) if slot(dfg, user, value) == Slot::Address => {
                family != F::Risc || constant.is_some()
            }
            (O::Iadd, O::Iadd, F::X64 | F::S390x) if constant.is_some() => feeds_address(),
            (O::Ishl, O::Iadd, F::X64) => {
                is_scalar && constant.is_some_and(|shift| shift <= LARGEST_FOLDED_SHIFT)
            }
            (O::Ishl, O::Iadd | O::Isub | O::Band | O::Bor | O::Bxor, F::Aarch64) => {
                is_scalar && constant.is_some()
            }
            (O::Uextend | O::Sextend, O::Iadd | O::Isub, F::Aarch64) => true,
            (O::Band, _, F::X64 | F::Aarch64) => slot(dfg, user, value) == Slot::Condition,
            (O::Bnot, O::Band, _) | (O::Fneg, O::Fma, _) => true,
            _ => false,
        }
    }

    /// The price of `inst` as the root of an expression. A load that x86-64 folds into its only
    /// user still takes a load port, but no slot of its own.
    pub(crate) fn root_price(&self, func: &Function, rules: &Rules, inst: Inst) -> Price {
        let price = rules.price(&func.dfg, inst);
        if rules.weighs_lifetimes && self.is_folded_load(func, rules, inst) {
            price.halved()
        } else {
            price
        }
    }

    fn is_folded_load(&self, func: &Function, rules: &Rules, inst: Inst) -> bool {
        use Opcode as O;
        let dfg = &func.dfg;
        if rules.target.family != Family::X64 || dfg.insts[inst].opcode() != O::Load {
            return false;
        }
        let value = dfg.first_result(inst);
        let folds = |user: Inst| {
            let opcode = dfg.insts[user].opcode();
            func.layout.inst_block(user) == func.layout.inst_block(inst)
                && (matches!(
                    opcode,
                    O::Iadd | O::Isub | O::Imul | O::Band | O::Bor | O::Bxor
                ) || matches!(opcode, O::Fadd | O::Fsub | O::Fmul | O::Fdiv))
                && !self.belongs_with_users(func, rules, user)
        };
        self[value].uses() == 1 && self.some_users(func, value).all(folds)
    }

    /// What it costs to give `value` a second use. Lowering then takes all that it is computed from
    /// to be used twice, and folds none of those loads, except the ones that are going anyway.
    pub(crate) fn unfolding_price(
        &self,
        func: &Function,
        rules: &Rules,
        value: Value,
        is_going: impl Fn(Inst) -> bool,
    ) -> Price {
        let mut pending: SmallVec<[Value; 16]> = smallvec![value];
        let (mut price, mut fuel) = (Price::FREE, MOST_BENEATH);
        while let Some(value) = pending.pop().filter(|_| fuel > 0) {
            let inst = definition(&func.dfg, value).filter(|_| self[value].uses() == 1);
            let Some(inst) =
                inst.filter(|&inst| func.dfg.inst_results(inst).len() == 1 && !is_going(inst))
            else {
                continue;
            };
            fuel -= 1;
            if self.is_folded_load(func, rules, inst) {
                price = price + rules.price(&func.dfg, inst).halved();
            }
            pending.extend_from_slice(func.dfg.inst_args(inst));
        }
        price
    }

    /// What it costs to hand on the value that `store` writes. Besides the loads beneath it, that
    /// splits an x86-64 add to memory, whose store then takes a slot of its own.
    pub(crate) fn forwarding_price(
        &self,
        func: &Function,
        rules: &Rules,
        store: Inst,
        is_going: impl Fn(Inst) -> bool,
    ) -> Price {
        use Opcode as O;
        let dfg = &func.dfg;
        let &[value, address] = dfg.inst_args(store) else {
            return Price::FREE;
        };
        let reads_back = |load: Inst| {
            dfg.inst_args(load) == [address]
                && dfg.insts[load].load_store_offset() == dfg.insts[store].load_store_offset()
                && self.is_folded_load(func, rules, load)
        };
        let update = definition(dfg, value).filter(|&inst| {
            let mut loads = dfg
                .inst_args(inst)
                .iter()
                .filter_map(|&v| definition(dfg, v));
            self[value].uses() == 1
                && matches!(
                    dfg.insts[inst].opcode(),
                    O::Iadd | O::Isub | O::Band | O::Bor | O::Bxor
                )
                && loads.any(reads_back)
        });
        let split = update.map_or(Price::FREE, |inst| rules.price(dfg, inst));
        split + self.unfolding_price(func, rules, value, is_going)
    }
}

/// Whether a test of the operation's overflow flag does the operation again, as for a comparison.
fn fuses_overflow(rules: &Rules, opcode: Opcode, ty: Type) -> bool {
    use {Family as F, Opcode as O};
    let is_fused = match (opcode, rules.target.family) {
        (O::UmulOverflow | O::SmulOverflow, F::X64 | F::Aarch64) => true,
        (O::UaddOverflow, F::X64) => true,
        (O::UaddOverflow, F::Aarch64) => ty.bits() >= 32,
        (O::SaddOverflow | O::UsubOverflow | O::SsubOverflow, F::X64) => {
            version::X64_FUSES_ALL_OVERFLOW_FLAGS
        }
        _ => false,
    };
    version::FUSES_OVERFLOW_FLAGS && is_fused && ty.bits() <= 64
}

/// A comparison, or one widened, as front ends do for a branch.
fn is_comparison(dfg: &DataFlowGraph, inst: Inst) -> bool {
    use Opcode as O;
    let is_plain = |inst: Inst| match dfg.insts[inst].opcode() {
        O::Icmp | O::Fcmp => dfg.value_type(dfg.first_result(inst)).is_int(),
        O::VanyTrue | O::VallTrue => true,
        _ => false,
    };
    is_plain(inst)
        || dfg.insts[inst].opcode() == O::Uextend
            && definition(dfg, dfg.inst_args(inst)[0]).is_some_and(is_plain)
}

/// The price of making a constant for one user. Small integers are immediates.
pub(crate) fn constant_price(data: &InstructionData, objective: Objective) -> Price {
    match (data, objective) {
        _ if data.opcode() == Opcode::StackAddr => Price::FREE,
        (InstructionData::UnaryImm { imm, .. }, _) if imm.bits() >> 32 == imm.bits() >> 63 => {
            Price::FREE
        }
        (_, Objective::Speed) => Price::sixteenths(12),
        (_, Objective::Size) => Price::whole(10),
    }
}

/// Whether the e-graph copies `inst` into each block that uses it, to spare a register.
pub(crate) fn is_rematerialised(opcode: Opcode, has_constant_operand: bool) -> bool {
    use Opcode as O;
    opcode == O::Bnot
        || has_constant_operand && matches!(opcode, O::Iadd | O::Isub | O::Band | O::Bor | O::Bxor)
}
