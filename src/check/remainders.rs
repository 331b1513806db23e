//! Proves that a remainder may be computed from its quotient: `x - x / y * y`, where the division
//! has run and so has not trapped. With each such remainder put back, the rest is motion.

use super::objection::{Fault, Reason};
use cranelift_codegen::ir::{Function, Inst, InstructionData, Opcode, Value};

pub(super) fn restore(before: &Function, after: &Function) -> Result<Function, Fault> {
    let mut restored = after.clone();
    for inst in (before.layout.blocks()).flat_map(|block| before.layout.block_insts(block)) {
        let division = match before.dfg.insts[inst].opcode() {
            _ if before.dfg.insts[inst] == after.dfg.insts[inst] => continue,
            Opcode::Urem => Opcode::Udiv,
            Opcode::Srem => Opcode::Sdiv,
            _ => continue,
        };
        if derived_from(after, inst, division).is_none_or(|pair| pair != before.dfg.inst_args(inst))
        {
            return Err(Fault::at(inst, Reason::Identity));
        }
        restored.dfg.insts[inst] = before.dfg.insts[inst];
    }
    Ok(restored)
}

/// The operands whose remainder `inst` computes.
fn derived_from(func: &Function, inst: Inst, division: Opcode) -> Option<[Value; 2]> {
    let operands = |inst: Inst, wanted| match func.dfg.insts[inst] {
        InstructionData::Binary { opcode, args } if opcode == wanted => Some(args),
        _ => None,
    };
    let definition = |value| func.dfg.value_def(value).inst();
    let [dividend, product] = operands(inst, Opcode::Isub)?;
    let [quotient, divisor] = operands(definition(product)?, Opcode::Imul)?;
    let is_ahead = func.layout.next_inst(definition(product)?) == Some(inst);
    operands(definition(quotient)?, division)
        .filter(|&pair| is_ahead && pair == [dividend, divisor])
}
