//! Holds constants that are dear to make, and cheap invariants, in the registers that a loop has to
//! spare. The e-graph makes each anew in every block that uses it.
//!
//! ```text
//! block1:
//!     v2 = f64const 0x1.8p-1   ; two instructions on x86-64
//!     v4 = iadd v1, v3         ; `n - 1`, where v3 is a constant
//! ```

use super::small_loop::SmallLoop;
use crate::clif::{definition, integer_constant};
use crate::cost::frequency::UNCONDITIONAL_SHARE;
use crate::cost::registers::WARM_SHARE;
use crate::cost::{Family, Price};
use crate::flow::Pressure;
use crate::model::{constant_price, is_rematerialised};
use crate::opcodes::Kind;
use crate::pass::Pass;
use crate::solver::Exhausted;
use crate::{Stop, Technique};
use cranelift_codegen::ir::{Function, Inst, InstructionData, Opcode, Type, Value};
use smallvec::SmallVec;

/// What makes two instructions give the same value: the operation, and a constant or a value for
/// each operand.
type Identity = (InstructionData, Type, SmallVec<[Result<u64, Value>; 2]>);

pub(crate) fn hold(pass: &mut Pass, pressure: &mut Pressure) -> Result<(), Stop> {
    let result = SmallLoop::for_each(pass, pressure, Technique::ConstantHoisting, hold_in);
    pass.substitute();
    result
}

fn hold_in(pass: &mut Pass, this: &mut SmallLoop) -> Result<(), Exhausted> {
    let end = this.preheader_end(pass.flow);
    let mut held: SmallVec<[(Identity, Value); 4]> = SmallVec::new();
    for index in 0..this.insts.len() {
        let (inst, block) = this.insts[index];
        // A cheap instruction in an arm is not worth a register on the path that skips it.
        let least = if is_constant(pass.ctx.func.dfg.insts[inst].opcode()) {
            WARM_SHARE
        } else {
            UNCONDITIONAL_SHARE
        };
        let is_warm = pass.flow.share(block) >= least;
        let Some(price) = is_warm.then(|| saving(pass, this, inst)).flatten() else {
            continue;
        };
        let func = &pass.ctx.func;
        let (identity, value) = (identity(func, inst), func.dfg.first_result(inst));
        let twin = held
            .iter()
            .find(|(other, _)| *other == identity)
            .map(|&(_, twin)| twin);
        if twin.is_none() && !this.take_register(pass, value)? {
            continue;
        }
        pass.report.moves.held_constants += 1;
        let saving = price.times(pass.flow.runs_per_call(block));
        pass.note_applied(Technique::ConstantHoisting, inst, saving);
        if let Some(twin) = twin {
            pass.ctx.func.layout.remove_inst(inst);
            (pass.substitutes).insert(&mut pass.ctx.func, block, value, twin);
        } else {
            hoist(pass, this, inst, end);
            held.push((identity, value));
        }
    }
    Ok(())
}

fn is_constant(opcode: Opcode) -> bool {
    Kind::of_opcode(opcode) == Kind::Constant || opcode == Opcode::SymbolValue
}

/// What `inst` costs in each run, if it is invariant and lowering would not fold it.
fn saving(pass: &Pass, this: &mut SmallLoop, inst: Inst) -> Option<Price> {
    let (func, dfg, rules) = (&pass.ctx.func, &pass.ctx.func.dfg, pass.rules);
    let (data, opcode) = (&dfg.insts[inst], dfg.insts[inst].opcode());
    let is_free = match *data {
        InstructionData::UnaryIeee32 { imm, .. } => imm.bits() == 0,
        InstructionData::UnaryIeee64 { imm, .. } => imm.bits() == 0,
        // x86-64 reads these from its constant pool, as an operand.
        InstructionData::UnaryImm { .. } => rules.target.family == Family::X64,
        _ => false,
    };
    if is_constant(opcode) {
        let price = constant_price(data, rules.objective);
        return Some(price).filter(|&price| !is_free && price > Price::FREE);
    }
    let is_literal = |&operand: &Value| integer_constant(dfg, operand).is_some();
    let is_outside = |&operand: &Value| !pass.flow.defines_in(func, this.id, operand);
    let operands = is_rematerialised(opcode, true).then(|| dfg.inst_args(inst))?;
    if operands.iter().all(is_literal) || !operands.iter().all(|v| is_literal(v) || is_outside(v)) {
        return None;
    }
    // An offset from a base folds into an address.
    let user = dfg.insts[this.uses(pass, dfg.first_result(inst))?.last].opcode();
    let is_folded =
        opcode == Opcode::Iadd && (user == Opcode::Iadd || user.can_load() || user.can_store());
    (!is_folded && !this.meets_guard(pass, operands)).then(|| rules.price(dfg, inst))
}

fn identity(func: &Function, inst: Inst) -> Identity {
    let (dfg, mut data) = (&func.dfg, func.dfg.insts[inst]);
    let operands = dfg.inst_args(inst).iter();
    let operands = operands.map(|&operand| integer_constant(dfg, operand).ok_or(operand));
    data.arguments_mut(&mut Default::default())
        .fill(Value::from_u32(0));
    (data, dfg.ctrl_typevar(inst), operands.collect())
}

/// Moves `inst` in front of `end`, with the constants that it needs.
fn hoist(pass: &mut Pass, this: &SmallLoop, inst: Inst, end: Inst) {
    let func = &mut pass.ctx.func;
    for index in 0..func.dfg.inst_args(inst).len() {
        let operand = pass.substitutes.resolve(func.dfg.inst_args(inst)[index]);
        func.dfg.inst_args_mut(inst)[index] = operand;
        if pass.flow.defines_in(func, this.id, operand)
            && let Some(constant) = definition(&func.dfg, operand)
        {
            let copy = func.dfg.clone_inst(constant);
            func.layout.insert_inst(copy, end);
            func.dfg.inst_args_mut(inst)[index] = func.dfg.first_result(copy);
        }
    }
    func.layout.remove_inst(inst);
    func.layout.insert_inst(inst, end);
}
