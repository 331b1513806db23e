//! Computes a remainder from the quotient of the same operands, so that the processor divides once.
//!
//! ```text
//!     v2 = udiv v0, v1
//!     v3 = urem v0, v1        ; becomes v0 - v2 * v1
//! ```

use crate::clif::integer_constant;
use crate::cost::Price;
use crate::pass::Pass;
use crate::solver::Exhausted;
use crate::{Stop, Technique};
use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Inst, InstBuilder, InstructionData, Opcode, Value};

/// How many quotients of its operands a remainder is compared with.
const MOST_QUOTIENTS: usize = 4;

/// A product and a difference.
const RECOMPUTATION: Price = Price::sixteenths(56);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Division {
    operands: [Value; 2],
    is_signed: bool,
    is_remainder: bool,
    inst: Inst,
}

pub(crate) fn derive(pass: &mut Pass) -> Result<(), Stop> {
    if !pass.rules.allows(Technique::RemainderFromQuotient) || !pass.rules.is_for_speed() {
        return Ok(());
    }
    let result = derive_all(pass);
    pass.substitute();
    result
}

fn derive_all(pass: &mut Pass) -> Result<(), Stop> {
    pass.meter.spend(pass.ctx.func.dfg.num_insts() / 16)?;
    let mut divisions = divisions(pass);
    divisions.sort_unstable();
    for alike in divisions.chunk_by(|a, b| (a.operands, a.is_signed) == (b.operands, b.is_signed)) {
        let (quotients, remainders) = alike.split_at(alike.partition_point(|d| !d.is_remainder));
        for &remainder in remainders {
            for quotient in quotients.iter().take(MOST_QUOTIENTS) {
                pass.weigh()?;
                if precedes(pass, quotient.inst, remainder.inst)?
                    || lift(pass, quotient.inst, remainder)
                {
                    rewrite(pass, quotient.inst, remainder);
                    break;
                }
            }
        }
    }
    Ok(())
}

fn divisions(pass: &Pass) -> Vec<Division> {
    use Opcode as O;
    let (func, dfg, mut divisions) = (&pass.ctx.func, &pass.ctx.func.dfg, Vec::new());
    for inst in (0..dfg.num_insts()).map(Inst::new) {
        if let InstructionData::Binary {
            opcode: opcode @ (O::Udiv | O::Sdiv | O::Urem | O::Srem),
            args,
        } = dfg.insts[inst]
            && func.layout.inst_block(inst).is_some()
            && dfg.value_type(args[0]).bits() <= 64
            && integer_constant(dfg, args[1]).is_none()
        {
            divisions.push(Division {
                operands: args,
                is_signed: matches!(opcode, O::Sdiv | O::Srem),
                is_remainder: matches!(opcode, O::Urem | O::Srem),
                inst,
            });
        }
    }
    divisions
}

/// Whether every path to `second` passes `first`.
fn precedes(pass: &mut Pass, first: Inst, second: Inst) -> Result<bool, Exhausted> {
    let (func, graph) = (&pass.ctx.func, &pass.flow.graph);
    Ok(
        match [first, second].map(|inst| graph.block_of(func, inst)) {
            [Some(upper), Some(lower)] if upper == lower => {
                func.layout.pp_cmp(first, second).is_lt()
            }
            [Some(upper), Some(lower)] => {
                graph.common_dominator(upper, lower, &mut pass.meter)? == upper
            }
            _ => false,
        },
    )
}

/// Moves a later quotient of the same block up, to make the remainder's check in its place. A signed
/// one has a check of its own, which must not come early.
fn lift(pass: &mut Pass, quotient: Inst, remainder: Division) -> bool {
    let func = &mut pass.ctx.func;
    if remainder.is_signed
        || func.layout.inst_block(quotient) != func.layout.inst_block(remainder.inst)
    {
        return false;
    }
    func.layout.remove_inst(quotient);
    func.layout.insert_inst(quotient, remainder.inst);
    func.srclocs[quotient] = func.srclocs[remainder.inst];
    // An address that is computed from it is now known sooner than `can_move` vouched for.
    if let Some(block) = pass.flow.graph.block_of(func, quotient) {
        let value = func.dfg.first_result(quotient);
        pass.substitutes.insert(func, block, value, value);
    }
    true
}

fn rewrite(pass: &mut Pass, quotient: Inst, remainder: Division) {
    let Division {
        inst,
        operands: [dividend, divisor],
        ..
    } = remainder;
    let block = pass.flow.graph.block_of(&pass.ctx.func, inst);
    let runs = block.map_or(0.0, |block| pass.flow.runs_per_call(block));
    let price = pass
        .rules
        .price(&pass.ctx.func.dfg, inst)
        .minus(RECOMPUTATION);
    pass.report.moves.derived_remainders += 1;
    pass.note_applied(Technique::RemainderFromQuotient, inst, price.times(runs));
    let func = &mut pass.ctx.func;
    let quotient = func.dfg.first_result(quotient);
    let product = FuncCursor::new(func)
        .at_inst(inst)
        .ins()
        .imul(quotient, divisor);
    func.dfg.insts[inst] = InstructionData::Binary {
        opcode: Opcode::Isub,
        args: [dividend, product],
    };
}
