//! Proves that a load may extend its own value, and add the constant of its index. With that work
//! put back, the rest is motion.

use super::objection::{Fault, Reason};
use super::opcodes::{Shape, access_size, widening};
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Function, Inst, InstructionData, Opcode, Value};

pub(super) fn restore(before: &Function, after: &Function) -> Result<Function, Fault> {
    let mut restored = after.clone();
    for load in (before.layout.blocks()).flat_map(|block| before.layout.block_insts(block)) {
        let (
            InstructionData::Load {
                opcode,
                arg,
                offset,
                ..
            },
            InstructionData::Load {
                opcode: new_opcode,
                arg: new_arg,
                offset: new_offset,
                ..
            },
        ) = (before.dfg.insts[load], &mut restored.dfg.insts[load])
        else {
            continue;
        };
        let shift = i64::from(*new_offset).wrapping_sub(offset.into());
        let is_same_place = *new_arg == arg || distance(after, arg, *new_arg) == Some(shift);
        if *new_arg != arg {
            (*new_arg, *new_offset) = (arg, offset);
        }
        if !is_same_place || *new_opcode != opcode && separate(&mut restored, load).is_none() {
            return Err(Fault::at(load, Reason::Identity));
        }
    }
    Ok(restored)
}

/// Turns an extending load and the `ireduce` to its size that follows into a load and an extension.
/// Both values stay what they were.
fn separate(func: &mut Function, load: Inst) -> Option<()> {
    let (size, next) = (
        access_size(Shape::of(func, load)),
        func.layout.next_inst(load)?,
    );
    let dfg = &mut func.dfg;
    let extension = widening(dfg.insts[load].opcode())?;
    let (&[wide], &[narrow]) = (dfg.inst_results(load), dfg.inst_results(next)) else {
        return None;
    };
    let reduction = InstructionData::Unary {
        opcode: Opcode::Ireduce,
        arg: wide,
    };
    (dfg.insts[next] == reduction && dfg.value_type(narrow).bytes() == size).then_some(())?;
    let InstructionData::Load { opcode, .. } = &mut dfg.insts[load] else {
        return None;
    };
    *opcode = Opcode::Load;
    dfg.insts[next] = InstructionData::Unary {
        opcode: extension,
        arg: narrow,
    };
    dfg.clear_results(load);
    dfg.clear_results(next);
    for (inst, value) in [(load, narrow), (next, wide)] {
        dfg.make_inst_results_reusing(inst, dfg.value_type(value), std::iter::once(Some(value)));
    }
    Some(())
}

/// How far `old` lies past `new`, if that is a base and a shifted index of which `old` is a sum too.
fn distance(func: &Function, old: Value, new: Value) -> Option<i64> {
    let [base, scaled] = binary(func, new)
        .filter(|&(opcode, _)| opcode == Opcode::Iadd)?
        .1;
    let (_, [index, _]) = binary(func, scaled)?;
    let [old, new] = [old, new].map(|address| coefficients(func, address, [base, index], 4));
    let ([old_constant, old_factors @ ..], [new_constant, new_factors @ ..]) = (old?, new?);
    (old_factors == new_factors).then(|| old_constant.wrapping_sub(new_constant))
}

fn binary(func: &Function, value: Value) -> Option<(Opcode, [Value; 2])> {
    match func.dfg.insts[func.dfg.value_def(value).inst()?] {
        InstructionData::Binary { opcode, args } if func.dfg.value_type(value) == I64 => {
            Some((opcode, args))
        }
        _ => None,
    }
}

/// `value` as a constant and a multiple of each of two `leaves`.
fn coefficients(func: &Function, value: Value, leaves: [Value; 2], depth: u32) -> Option<[i64; 3]> {
    let constant = |value| match func.dfg.insts[func.dfg.value_def(value).inst()?] {
        InstructionData::UnaryImm { imm, .. } => Some(imm.bits()),
        _ => None,
    };
    if let Some(bits) = constant(value) {
        return Some([bits, 0, 0]);
    } else if let Some(leaf) = leaves.iter().position(|&leaf| leaf == value) {
        return Some([0, 1 - leaf as i64, leaf as i64]);
    }
    let ((opcode, [left, right]), depth) = (binary(func, value)?, depth.checked_sub(1)?);
    let read = |value| coefficients(func, value, leaves, depth);
    let (first, second, factor) = match opcode {
        Opcode::Iadd => (read(left)?, read(right)?, 1),
        Opcode::Isub => (read(left)?, read(right)?, -1),
        Opcode::Ishl => ([0; 3], read(left)?, 1 << (constant(right)? & 63)),
        _ => return None,
    };
    Some([0, 1, 2].map(|at| first[at].wrapping_add(second[at].wrapping_mul(factor))))
}
