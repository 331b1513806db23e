//! Folds integer arithmetic on constants, for the passes that run before Cranelift has done so.

use crate::clif::{definition, operands};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{DataFlowGraph, InstructionData, Opcode, Value};

/// How many values one question may visit.
const FUEL: u32 = 24;

/// The ones of an integer of this many `bits`, from 1 to 64.
pub(crate) fn mask(bits: u32) -> u64 {
    u64::MAX >> (64 - bits)
}

pub(crate) fn sign_extend(value: u64, bits: u32) -> i64 {
    (value << (64 - bits)).cast_signed() >> (64 - bits)
}

pub(crate) fn compare(condition: IntCC, [x, y]: [u64; 2], bits: u32) -> bool {
    let (signed_x, signed_y) = (sign_extend(x, bits), sign_extend(y, bits));
    match condition {
        IntCC::Equal => x == y,
        IntCC::NotEqual => x != y,
        IntCC::SignedLessThan => signed_x < signed_y,
        IntCC::SignedLessThanOrEqual => signed_x <= signed_y,
        IntCC::SignedGreaterThan => signed_x > signed_y,
        IntCC::SignedGreaterThanOrEqual => signed_x >= signed_y,
        IntCC::UnsignedLessThan => x < y,
        IntCC::UnsignedLessThanOrEqual => x <= y,
        IntCC::UnsignedGreaterThan => x > y,
        IntCC::UnsignedGreaterThanOrEqual => x >= y,
    }
}

/// The width of `value`, if it is a scalar integer that fits a word.
#[inline]
pub(crate) fn width(dfg: &DataFlowGraph, value: Value) -> Option<u32> {
    let ty = dfg.value_type(value);
    (ty.is_int() && ty.bits() <= 64).then(|| ty.bits())
}

/// The bits of `value`, if it is computed from constants alone.
#[inline]
pub(crate) fn evaluate(dfg: &DataFlowGraph, value: Value) -> Option<u64> {
    evaluate_with(dfg, value, &|_| None)
}

/// As [`evaluate`], where `argument` says what some block parameters hold.
#[inline]
pub(crate) fn evaluate_with(
    dfg: &DataFlowGraph,
    value: Value,
    argument: &dyn Fn(Value) -> Option<Value>,
) -> Option<u64> {
    fold(dfg, value, argument, &mut { FUEL })
}

fn fold(
    dfg: &DataFlowGraph,
    value: Value,
    argument: &dyn Fn(Value) -> Option<Value>,
    fuel: &mut u32,
) -> Option<u64> {
    use Opcode as O;
    *fuel = fuel.checked_sub(1)?;
    let Some(inst) = definition(dfg, value) else {
        return fold(dfg, argument(value)?, &|_| None, fuel);
    };
    let (data, bits) = (&dfg.insts[inst], width(dfg, value)?);
    let args = operands(dfg, data);
    let mut operand = |index: usize| fold(dfg, args[index], argument, fuel);
    let result = match (data.opcode(), *data) {
        (_, InstructionData::UnaryImm { imm, .. }) => imm.bits().cast_unsigned(),
        (_, InstructionData::IntCompare { cond, .. }) => {
            compare(cond, [operand(0)?, operand(1)?], width(dfg, args[0])?).into()
        }
        (O::Ireduce | O::Uextend, _) => operand(0)?,
        (O::Sextend, _) => sign_extend(operand(0)?, width(dfg, args[0])?).cast_unsigned(),
        (O::Ineg, _) => operand(0)?.wrapping_neg(),
        (O::Iadd, _) => operand(0)?.wrapping_add(operand(1)?),
        (O::Isub, _) => operand(0)?.wrapping_sub(operand(1)?),
        (O::Imul, _) => operand(0)?.wrapping_mul(operand(1)?),
        (O::Ishl, _) => operand(0)? << (operand(1)? % u64::from(bits)),
        (O::Band, _) => operand(0)? & operand(1)?,
        (O::Bor, _) => operand(0)? | operand(1)?,
        (O::Bxor, _) => operand(0)? ^ operand(1)?,
        (O::Select, _) => {
            let chosen = if operand(0)? != 0 { 1 } else { 2 };
            operand(chosen)?
        }
        _ => return None,
    };
    Some(result & mask(bits))
}
