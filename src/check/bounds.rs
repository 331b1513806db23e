//! Proves that a check against the tightest of several bounds is one check against each. With those
//! put in its place, the rest is motion.

use super::objection::{Fault, Reason};
use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{Function, Inst, InstructionData, Opcode, Value};

pub(super) fn restore(before: &Function, after: &Function) -> Result<Function, Fault> {
    let mut restored = after.clone();
    for inst in (after.layout.blocks()).flat_map(|block| after.layout.block_insts(block)) {
        if let InstructionData::CondTrap { arg, .. } = after.dfg.insts[inst]
            && !before.dfg.value_is_valid(arg)
        {
            split(before, &mut restored, inst).ok_or(Fault::at(inst, Reason::Identity))?;
        }
    }
    Ok(restored)
}

fn split(before: &Function, func: &mut Function, check: Inst) -> Option<()> {
    let test = func.dfg.value_def(func.dfg.inst_args(check)[0]).inst()?;
    let InstructionData::IntCompare { cond, args, .. } = func.dfg.insts[test] else {
        return None;
    };
    let side = args
        .iter()
        .position(|&arg| !before.dfg.value_is_valid(arg))?;
    let passes = if func.dfg.insts[check].opcode() == Opcode::Trapz {
        cond
    } else {
        cond.complement()
    };
    let tightest = tightest(if side == 1 {
        passes
    } else {
        passes.swap_args()
    })?;
    let mut pending: Vec<Value> = vec![args[side]];
    while let Some(bound) = pending.pop() {
        if before.dfg.value_is_valid(bound) {
            let [own_test, own_check] = [test, check].map(|inst| func.dfg.clone_inst(inst));
            func.dfg.inst_args_mut(own_test)[side] = bound;
            func.dfg.inst_args_mut(own_check)[0] = func.dfg.first_result(own_test);
            func.layout.insert_inst(own_test, check);
            func.layout.insert_inst(own_check, check);
            func.srclocs[own_check] = func.srclocs[check];
            continue;
        }
        match func.dfg.insts[func.dfg.value_def(bound).inst()?] {
            InstructionData::Binary {
                opcode,
                args: [first, second],
            } if opcode == tightest => {
                pending.extend([second, first]);
            }
            _ => return None,
        }
    }
    func.layout.remove_inst(check);
    Some(())
}

/// The operation on two bounds to whose result a value stands in `relation` just if it does to both.
fn tightest(relation: IntCC) -> Option<Opcode> {
    use IntCC as C;
    Some(match relation {
        C::UnsignedLessThan | C::UnsignedLessThanOrEqual => Opcode::Umin,
        C::SignedLessThan | C::SignedLessThanOrEqual => Opcode::Smin,
        C::UnsignedGreaterThan | C::UnsignedGreaterThanOrEqual => Opcode::Umax,
        C::SignedGreaterThan | C::SignedGreaterThanOrEqual => Opcode::Smax,
        C::Equal | C::NotEqual => return None,
    })
}
